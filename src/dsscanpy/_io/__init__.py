"""Reading and writing files: AnnData's containers, 10x's and other sparse layouts, and tables."""
