"""Where and how work runs: threads, Dask, progress, memory and compilation."""
