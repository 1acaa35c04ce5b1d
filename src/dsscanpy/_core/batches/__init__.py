"""Removing what batches and covariates add to the components."""
