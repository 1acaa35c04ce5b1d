"""Reading and writing files: h5ad and zarr, 10x's layouts, and tables."""
