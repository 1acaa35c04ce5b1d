"""What `pp.neighbors` saves, and reading it back."""
