"""Shortest paths on grids, by tiles that relax in registers."""
