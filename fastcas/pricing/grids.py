"""Time grids that hold given dates."""

import heapq

import numpy as np

MAX_STEPS = 8192


def share_steps(durations: np.ndarray, steps: int) -> np.ndarray:
    """Give each interval at least one of `steps` steps, so that the longest step is shortest."""
    counts = np.maximum((durations / durations.sum() * (steps - len(durations))).astype(int), 1)
    queue = [(-length, i) for i, length in enumerate(durations / counts)]
    heapq.heapify(queue)
    for _ in range(steps - counts.sum()):
        i = heapq.heappop(queue)[1]
        counts[i] += 1
        heapq.heappush(queue, (-durations[i] / counts[i], i))
    return counts


def steps_to_reach(durations: np.ndarray, steps: float) -> np.ndarray:
    """Steps in each interval, such that none is longer than the whole divided by `steps`."""
    return np.maximum(np.ceil(durations / durations.sum() * steps - 1e-9), 1).astype(int)


def subdivide(ends: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The times that cut the interval up to each of `ends` into its number of equal steps."""
    marks = np.cumsum(counts)
    return np.interp(np.arange(1, marks[-1] + 1), np.append(0, marks), np.append(0.0, ends))
