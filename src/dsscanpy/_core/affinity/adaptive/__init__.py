"""The default graph, in three stages: solve, even, prune. Start at `affinity.py`."""
