"""Build the kernels' `Frame`: a dense rotation, or a Brownian bridge with a small rotated head."""

import functools
import heapq
import itertools

import numpy as np

from fastcas.kernels.frame import HERMITE_DEGREE, Frame, lay_bridges
from fastcas.paths import linear

NO_MONOMIALS = np.empty((0, 3), np.int64)
_NO_SPLITS = np.empty((0, 3), np.int64)


def dense(size: int, matrix: np.ndarray | None = None, skip: int = 0, problems: int = 1) -> Frame:
    """The frame x = matrix @ y, with the first `skip` variables held at zero."""
    head = np.empty((skip, 0)) if matrix is None else matrix[:, skip:]
    return Frame(
        drifts=np.empty((problems, 1, 0)),
        widths=np.empty((problems, 0)),
        head=np.ascontiguousarray(head[None].repeat(problems, axis=0)),
        mirror=np.empty((problems, 0)),
        slots=np.arange(size),
        splits=_NO_SPLITS,
        turns=np.empty((problems, 0, 2)),
        monomials=NO_MONOMIALS,
    )


def principal_axes(factor: np.ndarray) -> np.ndarray:
    """The rotation that turns `factor` into its principal components."""
    axes = linear.eigen(linear.multiply(factor.T, factor))[1]
    return axes * np.where(linear.multiply(factor, axes).sum(axis=0) < 0, -1.0, 1.0)


def brownian_axes(deviations: np.ndarray) -> np.ndarray:
    """The principal axes of a random walk whose steps have these standard deviations."""
    return principal_axes(np.tri(len(deviations)) * deviations)


@functools.lru_cache(maxsize=256)
def bridge_layout(lengths: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The `slots` and `splits` of one bridge for each run of increments, coarsest first.

    The runs' totals lead. Then come the splits of all runs together, those of the largest share of
    a run first, so that coordinates fall in importance.
    """
    starts = [0, *itertools.accumulate(lengths)]
    queue = [(-1.0, run, starts[run], starts[run + 1]) for run in range(len(lengths))]
    splits = []
    while queue:
        _, run, first, end = heapq.heappop(queue)
        if end - first > 1:
            middle = (first + end) // 2
            splits.append((first, middle, end))
            for part in ((first, middle), (middle, end)):
                heapq.heappush(queue, ((part[0] - part[1]) / lengths[run], run, *part))
    slots = np.array(starts[:-1] + [middle for _, middle, _ in splits], np.int64)
    return slots, np.array(splits, np.int64).reshape(-1, 3)


def bridge(durations: list[np.ndarray]) -> Frame:
    """The frame with a bridge over each array of `durations` (problems, steps), and no head."""
    slots, splits = bridge_layout(tuple(each.shape[1] for each in durations))
    elapsed = np.hstack([np.zeros((len(durations[0]), 1)), *durations]).cumsum(axis=1)
    turns = np.empty((len(elapsed), len(splits), 2))
    lay_bridges(elapsed, splits, turns)
    return dense(len(slots), problems=len(turns))._replace(slots=slots, splits=splits, turns=turns)


@functools.lru_cache(maxsize=256)
def monomials(dim: int, counts: tuple[int, ...]) -> np.ndarray:
    """Hermite controls: all of degree k in the first `counts[k - 1]` of `dim` variables."""
    rows = []
    for degree, count in enumerate(counts, 1):
        for variables in itertools.combinations_with_replacement(range(min(count, dim)), degree):
            row = [HERMITE_DEGREE * i + variables.count(i) for i in sorted(set(variables))]
            if len(row) <= 3:
                rows.append(row + [0] * (3 - len(row)))
    return np.array(rows, np.int64).reshape(-1, 3)
