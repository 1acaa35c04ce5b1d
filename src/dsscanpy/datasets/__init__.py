"""Real and simulated data to try the method on."""

from dsscanpy.datasets._circles import circle, two_circles
from dsscanpy.datasets._pbmc68k import pbmc68k_counts
from dsscanpy.datasets._simulated_counts import simulated_counts
from dsscanpy.datasets._zheng import zheng_pbmc

__all__ = ["circle", "pbmc68k_counts", "simulated_counts", "two_circles", "zheng_pbmc"]
