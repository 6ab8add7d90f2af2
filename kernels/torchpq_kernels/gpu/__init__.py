"""Triton kernels. Tile functions do the work, kernels compose them, and launchers allocate and launch."""
