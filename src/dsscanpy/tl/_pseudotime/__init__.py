"""`tl.pseudotime`, and the ways to name its root."""
