"""Clusters of a graph that are told apart better than the parts of one population are."""
