"""The import path that release 1.0 gave for the functions in a new model's step."""

from fastcas.simd.special import exp, log, ndtr

__all__ = ["exp", "log", "ndtr"]
