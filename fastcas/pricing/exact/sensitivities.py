"""Black-Scholes Greeks as derivatives of the conditional price, in the kernel's sparse form.

A change in the forwards enters through F dV/dF. A change dC in the covariance of the exponents,
with the forwards held, changes the price by sum_jl dC_jl F_j F_l (d2V/dF_j dF_l) / 2. So vega and
theta need no derivative of a matrix factor, and stay smooth at a correlation of 1.
"""

import dataclasses
from typing import Any

import numpy as np

from fastcas.contracts import schedule
from fastcas.contracts.option import Option
from fastcas.contracts.schedule import Schedule
from fastcas.inputs import curve
from fastcas.kernels import conditional
from fastcas.kernels.conditional import LATER, LATER_BENT, ONE, SHARE, VALUE, Sensitivities
from fastcas.models.black_scholes import BlackScholes, assets_of

_MAX_ENTRIES = 2**23


class Table:
    """Collects the entries `output += weight * factor[left] * factor[right]`."""

    def __init__(self, assets: int, nodes: int) -> None:
        self._rows = conditional.FIRST_GROUP + np.arange(assets * nodes).reshape(assets, nodes)
        self._parts: list[np.ndarray] = []

    def rows(self, group: int) -> np.ndarray:
        """The factor table's rows (assets, nodes) of a group."""
        return self._rows + group * self._rows.size

    def add(self, output: Any, left: Any, right: Any, weight: Any) -> None:
        """Add entries; the arguments broadcast."""
        shape = np.broadcast(output, left, right, weight)
        if shape.size > _MAX_ENTRIES:
            raise ValueError(
                f"these Greeks need {shape.size:,} terms; the limit is {_MAX_ENTRIES:,}"
            )
        part = np.empty((4, *shape.shape))
        part[0], part[1], part[2], part[3] = output, left, right, weight
        self._parts.append(part.reshape(4, -1))

    def add_second(self, output: Any, nodes: slice, weight: Any) -> None:
        """Add weight[a, b, node] times the second derivative in a and b, from each node on."""
        later, bent = self.rows(LATER)[:, nodes], self.rows(LATER_BENT)[:, nodes]
        if len(later) == 1:
            self.add(output, later[:, None], bent[None], weight)
        else:
            self.add(output, later[:, None], bent[None], 0.5 * weight)
            self.add(output, bent[:, None], later[None], 0.5 * weight)

    def finish(self, today: np.ndarray, outputs: int) -> Sensitivities:
        """The kernel's form of the entries."""
        parts = np.concatenate(self._parts, axis=1)
        parts = parts[:, np.argsort(parts[0], kind="stable")]
        entries = np.array(parts[:3].T, np.int64, order="C")
        return Sensitivities(today[None], entries, parts[3:].copy(), outputs)


@dataclasses.dataclass
class _Contract:
    """Each method adds one Greek, as outputs from `first` on, and returns how many."""

    option: Option
    model: BlackScholes
    dates: Schedule

    def __post_init__(self) -> None:
        self.assets = assets_of(self.model)
        self.count = len(self.assets.spots)
        self.times = np.append(0.0, self.dates.times)
        self.table = Table(self.count, len(self.times))
        self.shares, self.index = self.table.rows(SHARE), np.arange(self.count)

    def _drifts(self, times: np.ndarray) -> np.ndarray:
        dividends = np.array([curve.at(dividend, times) for dividend in self.assets.dividends])
        return np.asarray(curve.at(self.model.rate, times) - dividends)

    def _covariance_rates(self, times: np.ndarray) -> np.ndarray:
        vols = np.array([curve.at(vol, times) for vol in self.assets.vols])
        return np.asarray(self.assets.correlation[:, :, None] * vols[:, None] * vols[None])

    def price(self, first: int) -> int:
        self.table.add(first, ONE, VALUE, 1.0)
        return 1

    def delta(self, first: int) -> int:
        self.table.add(
            first + self.index[:, None], ONE, self.shares, 1 / self.assets.spots[:, None]
        )
        return self.count

    def gamma(self, first: int) -> int:
        outputs = first + np.arange(self.count**2).reshape(self.count, self.count, 1)
        spots = self.assets.spots
        self.table.add_second(outputs, slice(1), 1 / np.outer(spots, spots)[:, :, None])
        return self.count**2

    def vega(self, first: int) -> int:
        exposures = np.diff([curve.integral(vol, self.times) for vol in self.assets.vols])
        weights = self.assets.correlation[:, :, None] * exposures[None]
        self.table.add_second(first + self.index[:, None, None], slice(1, None), weights)
        return self.count

    def rho(self, first: int) -> int:
        self.table.add(first, ONE, self.shares, self.times)
        self.table.add(first, ONE, VALUE, -self.option.maturity)
        return 1

    def theta(self, first: int) -> int:
        # A fixing today drops into the past. A continuous average's first node stands for the
        # moments to come, and so still moves with the spot.
        start, now = int(not schedule.is_continuous(self.option)), self.times[:1]
        self.table.add(first, ONE, VALUE, curve.at(self.model.rate, 0.0))
        self.table.add(first, ONE, self.shares[:, start:], -self._drifts(now))
        self.table.add_second(first, slice(start, start + 1), -0.5 * self._covariance_rates(now))
        return 1

    def maturity_theta(self, first: int) -> int:
        stretch = self.times / (self.option.maturity or 1.0)
        self.table.add(first, ONE, VALUE, -curve.at(self.model.rate, self.option.maturity))
        self.table.add(first, ONE, self.shares, stretch * self._drifts(self.times))
        growth = np.diff(stretch * self._covariance_rates(self.times))
        self.table.add_second(first, slice(1, None), 0.5 * growth)
        return 1


def wanted(
    option: Option, model: BlackScholes, dates: Schedule, names: tuple[str, ...]
) -> Sensitivities:
    """The kernel's description of the named outputs."""
    contract, outputs = _Contract(option, model, dates), 0
    for name in names:
        outputs += getattr(contract, name)(outputs)
    holdings = schedule.basket_weights(option, contract.count) * contract.assets.spots
    return contract.table.finish(dates.today * holdings, outputs)
