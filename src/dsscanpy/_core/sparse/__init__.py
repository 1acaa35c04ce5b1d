"""Sparse matrices: patterns of edges, products, balancing, and the repair of rows around hubs."""
