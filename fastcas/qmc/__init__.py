"""Rotations, sampling and the estimator loop. Nothing here knows of finance or chemistry."""
