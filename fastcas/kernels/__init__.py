"""Numba kernels. They take arrays and named tuples of arrays, and check nothing."""
