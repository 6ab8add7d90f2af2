"""The kernels behind torchpq: `gpu` in Triton and `cpu` in Numba.

Modules of the same name offer the same launchers. Launchers trust their input: torchpq checks it first.
"""
