"""Numba kernels. They allocate nothing and release the GIL; their launchers allocate."""
