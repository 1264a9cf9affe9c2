"""Rates, dividends and volatilities that vary with time."""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np

from fastcas import _checks
from fastcas.inputs.stored import Stored

MAX_KNOTS = 20_000


@dataclasses.dataclass(frozen=True)
class Curve(Stored):
    """An instantaneous rate, dividend yield or volatility that is piecewise constant.

    Parameters
    ----------
    times : sequence of float
        Positive and increasing, in years.
    values : sequence of float
        Each holds up to its time, and the last holds for ever after.

    Examples
    --------
    >>> import fastcas as fc
    >>> fc.Curve([0.5, 1], [0.03, 0.04])
    Curve(times=(0.5, 1.0), values=(0.03, 0.04))
    """

    times: Any
    values: Any

    def __post_init__(self) -> None:
        times = _checks.vector("times", self.times, MAX_KNOTS, positive=True)
        values = _checks.vector("values", self.values, MAX_KNOTS)
        if not times or len(times) != len(values):
            raise ValueError(
                "times and values must have the same length, of at least 1; "
                f"got {len(times)} and {len(values)}"
            )
        if any(later <= earlier for earlier, later in itertools.pairwise(times)):
            raise _checks.refuse("times", "be increasing", times)
        _checks.assign(self, times=times, values=values)


Rate = float | Curve


def check(name: str, rate: Any, low: float = -math.inf) -> Rate:
    """Return a number or a curve that is nowhere below `low`."""
    if not isinstance(rate, Curve):
        return _checks.number(name, rate, low)
    _checks.vector(name, rate.values, MAX_KNOTS, low)
    return rate


def ends(horizon: float, *rates: Rate) -> np.ndarray:
    """The times before `horizon` at which any of the rates jumps, and then the horizon."""
    knots = [t for rate in rates if isinstance(rate, Curve) for t in rate.times[:-1] if t < horizon]
    return np.unique([*knots, horizon])


def at(rate: Rate, times: Any) -> Any:
    """The rate just before each of `times`, or at first for time 0."""
    if not isinstance(rate, Curve):
        return rate + 0.0 * times
    return np.array(rate.values)[np.searchsorted(rate.times[:-1], times)]


def integral(rate: Rate, times: Any) -> Any:
    """The integral of the rate from 0 to each of `times`."""
    if not isinstance(rate, Curve):
        return rate * times
    starts, values = np.array([0.0, *rate.times[:-1]]), np.array(rate.values)
    before = np.concatenate([[0.0], np.cumsum(values[:-1] * np.diff(starts))])
    piece = np.searchsorted(starts[1:], times)
    return before[piece] + values[piece] * (times - starts[piece])
