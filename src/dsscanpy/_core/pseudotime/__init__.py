"""Pseudotime: the length of the way from a root, along cells whose noise is smoothed away."""
