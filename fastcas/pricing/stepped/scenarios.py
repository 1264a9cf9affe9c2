"""Reduce contracts under stochastic volatility to terms on a time grid, in some scenarios."""

import dataclasses

import numpy as np

from fastcas import _checks
from fastcas.contracts import schedule
from fastcas.contracts.schedule import Schedule
from fastcas.inputs import curve
from fastcas.inputs.batch import Batch
from fastcas.kernels.conditional import Levels
from fastcas.kernels.diffusion import INITIAL, RHO
from fastcas.models.stochastic import Diffusions
from fastcas.pricing import grids
from fastcas.pricing.request import Request, levels
from fastcas.pricing.stencils import (
    BUMPED,
    ELAPSED,
    PARAMETERS,
    RATE,
    SPOT,
    STRETCH,
    VOL,
    Scenarios,
    moved_times,
)

_LEAST_VOL = 0.05  # The scale of a bump, where the volatility is less.


@dataclasses.dataclass
class Marks(Batch):
    """The times that a grid must hold: the fixings, or for a continuous average a curve's knots."""

    times: np.ndarray  # (rows, marks)
    dates: Schedule | None  # None for a continuous average

    @classmethod
    def of(cls, request: Request[Diffusions]) -> "Marks":
        """The marks of rows of one shape."""
        options = request.contracts
        if not schedule.is_continuous(options):
            dates = schedule.discrete(options)
            return cls(dates.times, dates)
        curves = request.models.curves() if request.steps is None else ()
        knots = curve.knots(options.maturity[0], *curves)[:-1] if curves else np.empty(0)
        # Between knots the grid error is regular. A row with any is in a batch of its own.
        return cls(np.append(np.tile(knots, (request.rows, 1)), options.maturity[:, None], 1), None)

    def durations(self) -> np.ndarray:
        """The time from each mark to the next."""
        return grids.gaps(self.times)

    def given_steps(self, steps: int) -> np.ndarray:
        """The steps up to each mark of one row, if there are so many in all."""
        durations = self.durations()[0]
        if steps < len(durations):
            raise _checks.refuse("steps", f"be at least the {len(durations)} fixing dates", steps)
        return (grids.share_steps(durations, steps) if durations.any() else np.array([steps]))[None]


@dataclasses.dataclass
class Grid(Batch):
    """Intervals, each of some equal steps. The spot has a term at the end of each."""

    times: np.ndarray  # (rows, intervals)
    counts: np.ndarray
    dates: Schedule | None  # with a weight for each interval; None for a continuous average
    first: np.ndarray  # (rows, 1): time passes at the expense of the steps up to here

    @classmethod
    def of(cls, marks: Marks, counts: np.ndarray, by_step: bool = False) -> "Grid":
        """The grid with `counts` steps up to the marks, as many in all for each row.

        `by_step` makes each step an interval, as the paper does.
        """
        dates = marks.dates
        if dates and not by_step:
            return cls(marks.times, counts, dates, marks.times[:, :1])
        times = grids.subdivide(marks.times, counts)
        if dates:
            weights = np.zeros(times.shape)
            np.put_along_axis(weights, counts.cumsum(axis=1) - 1, dates.weights[:, 0], axis=1)
            dates = Schedule(times, weights[:, None], dates.today, dates.known)
        return cls(
            times, np.ones(times.shape, int), dates, (marks.times if dates else times)[:, :1]
        )


@dataclasses.dataclass
class Terms(Batch):
    """Each row's problem in each scenario. The arrays are (rows, scenarios, ...)."""

    parameters: np.ndarray
    durations: np.ndarray  # of each interval
    forwards: np.ndarray  # of each term
    constants: np.ndarray  # the part of the average that is fixed
    discounts: np.ndarray

    def scenarios(self, some: slice) -> "Terms":
        """The terms of some of the scenarios."""
        return Terms(*(np.ascontiguousarray(field[:, some]) for field in vars(self).values()))

    def levels(self, request: Request[Diffusions], smooth: bool) -> Levels:
        """The kernels' levels, with a row for each row and scenario."""
        options = request.contracts
        if (count := self.constants.shape[1]) > 1:
            strikes, puts = (each.repeat(count, axis=0) for each in (options.strikes, options.puts))
            options = dataclasses.replace(options, strikes=strikes, puts=puts)
        return levels(options, self.constants.ravel(), self.discounts.ravel(), smooth)


def _scales(request: Request[Diffusions], grid: Grid) -> np.ndarray:
    """The change in each parameter (rows, BUMPED) that would make a large change in the price."""
    scales, last, first = np.ones((request.rows, len(BUMPED))), grid.times[:, -1], grid.first[:, 0]
    horizon = last + (last == 0)
    scales[:, VOL] = np.maximum(request.models.initial_vols(), _LEAST_VOL)
    scales[:, SPOT] = np.minimum(scales[:, VOL] * np.sqrt(horizon), 1.0)
    scales[:, RATE] = scales[:, SPOT] / np.maximum(request.contracts.maturity, horizon)
    scales[:, ELAPSED] = first + (first == 0)
    return scales


def units(request: Request[Diffusions], grid: Grid) -> np.ndarray:
    """What turns each stencil's value into its output: (rows, names)."""
    found, maturity = np.ones((request.rows, len(request.names))), request.contracts.maturity
    if greeks := [(i, name) for i, name in enumerate(request.names) if name != "price"]:
        scales = _scales(request, grid)
        scales[:, SPOT] *= request.models.spots[:, 0]
        scales[:, STRETCH] = maturity + (maturity == 0)
        for i, name in greeks:
            found[:, i] = scales[:, PARAMETERS[name]] ** (-2 if name == "gamma" else -1)
    return found


def _trapezoids(
    request: Request[Diffusions], grid: Grid, scenarios: Scenarios, bumps: np.ndarray
) -> Schedule:
    """A continuous average's schedules, with an axis over scenarios in place of the assets'."""
    options, (rows, count, _) = request.contracts, bumps.shape
    weights, today, known = np.zeros((rows, count, grid.times.shape[1])), [], []
    for s, stride in enumerate(scenarios.strides):
        stretch, nodes = 1 + bumps[:, s, STRETCH], slice(stride - 1, None, stride)
        longer = dataclasses.replace(options, maturity=options.maturity * stretch)
        times = grid.times[:, nodes] * stretch[:, None]
        dates = schedule.trapezoid(longer, times, bumps[:, s, ELAPSED, None])
        weights[:, s, nodes] = dates.weights[:, 0]
        today.append(dates.today[:, 0])
        known.append(dates.known)
    return Schedule(grid.times, weights, np.transpose(today), np.transpose(known))


def terms_of(request: Request[Diffusions], grid: Grid, scenarios: Scenarios) -> Terms:
    """The terms of a request on a grid."""
    options, models, rows, count = (
        request.contracts,
        request.models,
        request.rows,
        len(scenarios.each),
    )
    holdings = schedule.basket_weights(options, 1) * models.spots
    parameters = models.parameters[:, None].repeat(count, axis=1)
    # Now, the intervals' ends, and the payment.
    times = np.zeros((rows, count, grid.times.shape[1] + 2))
    times[..., 1:-1], times[..., -1] = grid.times[:, None], options.maturity[:, None]
    bumps = np.zeros((rows, count, len(BUMPED)))
    if count > 1:
        bumps = scenarios.bumps * _scales(request, grid)[:, None]
        holdings = holdings * (1 + bumps[..., SPOT])
        parameters[..., INITIAL] = models.bumped_states(bumps[..., VOL])
        for s, scenario in enumerate(scenarios.each):
            if scenario.rho is not None:
                parameters[:, s, RHO] = scenario.rho
        times = moved_times(times, grid.first[..., None], bumps)
    rate, dividend = (
        curves.integral(times.reshape(rows, -1)).reshape(times.shape)
        for curves in (models.rate, models.dividends)
    )
    if count > 1:
        rate += bumps[..., RATE, None] * times
    growth = rate - dividend
    dates = grid.dates or _trapezoids(request, grid, scenarios, bumps)
    return Terms(
        parameters,
        durations=times[..., 1:-1] - times[..., :-2],
        forwards=np.exp(growth[..., 1:-1] - growth[..., :1]) * dates.weights * holdings[..., None],
        constants=dates.known.reshape(rows, -1) + dates.today * holdings,
        discounts=np.exp(rate[..., 0] - rate[..., -1]),
    )
