"""Black-Scholes Greeks as derivatives of the conditional price, in the kernel's sparse form.

A change in the forwards enters through F dV/dF. A change dC in the covariance of the exponents,
with the forwards held, changes the price by sum_jl dC_jl F_j F_l (d2V/dF_j dF_l) / 2. So vega and
theta need no derivative of a matrix factor, and stay smooth at a correlation of 1.
"""

from collections.abc import Callable

import numpy as np
import numpy.typing as npt

from fastcas.contracts import schedule
from fastcas.contracts.schedule import Schedule
from fastcas.kernels import conditional
from fastcas.kernels.conditional import LATER, LATER_BENT, ONE, OUTPUT, SHARE, VALUE, Sensitivities
from fastcas.models.lognormals import Lognormals
from fastcas.pricing.exact.reduction import holdings
from fastcas.pricing.request import Request

_MAX_ENTRIES = 2**23


class Table:
    """Collects the entries `output += weight * factor[left] * factor[right]` of a batch."""

    def __init__(self, problems: int, assets: int, nodes: int) -> None:
        self._problems = problems
        self._rows = conditional.FIRST_GROUP + np.arange(assets * nodes).reshape(assets, nodes)
        self._entries: list[np.ndarray] = []
        self._weights: list[np.ndarray] = []

    def rows(self, group: int) -> np.ndarray:
        """The factor table's rows (assets, nodes) of a group."""
        return self._rows + group * self._rows.size

    def add(
        self,
        output: npt.ArrayLike,
        left: npt.ArrayLike,
        right: npt.ArrayLike,
        weight: npt.ArrayLike,
    ) -> None:
        """Add entries. The arguments broadcast; `weight` may have a first axis over problems."""
        shape = np.broadcast(output, left, right)
        if shape.size > _MAX_ENTRIES:
            raise ValueError(
                f"these Greeks need {shape.size:,} terms; the limit is {_MAX_ENTRIES:,}"
            )
        entries = np.empty((3, *shape.shape), np.int64)
        entries[OUTPUT], entries[conditional.LEFT], entries[conditional.RIGHT] = output, left, right
        weights = np.empty((self._problems, *shape.shape))
        weights[:] = weight
        self._entries.append(entries.reshape(3, -1))
        self._weights.append(weights.reshape(self._problems, -1))

    def add_second(self, output: npt.ArrayLike, nodes: slice, weight: np.ndarray) -> None:
        """Add weight[problem, a, b, node] times the second derivative in a and b, from node on."""
        later, bent = self.rows(LATER)[:, nodes], self.rows(LATER_BENT)[:, nodes]
        if len(later) == 1:
            self.add(output, later[:, None], bent[None], weight)
        else:
            self.add(output, later[:, None], bent[None], 0.5 * weight)
            self.add(output, bent[:, None], later[None], 0.5 * weight)

    def finish(self, today: np.ndarray, outputs: int) -> Sensitivities:
        """The kernel's form of the entries."""
        entries = np.concatenate(self._entries, axis=1)
        order = np.argsort(entries[OUTPUT], kind="stable")
        weights = np.concatenate(self._weights, axis=1).take(order, axis=1)
        return Sensitivities(today, np.ascontiguousarray(entries.T[order]), weights, outputs)


class _Greeks:
    """Each method adds one Greek of a batch, as the outputs from `first` on."""

    def __init__(self, request: Request[Lognormals], dates: Schedule) -> None:
        self.options, self.models, self.count = request.contracts, request.models, request.assets
        self.now, self.maturity = np.zeros((request.rows, 1)), self.options.maturity[:, None]
        self.times = np.hstack([self.now, dates.times])
        self.table = Table(request.rows, self.count, self.times.shape[1])
        self.shares, self.index = self.table.rows(SHARE), np.arange(self.count)

    def price(self, first: int) -> None:
        self.table.add(first, ONE, VALUE, 1.0)

    def delta(self, first: int) -> None:
        weights = 1 / self.models.spots[..., None]
        self.table.add(first + self.index[:, None], ONE, self.shares, weights)

    def gamma(self, first: int) -> None:
        outputs = first + np.arange(self.count**2).reshape(self.count, self.count, 1)
        spots = self.models.spots[..., None]
        self.table.add_second(outputs, slice(1), 1 / (spots[:, :, None] * spots[:, None]))

    def vega(self, first: int) -> None:
        exposures = np.diff(self.models.vols.integral(self.times))
        weights = self.models.correlations.matrices[..., None] * exposures[:, None]
        self.table.add_second(first + self.index[:, None, None], slice(1, None), weights)

    def rho(self, first: int) -> None:
        self.table.add(first, ONE, self.shares, self.times[:, None])
        self.table.add(first, ONE, VALUE, -self.options.maturity)

    def theta(self, first: int) -> None:
        # A fixing today drops into the past. A continuous average's first node stands for the
        # moments to come, and so still moves with the spot.
        start, models = int(not schedule.is_continuous(self.options)), self.models
        self.table.add(first, ONE, VALUE, models.rate.at(self.now).ravel())
        self.table.add(first, ONE, self.shares[:, start:], -models.drifts(self.now))
        variances = -0.5 * models.covariance_rates(self.now)
        self.table.add_second(first, slice(start, start + 1), variances)

    def maturity_theta(self, first: int) -> None:
        stretch = (self.times / np.where(self.maturity > 0, self.maturity, 1.0))[:, None]
        self.table.add(first, ONE, VALUE, -self.models.rate.at(self.maturity).ravel())
        self.table.add(first, ONE, self.shares, stretch * self.models.drifts(self.times))
        growth = np.diff(stretch[:, None] * self.models.covariance_rates(self.times))
        self.table.add_second(first, slice(1, None), 0.5 * growth)


def wanted(request: Request[Lognormals], dates: Schedule) -> Sensitivities:
    """The kernel's description of a request's outputs."""
    greeks = _Greeks(request, dates)
    for name, columns in request.columns().items():
        add: Callable[[int], None] = getattr(greeks, name)
        add(columns.item(0))
    return greeks.table.finish(dates.today[:, None] * holdings(request), request.per_rung)
