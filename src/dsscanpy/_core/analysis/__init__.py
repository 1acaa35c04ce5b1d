"""What follows from a solved graph: estimators, walks, diffusion maps and transfer to new cells."""
