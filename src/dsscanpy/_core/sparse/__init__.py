"""Sparse matrices: patterns of edges, balancing, and the repair of rows that cannot balance."""
