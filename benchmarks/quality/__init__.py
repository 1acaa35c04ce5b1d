"""How right the results are, beside those of peers."""
