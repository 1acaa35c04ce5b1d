"""The paper's kernel, with one bandwidth, and its estimators. Start at `affinity.py`."""
