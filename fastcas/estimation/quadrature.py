"""Gauss-Hermite rules, for when pre-integration leaves at most three variables."""

import functools
import itertools

import numpy as np
import scipy

from fastcas.estimation.outcome import Outcome
from fastcas.estimation.result import student
from fastcas.estimation.settings import CONFIDENCE, Goal, Settings
from fastcas.kernels.points import Points
from fastcas.kernels.statistics import ROUNDING
from fastcas.paths import point_sets
from fastcas.paths.launcher import Sweep

# For each number of variables, stages of orders. A stage is one launch.
_ORDERS = {
    1: ((10, 16, 32), (48, 80), (128, 192), (400, 800)),
    2: ((5, 8, 12), (17, 24), (34, 48), (68, 96)),
    3: ((4, 5, 7), (10,), (14,), (19,), (26,)),
}
MOST_VARIABLES = max(_ORDERS)
# With no tolerance given, the rules aim for the first relative error. Short of the second they
# are not converging as they do on smooth integrands, and sampling takes over.
_AIM, _ACCEPTED = 1e-11, 1e-7
# Rules that are too coarse for a ledge can agree by chance. One counts once its error on a ledge
# of the integrand's greatest steepness would be below this share of the ledge's height.
_RESOLVED = 1e-3


@functools.cache
def _stage(dim: int, orders: tuple[int, ...]) -> tuple[Points, np.ndarray, int]:
    """The nodes of several rules end to end, the block where each starts, and the last's size."""
    parts = []
    for order in orders:
        line, line_weights = scipy.special.roots_hermitenorm(order)
        index = np.array(list(itertools.product(range(order), repeat=dim)))
        weights = (line_weights / line_weights.sum())[index].prod(axis=1)
        kept = weights > (1e-60 if dim == 1 else 1e-22)
        parts.append(point_sets.given(line[index][None, kept], weights[kept]))
    starts = np.cumsum([0] + [part.nodes.shape[1] for part in parts[:-1]])
    nodes = np.concatenate([part.nodes for part in parts], axis=1)
    return parts[0]._replace(nodes=nodes), starts, int(kept.sum())


def point_value(sweep: Sweep, outputs: int) -> np.ndarray:
    """The leading `outputs` of each problem with every variable at zero."""
    rows = np.arange(len(sweep.frame.head))
    return sweep.run(_origin(sweep.dim), rows, 1, 1)[:, 0, :outputs, 0]


@functools.lru_cache(maxsize=64)
def _origin(dim: int) -> Points:
    return point_sets.given(np.zeros((1, 1, dim)))


def integrate(
    sweep: Sweep,
    outputs: int,
    steepness: np.ndarray,
    settings: Settings,
    goal: Goal,
    stages: int | None = None,
) -> Outcome:
    """Raise the order until successive rules agree. The outcome's `n` is 0 where they do not.

    The error is taken from the last two changes, since one of them can be small by chance. On the
    ledge Phi(steepness * y), each order cuts the error by steepness^2 / (steepness^2 + 2).
    """
    outcome = Outcome.known(np.zeros((len(steepness), outputs)), settings, "quadrature")
    gains = 1 - 2 / (steepness[:, None] ** 2 + 2)
    unsettled, ladder = np.ones(len(steepness), bool), _ORDERS[sweep.dim][:stages]
    rows = np.flatnonzero(gains ** ladder[-1][-1] < _RESOLVED)
    done: list[int] = []
    factor = student(settings.replicates, CONFIDENCE)
    history = np.empty((len(rows), outputs, 0))
    for orders in ladder:
        if not len(rows):
            break
        done += orders
        points, starts, size = _stage(sweep.dim, orders)
        sums = sweep.run(points, rows, 1, points.nodes.shape[1])[:, 0, :outputs]
        history = np.concatenate([history, np.add.reduceat(sums, starts, axis=-1)], axis=-1)
        value = history[..., -1]
        discount = np.maximum(gains[rows] ** (done[-1] - done[-3]), 0.03)
        earlier = discount * np.abs(history[..., -2] - history[..., -3])
        change = np.maximum(np.abs(value - history[..., -2]), earlier)
        stderr = np.maximum(0.5 * change, ROUNDING * np.abs(value))
        outcome.value[rows], outcome.stderr[rows], outcome.n[rows] = value, stderr, size
        allowed, size_of = goal.allowed(rows, value), np.abs(value)
        met = accepted = factor * stderr <= allowed
        if not goal.adaptive:  # Only the outputs that are not judged have met it.
            met, accepted = (
                met | (factor * stderr <= _AIM * size_of),
                met | (stderr <= _ACCEPTED * size_of),
            )
        resolved = gains[rows] ** done[-1] < _RESOLVED
        unsettled[rows] = ~(accepted & resolved).all(axis=1)
        going = ~(met & resolved).all(axis=1)
        rows, history = rows[going], history[going]
    outcome.replicates[:] = outcome.value[:, None]
    outcome.n[unsettled] = 0
    return outcome
