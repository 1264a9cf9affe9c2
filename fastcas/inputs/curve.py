"""Rates, dividends and volatilities that vary with time."""

import dataclasses
import itertools
from collections.abc import Sequence

import numpy as np

from fastcas import _checks
from fastcas.inputs.batch import Batch
from fastcas.inputs.stored import Stored

MAX_KNOTS = 20_000

# Several numbers, in any of the usual containers.
Numbers = Sequence[float] | np.ndarray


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

    times: Numbers
    values: Numbers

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


@dataclasses.dataclass
class Curves(Batch):
    """A rate for each row and asset. A number is a curve of one piece, which ends at infinity."""

    values: np.ndarray  # (rows, assets or 1, pieces)
    ends: np.ndarray | None = None  # the same shape: where each piece ends; None if all are flat
    listed: bool = False  # whether it was given asset by asset

    @classmethod
    def of(cls, column: "np.ndarray | Curves") -> "Curves":
        """The curves of a column, which may be plain numbers (rows,) or (rows, assets)."""
        if isinstance(column, Curves):
            return column
        listed = column.ndim > 1
        return cls(column[..., None] if listed else column[:, None, None], None, listed)

    @classmethod
    def one_row(cls, rates: Sequence[Rate], listed: bool) -> "Curves":
        """The curves of one row's rates. Short ones are padded with pieces that never start."""
        curves = [(r.values, r.times[:-1]) if isinstance(r, Curve) else ([r], []) for r in rates]
        shape = (1, len(rates), max(len(values) for values, _ in curves))
        padded, ends = np.zeros(shape), np.full(shape, np.inf)
        for asset, (values, breaks) in enumerate(curves):
            padded[0, asset, : len(values)], ends[0, asset, : len(breaks)] = values, breaks
        return cls(padded, ends, listed)

    def shown(self, row: int) -> object:
        """One row's values, for a message."""
        return self.values[row].squeeze()

    def breaks(self) -> np.ndarray:
        """The times (rows, any) at which some asset's rate jumps, in no order."""
        if self.ends is None:
            return np.empty((len(self.values), 0))
        shared = (self.ends == self.ends[:, :1]).all()
        return (self.ends[:, :1] if shared else self.ends)[..., :-1].reshape(len(self.ends), -1)

    @staticmethod
    def _pieces(ends: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The flat index (rows, assets, times) of the piece that holds each time."""
        # Complex numbers sort by their real part first, so one search serves every curve.
        curves = np.arange(ends[..., 0].size).reshape(*ends.shape[:2], 1)
        keys = curves + 1j * np.minimum(ends, 1e300)
        return np.searchsorted(keys.ravel(), curves + 1j * times[:, None])

    def at(self, times: np.ndarray) -> np.ndarray:
        """The rates (rows, assets, times) just before `times` (rows, times), or at first for 0."""
        if self.ends is None:
            return self.values.repeat(times.shape[1], axis=2)
        return np.asarray(self.values.take(self._pieces(self.ends, times)))

    def integral(self, times: np.ndarray) -> np.ndarray:
        """The integrals (rows, assets, times) from 0 to `times` (rows, times)."""
        if self.ends is None:
            return np.asarray(self.values * times[:, None])
        starts, before = np.zeros(self.ends.shape), np.zeros(self.ends.shape)
        starts[..., 1:] = np.minimum(self.ends[..., :-1], 1e300)
        before[..., 1:] = np.cumsum(self.values[..., :-1] * np.diff(starts).clip(0, 1e30), axis=2)
        piece = self._pieces(self.ends, times)
        since = times[:, None] - starts.take(piece)
        return np.asarray(before.take(piece) + self.values.take(piece) * since)


def knots(horizon: float, *curves: Curves) -> np.ndarray:
    """The times before `horizon` at which the first row of any curves jumps, then the horizon."""
    breaks = np.concatenate([each.breaks()[0] for each in curves])
    return np.unique([*breaks[breaks < horizon], horizon])
