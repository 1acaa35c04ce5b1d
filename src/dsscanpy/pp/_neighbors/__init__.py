"""The doubly stochastic neighbour graph."""
