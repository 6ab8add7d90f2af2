"""Runs CUDA C++ in the time model: `library.py` builds and calls it, and `entry.py` adapts nvcc's PTX."""
