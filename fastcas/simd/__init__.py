"""Compiler plumbing: lanes, special functions, threads, the cache and every private Numba hook."""
