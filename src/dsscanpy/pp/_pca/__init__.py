"""Principal components that keep sampling noise additive."""
