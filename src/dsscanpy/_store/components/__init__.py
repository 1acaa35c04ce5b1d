"""What `pp.pca` saves, and how components are traced back to it."""
