"""Shortest paths on grids, by relaxing tiles in registers."""
