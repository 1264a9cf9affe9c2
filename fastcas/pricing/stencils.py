"""Outputs as linear combinations of scenarios.

A Greek is a central difference, and a grid's error is the change from a coarser one. Bumps are in
units of each parameter's own scale, so one set of stencils serves every row.
"""

import functools
from typing import NamedTuple

import numpy as np

from fastcas.estimation.integrand import Extrapolation

BUMPED = SPOT, VOL, RATE, ELAPSED, STRETCH = range(5)
PARAMETERS = {
    "delta": SPOT,
    "gamma": SPOT,
    "vega": VOL,
    "rho": RATE,
    "theta": ELAPSED,
    "maturity_theta": STRETCH,
}
# On paths. With nothing pre-integrated the payoff has a kink or a jump, and only a wide bump sees
# it often enough. An integral is smooth and has no noise, so it takes the last.
_BUMP, _WIDE_BUMP, _FINE_BUMP = 2e-3, 5e-2, 3e-5
# Weights by the number of bumps.
FIRST, SECOND = {1: 0.5, -1: -0.5}, {1: 1.0, 0: -2.0, -1: 1.0}
_FIRST_OF_FIVE = {2: -1 / 12, 1: 8 / 12, -1: -8 / 12, -2: 1 / 12}
_SECOND_OF_FIVE = {2: -1 / 12, 1: 16 / 12, 0: -30 / 12, -1: 16 / 12, -2: -1 / 12}
# Under any correlation the spot is a martingale, so its twins under these are controls. They span
# decaying functions of the integrated variance, which is most of a rough model's European payoff.
_TWIN_CORRELATIONS = (-0.3, -2.0)


class Scenario(NamedTuple):
    """A change to a problem."""

    parameter: int = SPOT
    bump: float = 0.0
    stride: int = 1  # steps that are taken as one
    rho: float | None = None
    assets: tuple[int, ...] = ()  # those whose spot or volatility is bumped, if not the only one

    def law(self) -> tuple[float, ...]:
        """What the growths' law depends on. The spot and the rate move only the forwards."""
        moved = () if self.parameter in (SPOT, RATE) else (self.parameter, self.bump)
        return -(self.rho or 0.0), self.stride, *moved


class Scenarios(NamedTuple):
    """Scenarios, of which the first is the problem itself, and their arrays for the kernels."""

    each: tuple[Scenario, ...]
    bumps: np.ndarray  # (scenarios, BUMPED)
    strides: np.ndarray
    novel: np.ndarray  # where the law is not that of the one before
    plain: np.ndarray  # the first scenario with the same stride


class Stencils(NamedTuple):
    """Rows of `mix` make the named outputs, then any grid error of each, then any controls."""

    scenarios: Scenarios
    mix: np.ndarray  # (rows, scenarios)
    outputs: int  # rows that are not controls


Stencil = dict[Scenario, float]


@functools.lru_cache(maxsize=256)
def listed(each: tuple[Scenario, ...]) -> Scenarios:
    """Scenarios with their arrays."""
    bumps, strides = np.zeros((len(each), len(BUMPED))), [s.stride for s in each]
    for row, scenario in enumerate(each):
        bumps[row, scenario.parameter] = scenario.bump
    novel = [not row or s.law() != each[row - 1].law() for row, s in enumerate(each)]
    plain = [strides.index(stride) for stride in strides]
    return Scenarios(each, bumps, np.array(strides), np.array(novel), np.array(plain))


def gathered(stencils: list[Stencil], outputs: int, strides: set[int]) -> Stencils:
    """Stencils as one matrix. Each of the `strides` has a scenario with no bump."""
    needed = [*(Scenario(stride=stride) for stride in strides), *(s for e in stencils for s in e)]
    each = tuple(sorted(dict.fromkeys(needed), key=Scenario.law))
    mix, columns = np.zeros((len(stencils), len(each))), {s: i for i, s in enumerate(each)}
    for row, stencil in enumerate(stencils):
        mix[row, [columns[s] for s in stencil]] = list(stencil.values())
    return Stencils(listed(each), mix, outputs)


def _difference(
    name: str, bump: float, first: dict[int, float], second: dict[int, float]
) -> Stencil:
    if name == "price":
        return {Scenario(): 1.0}
    order, weights = (2, second) if name == "gamma" else (1, first)
    return {
        Scenario(PARAMETERS[name], count * bump): weight / bump**order
        for count, weight in weights.items()
    }


def moved_times(times: np.ndarray, first: np.ndarray | float, bumps: np.ndarray) -> np.ndarray:
    """Times under `bumps` (..., BUMPED). Time passes at the expense of those before `first`."""
    early = (1 - times / (first + 1e-300)).clip(0)
    return np.asarray(times * (1 + bumps[..., STRETCH, None]) + early * bumps[..., ELAPSED, None])


def over_grids(stencils: list[Stencil], rule: dict[int, float]) -> list[Stencil]:
    """Each stencil as a sum over grids, given the weight of each stride."""
    return [
        {
            s._replace(stride=k): share * weight
            for s, weight in each.items()
            for k, share in rule.items()
        }
        for each in stencils
    ]


@functools.lru_cache(maxsize=256)
def on_paths(
    names: tuple[str, ...], smooth: bool, gridded: bool, twinned: bool = False
) -> Stencils:
    """The stencils of sampled values. A grid's error is the change from doubled steps.

    That is the error left by a scheme of weak order one, which the default steps fall to when the
    variance reaches zero. At order two it is three times the error.
    """
    outputs = [_difference(name, _BUMP if smooth else _WIDE_BUMP, FIRST, SECOND) for name in names]
    twins = [{Scenario(rho=rho): 1.0} for rho in _TWIN_CORRELATIONS if twinned]
    if gridded:
        outputs, twins = (each + over_grids(each, {1: 1.0, 2: -1.0}) for each in (outputs, twins))
    return gathered(outputs + twins, len(outputs), {1})


@functools.lru_cache(maxsize=256)
def on_integrals(names: tuple[str, ...], continuous: bool) -> Stencils:
    """The stencils of Fourier integrals. A continuous average takes Romberg's rule."""
    outputs = [
        _difference(name, _BUMP, _FIRST_OF_FIVE, _SECOND_OF_FIVE)
        if PARAMETERS.get(name) == SPOT
        else _difference(name, _FINE_BUMP, FIRST, SECOND)
        for name in names
    ]
    strides = (1, 2, 4) if continuous else (1,)
    if continuous:
        rules = (dict(zip(strides, rule, strict=True)) for rule in Extrapolation.RULES)
        outputs = [stencil for rule in rules for stencil in over_grids(outputs, rule)]
    return gathered(outputs, len(outputs), set(strides))
