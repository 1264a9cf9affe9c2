"""Pre-integrate a user's integrand along one direction, over the side of a boundary."""

import numpy as np

from fastcas.qmc import linear
from fastcas.qmc.functions import Function

# Where the boundary is probed along each line; the far points only if it is not met before.
_NEAR = np.linspace(-10.0, 10.0, 21)
_FAR = np.array([-38.0, -28.0, -20.0, -14.0, -10.0, 10.0, 14.0, 20.0, 28.0, 38.0])
# Forty Gauss-Legendre nodes take a normal density over 21 standard deviations to 1e-12.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)
ACCURACY = 1e-12
_DOUBLES = 2**21


def _on_lines(f: Function, origins: np.ndarray, direction: np.ndarray, z: np.ndarray) -> np.ndarray:
    """f at `origins[i] + z[i, k] * direction`; `z` may be one row for all lines."""
    points = origins[:, None] + z[..., None] * direction
    return np.asarray(f(points.reshape(-1, len(direction))).reshape(points.shape[:2]))


def _brackets(
    boundary: Function, origins: np.ndarray, direction: np.ndarray, grid: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each line starts inside, and the cell in which it crosses (-1 if it does not)."""
    values = _on_lines(boundary, origins, direction, grid)
    steps = np.diff(values)
    slack = 1e-10 * np.abs(values[:, 1:]) + 1e-14 * np.abs(values).max(axis=1, keepdims=True)
    if ((steps > slack).any(axis=1) & (steps < -slack).any(axis=1)).any():
        raise ValueError(
            "boundary is not monotone along the rotation's first direction, so it cannot be "
            "pre-integrated there: fit the rotation with a constraint, or use method='rqmc-as'"
        )
    crosses = np.diff(values >= 0)
    return values[:, 0] >= 0, np.where(crosses.any(axis=1), crosses.argmax(axis=1), -1)


def _line_integrals(
    f: Function, boundary: Function, origins: np.ndarray, direction: np.ndarray
) -> np.ndarray:
    from scipy.optimize.elementwise import find_root  # Slow to import, and needed only here.

    starts_inside, cells = _brackets(boundary, origins, direction, _NEAR)
    low, high = _NEAR[cells], _NEAR[cells + 1]
    unmet = np.flatnonzero((cells < 0) & ~starts_inside)
    if len(unmet):
        starts_inside[unmet], cells[unmet] = _brackets(boundary, origins[unmet], direction, _FAR)
        low[unmet], high[unmet] = _FAR[cells[unmet]], _FAR[cells[unmet] + 1]
    # Flipping a line that starts inside makes every integral run from its crossing upward.
    way = np.where(starts_inside, -1.0, 1.0)
    start, crossing = np.full(len(origins), -np.inf), np.flatnonzero(cells >= 0)
    if len(crossing):
        start[crossing] = (
            way[crossing]
            * find_root(
                lambda z, i: _on_lines(boundary, origins[i.astype(int)], direction, z[:, None])[
                    :, 0
                ],
                (low[crossing], high[crossing]),
                args=(crossing,),
                tolerances={"xatol": 1e-13, "xrtol": 0.0},
            ).x
        )
    live = starts_inside | (cells >= 0)
    start = np.maximum(start[live], _NEAR[0])[:, None]
    half = 0.5 * (np.hypot(np.maximum(start, 0.0), _NEAR[-1]) + 1 - start)
    z = start + half * (_NODES + 1)
    integrals = np.zeros(len(origins))
    if live.any():
        values = _on_lines(f, origins[live], direction, way[live, None] * z)
        integrals[live] = (half * _WEIGHTS * np.exp(-0.5 * z * z) * values).sum(axis=1)
    return np.asarray(integrals / np.sqrt(2 * np.pi))


def preintegrated(f: Function, boundary: Function, matrix: np.ndarray) -> Function:
    """The mean of `f * (boundary >= 0)` along the first column, given the other variables."""

    def conditional(rest: np.ndarray) -> np.ndarray:
        origins = linear.multiply(matrix[:, 1:], rest.T).T
        parts = np.array_split(origins, -(-origins.size * len(_NODES) // _DOUBLES))
        return np.concatenate([_line_integrals(f, boundary, part, matrix[:, 0]) for part in parts])

    return conditional
