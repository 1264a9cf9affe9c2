"""Constrained active subspaces: `Rotation`, its constraints, and fitting C."""
