"""Finite-difference gradients, accumulated into C = mean(gradient gradient^T)."""

from typing import Any

import numba
import numpy as np
from numba import prange

from fastcas.kernels.algebra import add_multiple
from fastcas.kernels.jit import parallel, serial
from fastcas.kernels.threads import bind, call, next_task


@serial
def accumulate_alone(
    cursor: np.ndarray, values: np.ndarray, scales: np.ndarray, moments: np.ndarray
) -> None:
    """Add sum_s g_s g_s^T to `moments` (dim, dim), one row to a task.

    `values` is (samples, dim + 1): the function at a point, then with each variable bumped. The
    gradient is g_s[i] = scales[s] * (values[s, i + 1] - values[s, 0]).
    """
    samples, dim = len(values), len(moments)
    gradients = np.empty((samples, dim))
    for s in range(samples):
        for i in range(dim):
            gradients[s, i] = scales[s] * (values[s, i + 1] - values[s, 0])
    while True:
        i = next_task(cursor)
        if i >= dim:
            break
        for s in range(samples):
            add_multiple(moments[i], gradients[s, i], gradients[s])


@parallel
def accumulate(
    threads: int, cursor: np.ndarray, values: np.ndarray, scales: np.ndarray, moments: np.ndarray
) -> int:
    """Run `accumulate_alone` on every thread."""
    worker, data = bind(accumulate_alone, (cursor, values, scales, moments))
    failures = 0
    for _ in prange(threads):
        failures += call(worker, data)
    return failures


# The two below take a user's compiled function, which Numba cannot cache across processes.
@numba.njit(nogil=True)
def apply_alone(cursor: np.ndarray, function: Any, points: np.ndarray, out: np.ndarray) -> None:
    """out[i] = function(points[i]), 64 points to a task."""
    while True:
        first = 64 * next_task(cursor)
        if first >= len(points):
            break
        for i in range(first, min(first + 64, len(points))):
            out[i] = function(points[i])


@numba.njit(nogil=True, parallel=True)
def apply(
    threads: int, cursor: np.ndarray, function: Any, points: np.ndarray, out: np.ndarray
) -> int:
    """Run `apply_alone` on every thread."""
    worker, data = bind(apply_alone, (cursor, function, points, out))
    failures = 0
    for _ in prange(threads):
        failures += call(worker, data)
    return failures
