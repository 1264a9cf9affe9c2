"""Slopes of control variates, and the mean and error of replicates."""

import math

import numpy as np

from fastcas.simd.jit import inner, on_lanes
from fastcas.simd.lanes import WIDTH, fma, lane_sum, load, maximum, splat, store

# No sampled value is claimed to be better than the kernels' arithmetic.
ROUNDING = 1e-14
# A sample of replicates can be tight by luck. Before stopping, a run assumes that the last
# doubling of n cut the error by no more than this.
BELIEVABLE_GAIN = 2.0


@inner
def _overlap(rows: np.ndarray, first: int, second: int, blocks: int) -> float:
    """The inner product of two columns, each a run of `blocks` rows of lanes."""
    total = splat(0.0)
    for i in range(blocks):
        total = fma(load(rows, first * blocks + i), load(rows, second * blocks + i), total)
    return lane_sum(total)


@inner
def fit_slopes(
    rows: np.ndarray, order: np.ndarray, noise: np.ndarray, overlaps: np.ndarray, slopes: np.ndarray
) -> None:
    """Least squares of each output on the controls and a constant, by Gram-Schmidt.

    `rows` is ((outputs + controls) * blocks, WIDTH), and is overwritten, as is `overlaps`
    (controls, outputs + controls). `slopes` is (controls, outputs). Controls are taken in `order`.
    One is dropped when what is new in it is below its `noise` (controls,), or so small a part of it
    that its slope would be wild.
    """
    controls, outputs = slopes.shape
    blocks = len(rows) // (outputs + controls)
    for column in range(outputs + controls):
        total = splat(0.0)
        for i in range(column * blocks, (column + 1) * blocks):
            total += load(rows, i)
        for i in range(column * blocks, (column + 1) * blocks):
            store(rows, i, load(rows, i) - lane_sum(total) / (blocks * WIDTH))
        if column >= outputs:
            overlaps[column - outputs, column] = _overlap(rows, column, column, blocks)
    for rank in range(controls):
        c, own = order[rank], outputs + order[rank]
        square = _overlap(rows, own, own, blocks)
        useful = square > 1e-12 * overlaps[c, own] + blocks * WIDTH * noise[c] * noise[c]
        for k in range(outputs + controls - rank - 1):
            other = k if k < outputs else outputs + order[k - outputs + rank + 1]
            overlaps[c, other] = _overlap(rows, own, other, blocks) / square if useful else 0.0
            for i in range(blocks if useful else 0):
                row, part = other * blocks + i, load(rows, own * blocks + i)
                store(rows, row, fma(part, -overlaps[c, other], load(rows, row)))
    for rank in range(controls - 1, -1, -1):
        c = order[rank]
        for output in range(outputs):
            slope = overlaps[c, output]
            for k in range(rank + 1, controls):
                slope -= overlaps[c, outputs + order[k]] * slopes[order[k], output]
            slopes[c, output] = slope


@on_lanes
def regress(samples: np.ndarray, order: np.ndarray, noise: np.ndarray, slopes: np.ndarray) -> None:
    """`fit_slopes` for each problem along the first axis of `samples` and `slopes`."""
    problems, controls, outputs = slopes.shape
    overlaps = np.empty((controls, outputs + controls))
    for problem in range(problems):
        fit_slopes(samples[problem], order, noise, overlaps, slopes[problem])


@inner
def mean_and_error(replicates: np.ndarray, column: int) -> tuple[float, float]:
    """The mean of a column of `replicates` (replicates, columns), and its standard error."""
    count, mean, largest, spread = len(replicates), 0.0, 1e-300, 0.0
    for r in range(count):
        mean += replicates[r, column]
        largest = maximum(largest, abs(replicates[r, column]))
    mean, inverse = mean / count, 1.0 / largest
    for r in range(count):  # Squares would underflow far out in a tail.
        gap = (replicates[r, column] - mean) * inverse
        spread += gap * gap
    return mean, largest * math.sqrt(spread / (count * (count - 1.0))) + ROUNDING * abs(mean)


@on_lanes
def summarise(replicates: np.ndarray, means: np.ndarray, errors: np.ndarray) -> None:
    """Write the means and standard errors of `replicates` (problems, replicates, columns)."""
    for problem in range(len(replicates)):
        for column in range(replicates.shape[2]):
            mean, error = mean_and_error(replicates[problem], column)
            means[problem, column], errors[problem, column] = mean, error
