"""Gauss-Hermite rules, for when pre-integration leaves at most three variables."""

import functools
import itertools

import numpy as np
import scipy.special

from fastcas.kernels.points import Points
from fastcas.kernels.statistics import ROUNDING
from fastcas.qmc import sampling
from fastcas.qmc.estimate import student
from fastcas.qmc.loop import CONFIDENCE, Outcome
from fastcas.qmc.settings import Settings
from fastcas.qmc.sweeps import Sweep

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


@functools.cache
def _stage(dim: int, orders: tuple[int, ...]) -> tuple[Points, np.ndarray, int]:
    """The nodes of several rules end to end, the block where each starts, and the last's size."""
    parts = []
    for order in orders:
        line, line_weights = scipy.special.roots_hermitenorm(order)
        index = np.array(list(itertools.product(range(order), repeat=dim)))
        weights = (line_weights / line_weights.sum())[index].prod(axis=1)
        kept = weights > (1e-60 if dim == 1 else 1e-22)
        parts.append(sampling.given(line[index][None, kept], weights[kept]))
    starts = np.cumsum([0] + [part.nodes.shape[1] for part in parts[:-1]])
    nodes = np.concatenate([part.nodes for part in parts], axis=1)
    return parts[0]._replace(nodes=nodes), starts, int(kept.sum())


def point_value(sweep: Sweep, outputs: int) -> np.ndarray:
    """The leading `outputs` of each problem with every variable at zero."""
    rows = np.arange(len(sweep.frame.head))
    return sweep.run(_origin(sweep.dim), rows, 1, 1)[:, 0, :outputs, 0]


@functools.lru_cache(maxsize=64)
def _origin(dim: int) -> Points:
    return sampling.given(np.zeros((1, 1, dim)))


def integrate(
    sweep: Sweep, outputs: int, settings: Settings, judged: np.ndarray | None
) -> tuple[Outcome, np.ndarray]:
    """Raise the order until successive rules agree. Also return a mask of the unsettled.

    The error is taken from the last two changes, since one of them can be small by chance.
    """
    rows = np.arange(len(sweep.frame.head))
    outcome = Outcome.known(np.empty((len(rows), outputs)), settings, "quadrature")
    factor = student(settings.replicates, CONFIDENCE)
    history = np.empty((len(rows), outputs, 0))
    for orders in _ORDERS[sweep.dim]:
        points, starts, size = _stage(sweep.dim, orders)
        sums = sweep.run(points, rows, 1, points.nodes.shape[1])[:, 0, :outputs]
        history = np.concatenate([history, np.add.reduceat(sums, starts, axis=-1)], axis=-1)
        value = history[..., -1]
        change = np.maximum(
            np.abs(value - history[..., -2]), 0.03 * np.abs(history[..., -2] - history[..., -3])
        )
        stderr = np.maximum(0.5 * change, ROUNDING * np.abs(value))
        outcome.value[rows], outcome.stderr[rows], outcome.n[rows] = value, stderr, size
        met = factor * stderr <= (
            settings.tolerance(value) if settings.adaptive else _AIM * abs(value)
        )
        if judged is not None:
            met |= ~judged[rows]
        if settings.adaptive:
            outcome.converged[rows] = met
        going = ~met.all(axis=1)
        rows, history = rows[going], history[going]
        if not len(rows):
            break
    outcome.replicates[:] = outcome.value[:, None]
    if settings.adaptive:
        return outcome, ~np.asarray(outcome.converged.all(axis=1))
    rough = ~(outcome.stderr <= _ACCEPTED * np.abs(outcome.value))
    return outcome, np.asarray((rough if judged is None else rough & judged).any(axis=1))
