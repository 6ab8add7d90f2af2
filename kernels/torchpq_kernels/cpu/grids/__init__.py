"""What shortest paths on grids need beyond those on graphs, whose kernels they share."""
