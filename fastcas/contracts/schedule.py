"""Reduce a contract to weights on the spots at some times, and levels. Edge cases end here."""

import dataclasses
import functools
import heapq
import math
from collections.abc import Sequence

import numpy as np

from fastcas import _checks
from fastcas.contracts.option import Option
from fastcas.inputs import curve
from fastcas.inputs.curve import Rate
from fastcas.kernels.conditional import DIGITAL, VANILLA, Levels

MAX_TERMS = 20_000
# A rate times a time beyond this is a mistake of units, and would soon overflow.
_MAX_GROWTH = 100.0


@dataclasses.dataclass
class Ladder:
    """Contracts that differ from `option` only in strike and kind, and so share its paths."""

    option: Option
    strikes: Sequence[float]
    puts: Sequence[float]

    @classmethod
    def of(cls, option: Option) -> "Ladder":
        """The ladder of an option's own strikes."""
        strikes = option.strike if isinstance(option.strike, tuple) else (option.strike or 0.0,)
        return cls(option, strikes, (float(option.kind == "put"),) * len(strikes))


@dataclasses.dataclass
class Schedule:
    """The call pays on `today * B(0) + sum(weights * B(times)) + known - strike`, for a basket B.

    `times` are positive and increasing. With nothing left to fix they are one time of no weight.
    """

    times: np.ndarray
    weights: np.ndarray
    today: float
    known: float


@functools.lru_cache(maxsize=256)
def _even(count: int) -> tuple[np.ndarray, np.ndarray]:
    return np.arange(1, count + 1) / count, np.ones(count)


def _finish(
    option: Option, times: np.ndarray, weights: np.ndarray, today: float, total: float
) -> Schedule:
    """Add the past, and for an average strike the final spot, to fixings of this `total` weight."""
    count = total + len(option.past_fixings)
    weights, today, known = weights / count, today / count, math.fsum(option.past_fixings) / count
    if option.payoff == "average_strike":
        weights, today, known = -weights, -today, -known
        if option.maturity == 0:
            today += 1
        elif len(times) and times[-1] == option.maturity:
            weights[-1] += 1
        else:
            times, weights = np.append(times, option.maturity), np.append(weights, 1.0)
    if not len(times):
        times, weights = np.array([option.maturity]), np.zeros(1)
    return Schedule(times, weights, today, known)


def is_continuous(option: Option) -> bool:
    """Whether the average needs a grid."""
    return bool(option.fixings == "continuous" and option.maturity > 0)


def discrete(option: Option) -> Schedule:
    """The schedule of an option that `is_continuous` is false for."""
    fixings = option.fixings
    if isinstance(fixings, int) and fixings and option.maturity > 0:
        fractions, ones = _even(fixings)
        return _finish(option, option.maturity * fractions, ones, 0.0, fixings)
    if not isinstance(fixings, tuple):
        fixings = (0.0,) * (1 if fixings == "continuous" else fixings)
    times, counts = np.unique(np.array(fixings), return_counts=True)
    return _finish(option, times[times > 0], counts[times > 0], fixings.count(0.0), len(fixings))


def trapezoid(option: Option, times: np.ndarray, elapsed: float = 0.0) -> Schedule:
    """A continuous average by the trapezoidal rule, after `elapsed` years at today's spot."""
    lengths = np.diff(times, prepend=elapsed)
    weights = 0.5 * (lengths + np.append(lengths[1:], 0.0))
    return _finish(option, times, weights, elapsed + 0.5 * lengths[0], times[-1])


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


def check_size(assets: int, dates: int) -> None:
    """Refuse a contract with too many terms."""
    if assets * dates > MAX_TERMS:
        raise ValueError(
            f"fixings and spot make {dates:,} dates for {assets:,} assets; "
            f"the limit on their product is {MAX_TERMS:,}"
        )


def basket_weights(option: Option, assets: int) -> np.ndarray:
    """Each asset's weight."""
    weights = option.weights if option.weights is not None else (1 / assets,) * assets
    if len(weights) != assets:
        raise ValueError(f"weights has {len(weights)} values, and spot has {assets}")
    return np.array(weights)


def accrued(name: str, rate: Rate, maturity: float) -> float:
    """The integral of a rate or a dividend up to maturity, if it is within reason."""
    total = peak = curve.integral(rate, maturity)
    if isinstance(rate, curve.Curve):
        peak = np.abs(curve.integral(rate, np.minimum((*rate.times, maturity), maturity))).max()
    if abs(peak) > _MAX_GROWTH:
        raise _checks.refuse(name, f"add up to at most {_MAX_GROWTH:g} by maturity", rate)
    return float(total)


def levels(ladder: Ladder, constants: Sequence[float], discounts: Sequence[float]) -> Levels:
    """The kernels' levels, with a row for each constant that the average already holds."""
    return Levels(
        np.array([[strike - constant for strike in ladder.strikes] for constant in constants]),
        np.array([ladder.puts] * len(constants)),
        np.array(discounts),
        DIGITAL if ladder.option.payoff == "digital" else VANILLA,
        True,
    )
