"""Walks on a graph: their matrices, their eigenvectors, and genes smoothed along them."""
