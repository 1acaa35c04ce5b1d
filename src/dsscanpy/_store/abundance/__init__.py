"""The design of a test of abundance, and what `tl.abundance` saves."""
