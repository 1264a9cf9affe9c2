"""Reduce a contract under stochastic volatility to scenarios on one time grid.

A Greek is a central difference of the conditional price, and the time-step error is the change
from a grid of doubled steps. Each is a linear combination of scenarios that share their paths.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from fastcas import _checks
from fastcas.contracts import schedule
from fastcas.contracts.schedule import Schedule
from fastcas.inputs import curve
from fastcas.kernels.diffusion import Diffusion
from fastcas.models.stochastic import StochasticVolatility
from fastcas.pricing.request import Request

MAX_STEPS = 8192
# The default grid has at least this many steps, and this many a year up to the most.
_LEAST_STEPS, _STEPS_A_YEAR, _MOST_DEFAULT = 32, 8, 512
# Bumps, as fractions of each parameter's own scale. With nothing pre-integrated the payoff has a
# kink or a jump, and only a wide bump sees it often enough.
_BUMP, _WIDE_BUMP = 2e-3, 5e-2
# Under any correlation the spot is a martingale, so its twins under these are controls. They span
# decaying functions of the integrated variance, which is most of a rough model's European payoff.
_TWIN_CORRELATIONS = (-0.3, -2.0)


class _Scenario(NamedTuple):
    spot: float = 0.0  # relative
    vol: float = 0.0
    rate: float = 0.0
    elapsed: float = 0.0
    stretch: float = 0.0  # relative
    stride: int = 1
    rho: float | None = None


_Stencil = dict[_Scenario, float]


def _with_grid_errors(stencils: list[_Stencil]) -> list[_Stencil]:
    """Append the change in each output from doubled steps.

    That is the error left by a scheme of weak order one, which the default steps fall to when the
    variance reaches zero. At order two it is three times the error.
    """
    return stencils + [
        {**each, **{scenario._replace(stride=2): -weight for scenario, weight in each.items()}}
        for each in stencils
    ]


@dataclasses.dataclass
class Reduction:
    """A request on a grid `refinement` times as fine as its default.

    `by_step` gives the spot a normal for every step, as the paper does, and not only one for each
    interval between fixings.
    """

    request: Request
    model: StochasticVolatility
    by_step: bool
    refinement: int = 1

    def __post_init__(self) -> None:
        request, option = self.request, self.request.ladder.option
        self.continuous = schedule.is_continuous(option)
        self.smooth = request.settings.preintegrates and abs(self.model._parameters()[1]) < 1
        self._dates = None if self.continuous else schedule.discrete(option)
        self._marks = self._dates.times if self._dates else np.array([option.maturity])
        if self.continuous and request.steps is None:  # Between knots the grid error is regular.
            self._marks = curve.ends(option.maturity, self.model.rate, self.model.dividend)
        self._counts = self._count_steps(np.diff(self._marks, prepend=0.0))
        self.times = schedule.subdivide(self._marks, self._counts)
        every = self.by_step or self.continuous
        self.ends = np.arange(1, len(self.times) + 1) if every else np.cumsum(self._counts)
        self.dim = len(self.ends) + len(self.times)

        stencils = [self._stencil(name) for name in request.names]
        # Only a rough model needs a finer grid, and only there do the twins repay their steps.
        twinned = self.refinement > 1 and 16 * len(self.ends) <= len(self.times)
        twins = [{_Scenario(rho=rho): 1.0} for rho in _TWIN_CORRELATIONS if twinned]
        if request.steps is None:
            stencils, twins = _with_grid_errors(stencils), _with_grid_errors(twins)
        self._scenarios = list(dict.fromkeys(s for each in stencils + twins for s in each))
        # Weights on the scenarios' forwards that make the controls; the first rows, on their
        # payoffs, make the named outputs and then any grid error of each.
        self.controls = np.array(
            [[e.get(s, 0.0) for s in self._scenarios] for e in stencils + twins]
        )
        self.mix = self.controls[: len(stencils)]

    def _count_steps(self, durations: np.ndarray) -> np.ndarray:
        steps = self.request.steps
        if not durations.any():
            return np.array([steps or 2])
        if steps is None:
            default = min(max(_LEAST_STEPS, _STEPS_A_YEAR * durations.sum()), _MOST_DEFAULT)
            counts = 2 * self.refinement * schedule.steps_to_reach(durations, default / 2)
        elif steps < len(durations):
            raise _checks.refuse("steps", f"be at least the {len(durations)} fixing dates", steps)
        else:
            counts = schedule.share_steps(durations, steps)
        if counts.sum() > MAX_STEPS:
            raise ValueError(
                f"fixings need {counts.sum():,} time steps; the limit is {MAX_STEPS:,}"
            )
        return counts

    def _stencil(self, name: str) -> _Stencil:
        """The weights on scenarios that make an output."""
        if name == "price":
            return {_Scenario(): 1.0}
        maturity, spot = self.request.ladder.option.maturity, self.model.spot
        size = _BUMP if self.smooth else _WIDE_BUMP
        vol, horizon = max(self.model._initial_vol(), 0.05), self._marks[-1] or 1.0
        deviation = min(vol * math.sqrt(horizon), 1.0)
        # Each Greek's parameter, its bump, and the bump in the units of the Greek.
        field, bump, unit = {
            "delta": ("spot", size * deviation, spot),
            "gamma": ("spot", size * deviation, spot),
            "vega": ("vol", size * vol, 1.0),
            "rho": ("rate", size * deviation / max(maturity, horizon), 1.0),
            "theta": (
                "elapsed",
                size * (self.times[0] if self.continuous else self._marks[0] or 1),
                1.0,
            ),
            "maturity_theta": ("stretch", size, maturity or 1.0),
        }[name]
        changes: list[Any] = [{field: bump}, {field: -bump}]
        up, down = (_Scenario(**change) for change in changes)
        step = bump * unit
        if name == "gamma":
            return {up: step**-2, down: step**-2, _Scenario(): -2 * step**-2}
        return {up: 0.5 / step, down: -0.5 / step}

    def _weights(self, scenario: _Scenario) -> tuple[np.ndarray, Schedule]:
        """The weight on the spot at each of `ends`, and the schedule that it comes from."""
        weights, stride = np.zeros(len(self.times)), scenario.stride
        if self._dates:
            weights[np.cumsum(self._counts) - 1] = self._dates.weights
            return weights[self.ends - 1], self._dates
        times = self.times[stride - 1 :: stride]
        dates = schedule.trapezoid(self.request.ladder.option, times, scenario.elapsed)
        weights[stride - 1 :: stride] = dates.weights
        return weights, dates

    def diffusion(self, direction: np.ndarray | None) -> Diffusion:
        """The kernel's model. With no `direction`, each path pre-integrates its own best one."""
        option, model = self.request.ladder.option, self.model
        schedule.accrued("rate", model.rate, option.maturity)
        schedule.accrued("dividend", model.dividend, option.maturity)
        holding = schedule.basket_weights(option, 1)[0] * model.spot
        durations, forwards, constants, discounts = [], [], [], []
        for scenario in self._scenarios:
            stretch, start = 1 + scenario.stretch, scenario.elapsed
            steps = np.diff(self.times * stretch, prepend=0.0)
            # Time passes at the expense of the steps before the first fixing.
            first = scenario.stride if self.continuous else self._counts[0]
            steps[:first] = np.maximum(steps[:first] - start / first, 0.0)
            times = np.append(self.times[self.ends - 1], option.maturity) * stretch
            rate, dividend = (
                curve.integral(r, times) - curve.integral(r, start)
                for r in (model.rate, model.dividend)
            )
            rate = rate + scenario.rate * times
            weights, dates = self._weights(scenario)
            moved = holding * (1 + scenario.spot)
            durations.append(steps)
            forwards.append(moved * weights * np.exp(rate - dividend)[:-1])
            constants.append(dates.known + dates.today * moved)
            discounts.append(math.exp(-rate[-1]))
        later = np.cumsum(forwards[0][::-1])[::-1]
        return Diffusion(
            model._compiled(self.request.scheme).address,
            np.array([model._parameters(s.vol, s.rho) for s in self._scenarios]),
            np.array(durations),
            np.array([scenario.stride for scenario in self._scenarios]),
            self.ends,
            np.array(forwards),
            later / (np.abs(later).max() or 1.0) if direction is None else np.array(direction),
            direction is None,
            schedule.levels(self.request.ladder, constants, discounts)._replace(smooth=self.smooth),
        )
