"""Testing which states of cells change between the conditions of samples."""
