"""Reduce a contract under stochastic volatility to scenarios on one time grid.

A Greek is a central difference of the conditional price, and the time-step error is the change
from a grid of doubled steps. Each is a linear combination of scenarios that share their paths.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from fastcas import _checks
from fastcas.contracts import schedule
from fastcas.contracts.schedule import Schedule
from fastcas.inputs import curve
from fastcas.kernels.diffusion import Diffusion
from fastcas.models.stochastic import Diffusions
from fastcas.pricing import grids
from fastcas.pricing.grids import MAX_STEPS
from fastcas.pricing.request import Request, levels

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

    request: Request[Diffusions]  # of one row
    by_step: bool
    refinement: int = 1

    def __post_init__(self) -> None:
        request, options, model = self.request, self.request.contracts, self.request.models
        self.continuous, self._maturity = schedule.is_continuous(options), options.maturity.item()
        self.smooth = request.settings.preintegrates and abs(model.rhos.item()) < 1
        self._dates = None if self.continuous else schedule.discrete(options)
        self._marks = self._dates.times[0] if self._dates else options.maturity
        if self.continuous and request.steps is None:  # Between knots the grid error is regular.
            self._marks = curve.knots(self._maturity, *model.curves())
        self._counts = self._count_steps(np.diff(self._marks, prepend=0.0))
        self.times = grids.subdivide(self._marks, self._counts)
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

    @property
    def known(self) -> float:
        """The part of the average that lies in the past."""
        return float(self._weights(_Scenario())[1].known.item())

    def _count_steps(self, durations: np.ndarray) -> np.ndarray:
        steps = self.request.steps
        if not durations.any():
            return np.array([steps or 2])
        if steps is None:
            default = min(max(_LEAST_STEPS, _STEPS_A_YEAR * durations.sum()), _MOST_DEFAULT)
            counts = 2 * self.refinement * grids.steps_to_reach(durations, default / 2)
        elif steps < len(durations):
            raise _checks.refuse("steps", f"be at least the {len(durations)} fixing dates", steps)
        else:
            counts = grids.share_steps(durations, steps)
        if counts.sum() > MAX_STEPS:
            raise ValueError(
                f"fixings need {counts.sum():,} time steps; the limit is {MAX_STEPS:,}"
            )
        return counts

    def _stencil(self, name: str) -> _Stencil:
        """The weights on scenarios that make an output."""
        if name == "price":
            return {_Scenario(): 1.0}
        maturity, spot = self._maturity, self.request.models.spots.item()
        size = _BUMP if self.smooth else _WIDE_BUMP
        vol, horizon = max(self.request.models.initial_vols().item(), 0.05), self._marks[-1] or 1.0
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
        up, down = (_Scenario()._replace(**{field: change}) for change in (bump, -bump))  # type: ignore[arg-type]
        step = bump * unit
        if name == "gamma":
            return {up: step**-2, down: step**-2, _Scenario(): -2 * step**-2}
        return {up: 0.5 / step, down: -0.5 / step}

    def _weights(self, scenario: _Scenario) -> tuple[np.ndarray, Schedule]:
        """The weight on the spot at each of `ends`, and the schedule that it comes from."""
        weights, stride = np.zeros(len(self.times)), scenario.stride
        if self._dates:
            weights[np.cumsum(self._counts) - 1] = self._dates.weights[0, 0]
            return weights[self.ends - 1], self._dates
        times = self.times[stride - 1 :: stride]
        options, stretch = self.request.contracts, 1 + scenario.stretch
        longer = dataclasses.replace(options, maturity=options.maturity * stretch)
        dates = schedule.trapezoid(longer, times[None] * stretch, scenario.elapsed)
        weights[stride - 1 :: stride] = dates.weights[0, 0]
        return weights, dates

    def diffusion(self, direction: np.ndarray | None) -> Diffusion:
        """The kernel's model. With no `direction`, each path pre-integrates its own best one."""
        options, model = self.request.contracts, self.request.models
        holding = (schedule.basket_weights(options, 1) * model.spots).item()
        durations, forwards, constants, discounts = [], [], [], []
        for scenario in self._scenarios:
            stretch, start = 1 + scenario.stretch, scenario.elapsed
            steps = np.diff(self.times * stretch, prepend=0.0)
            # Time passes at the expense of the steps before the first fixing.
            first = scenario.stride if self.continuous else self._counts[0]
            steps[:first] = np.maximum(steps[:first] - start / first, 0.0)
            times = np.append(self.times[self.ends - 1], self._maturity) * stretch
            since = np.append(start, times)[None]
            rate, dividend = (
                curves.integral(since)[0, 0] for curves in (model.rate, model.dividends)
            )
            rate, dividend = rate[1:] - rate[0] + scenario.rate * times, dividend[1:] - dividend[0]
            weights, dates = self._weights(scenario)
            moved = holding * (1 + scenario.spot)
            durations.append(steps)
            forwards.append(moved * weights * np.exp(rate - dividend)[:-1])
            constants.append((dates.known + dates.today * moved).item())
            discounts.append(math.exp(-rate[-1]))
        later = np.cumsum(forwards[0][::-1])[::-1]
        parameters = [
            [
                *model.bumped_states(s.vol),
                *(model.rhos if s.rho is None else [s.rho]),
                *model.own[0],
            ]
            for s in self._scenarios
        ]
        asked = levels(options, np.array(constants), np.array(discounts))
        return Diffusion(
            step=model.step(self.request.scheme).address,
            parameters=np.array(parameters),
            durations=np.array(durations),
            strides=np.array([scenario.stride for scenario in self._scenarios]),
            ends=self.ends,
            forwards=np.array(forwards),
            direction=later / (np.abs(later).max() or 1.0)
            if direction is None
            else np.array(direction),
            adaptive=direction is None,
            levels=asked._replace(smooth=self.smooth),
        )
