"""A Matrix Market file with its lists of cells and genes. Start at `matrix_reader.py`."""
