"""The two kernels, the paper's and the adaptive one. Start at `interface.py`."""
