"""Reduce options to weights on the spots at some times. Edge cases of the contract end here."""

import dataclasses
import functools

import numpy as np

from fastcas.contracts.option import Options
from fastcas.inputs.batch import Batch


@dataclasses.dataclass
class Schedule(Batch):
    """The call pays on `today * B(0) + sum(weights * B(times)) + known - strike`, for a basket B.

    `times` are positive and increasing. With nothing left to fix they are one time of no weight.
    """

    times: np.ndarray  # (rows, dates)
    weights: np.ndarray  # (rows, dates)
    today: np.ndarray  # (rows,)
    known: np.ndarray  # (rows,)


def shapes(options: Options) -> np.ndarray:
    """A key for each row. The functions below take rows whose keys are equal."""
    fixings = options.fixings
    keys = (options.maturity > 0).astype(int)
    if isinstance(fixings, np.ndarray):
        keys += 4 * np.count_nonzero(np.diff(fixings, prepend=0.0), axis=1)
        if options.payoff == "average_strike":
            keys += 2 * (fixings[:, -1] == options.maturity)
    return keys


def is_continuous(options: Options) -> bool:
    """Whether the average needs a grid."""
    return type(options.fixings) is str and bool(options.maturity[0] > 0)


@functools.lru_cache(maxsize=256)
def _evenly(count: int) -> tuple[np.ndarray, np.ndarray]:
    return np.arange(1, count + 1)[None] / count, np.full((1, count), 1 / count)


def _finish(
    options: Options, times: np.ndarray, weights: np.ndarray, today: np.ndarray
) -> Schedule:
    """Add the past, and for an average strike the final spot, to fixings that are weighed."""
    past, maturity = options.past, options.maturity[:, None]
    known = np.zeros(len(times))
    if past.size:
        fixings = options.fixings
        future = fixings.shape[1] if isinstance(fixings, np.ndarray) else int(fixings)
        count = future + np.count_nonzero(~np.isnan(past), axis=1)
        weights, today = weights * (future / count)[:, None], today * (future / count)
        known = np.nancumsum(past, axis=1)[:, -1] / count  # In order, so padding changes no bit.
    if options.payoff == "average_strike":
        weights, today, known = -weights, -today, -known
        if maturity[0, 0] == 0:
            today += 1
        elif times.size and times[0, -1] == maturity[0, 0]:
            weights[:, -1] += 1
        else:
            times, weights = np.hstack([times, maturity]), np.hstack([weights, maturity**0])
    if not times.size:
        times, weights = maturity.copy(), np.zeros(maturity.shape)
    return Schedule(times, weights, today, known)


def discrete(options: Options) -> Schedule:
    """The schedule of options that `is_continuous` is false for."""
    fixings, rows = options.fixings, len(options.maturity)
    if isinstance(fixings, np.ndarray):
        # Each distinct date takes the next place. Place 0 is today.
        new = np.diff(fixings, prepend=0.0) > 0
        places, times = new.cumsum(axis=1), fixings[new].reshape(rows, -1)
        flat = (places + np.arange(rows)[:, None] * (times.shape[1] + 1)).ravel()
        shares = np.bincount(flat, minlength=times.size + rows).reshape(rows, -1) / new.shape[1]
        return _finish(options, times, shares[:, 1:], shares[:, 0])
    if isinstance(fixings, int) and fixings and options.maturity[0] > 0:
        fractions, shares = _evenly(fixings)
        times = options.maturity[:, None] * fractions
        return _finish(options, times, shares.repeat(rows, axis=0), np.zeros(rows))
    return _finish(options, np.empty((rows, 0)), np.empty((rows, 0)), np.full(rows, 1.0))


def trapezoid(options: Options, times: np.ndarray, elapsed: float = 0.0) -> Schedule:
    """A continuous average by the trapezoidal rule, after `elapsed` years at today's spot."""
    whole = times[:, -1:]
    halves = 0.5 * np.diff(times, prepend=elapsed) / whole
    weights = halves.copy()
    weights[:, :-1] += halves[:, 1:]
    return _finish(options, times, weights, elapsed / whole[:, 0] + halves[:, 0])


def basket_weights(options: Options, assets: int) -> np.ndarray | float:
    """Each asset's weight: (rows, assets), or one for all."""
    weights = options.weights
    if weights is not None and weights.shape[1] != assets:
        raise ValueError(f"weights has {weights.shape[1]} values, and spot has {assets}")
    return 1 / assets if weights is None else weights
