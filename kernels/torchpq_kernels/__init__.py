"""The kernels behind torchpq: `gpu` in Triton and `cpu` in Numba. `interface` declares what both offer.

Launchers trust their input, because torchpq checks it first. Nothing here is public.
"""
