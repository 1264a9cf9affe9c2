"""The stencils of a script's Greeks.

The conditional value is continuous but has kinks. So a first difference takes a small bump. A
second one takes a wide bump, as all do if nothing is smoothed, and the change from doubling that
bump gives its error.
"""

import collections
import itertools
import math
from typing import NamedTuple

import numpy as np

from fastcas.contracts.script import Needs
from fastcas.pricing import stencils
from fastcas.pricing.request import ASSET_AXES, AnyRequest
from fastcas.pricing.scripted.timeline import Timeline
from fastcas.pricing.stencils import (
    BUMPED,
    ELAPSED,
    FIRST,
    PARAMETERS,
    RATE,
    SECOND,
    SPOT,
    STRETCH,
    VOL,
    Scenario,
    Scenarios,
    Stencil,
)

_BUMP, _WIDE_BUMP, _LEAST_VOL = 2e-3, 0.1, 0.05
_MOST_SCENARIOS = 4096
# Rules of order two that look one way only.
_FIRST_AHEAD, _SECOND_AHEAD = {0: -1.5, 1: 2.0, 2: -0.5}, {0: 2.0, 1: -5.0, 2: 4.0, 3: -1.0}


class Differences(NamedTuple):
    """Rows of `mix` make the outputs at one strike, then any error of each."""

    scenarios: Scenarios
    bumps: np.ndarray  # (scenarios, assets, BUMPED), in the parameters' own units
    mix: np.ndarray  # (rows, scenarios)
    units: np.ndarray  # (outputs,): about an output's size, for a price of 1
    is_wide: bool  # whether a narrower bump would lessen an error


def _scales(request: AnyRequest, needs: Needs, timeline: Timeline) -> np.ndarray:
    """The change in each parameter (assets, BUMPED) that would make a large change in the price."""
    scales, horizon = np.ones((request.assets, len(BUMPED))), timeline.times[-1] or 1.0
    vols = scales[:, VOL] = np.maximum(request.models.typical_vols(), _LEAST_VOL)
    # A level matters on the scale of its first date's deviation, or of its distance.
    times, distances = np.array([(horizon, 0.0), *needs.levels]).T
    nearest = np.maximum(np.outer(vols, np.sqrt(times)), distances / 3).min(axis=1)
    scales[:, SPOT] = nearest.clip(None, min((needs.room_below + needs.room_above) / 2, 1.0))
    scales[:, RATE] = scales[:, SPOT].min() / max(request.contracts.maturity.item(), horizon)
    scales[:, ELAPSED] = timeline.first or 1.0
    return scales


def _total(*parts: tuple[float, Stencil]) -> Stencil:
    total: Stencil = collections.defaultdict(float)
    for share, stencil in parts:
        for scenario, weight in stencil.items():
            total[scenario] += share * weight
    return total


def _difference(name: str, assets: tuple[int, ...], bump: float, side: int) -> Stencil:
    """A difference in some assets at once. It is central unless `side` is 1 or -1."""
    order = 1 + (name == "gamma")
    rules = (_FIRST_AHEAD, _SECOND_AHEAD) if side else (FIRST, SECOND)
    bump *= side or 1
    return {
        Scenario(PARAMETERS[name], count * bump, assets=assets) if count else Scenario(): weight
        / bump**order
        for count, weight in rules[order - 1].items()
    }


def _greek(name: str, assets: tuple[int, ...], bump: float, side: int) -> Stencil:
    distinct = tuple(sorted(set(assets)))
    if len(distinct) < 2:
        return _difference(name, distinct, bump, side)
    both, *each = (
        _difference(name, some, bump, side) for some in (distinct, assets[:1], assets[1:])
    )
    return _total((0.5, both), *((-0.5, stencil) for stencil in each))


def differences(
    request: AnyRequest, needs: Needs, timeline: Timeline, smooth: bool, refinement: int
) -> Differences:
    """The differences that make a request's outputs."""
    count, scales, wide = request.assets, _scales(request, needs, timeline), _WIDE_BUMP / refinement
    if sum(4 * count ** ASSET_AXES.get(name, 0) for name in request.names) > 2 * _MOST_SCENARIOS:
        raise ValueError(
            f"these Greeks on {count} assets need too many bumps of a path-dependent contract: "
            f"gamma is for at most {math.isqrt(_MOST_SCENARIOS // 2) - 1} assets"
        )
    # A bump must not cross a level that is watched today, nor take a volatility below zero.
    reach, sides = 2.5 * wide * scales[:, SPOT].max(), collections.defaultdict(int)
    if min(needs.room_below, needs.room_above) < reach:
        sides[SPOT] = 1 if needs.room_below < needs.room_above else -1
    if request.models.least_vol() < 2 * wide * scales[:, VOL].max():
        sides[VOL] = 1
    sizes = scales.copy()
    sizes[:, SPOT] *= request.models.spots[0]
    sizes[:, STRETCH] = request.contracts.maturity.item() or 1.0
    values, errors, units = [], [], []
    for name in request.names:
        is_wide = name != "price" and (name == "gamma" or not smooth)
        for assets in itertools.product(range(count), repeat=ASSET_AXES.get(name, 0)):
            value, error, unit = {Scenario(): 1.0}, _total(), 1.0
            if name != "price":
                parameter = PARAMETERS[name]
                unit = 1 / sizes[list(assets or [0]), parameter].prod()
                value = _greek(name, assets, wide if is_wide else _BUMP, sides[parameter])
            if is_wide:
                error = _total(
                    (1 / 3, value), (-1 / 3, _greek(name, assets, 2 * wide, sides[parameter]))
                )
            value, of_grid = (stencils.over_grids([value], rule)[0] for rule in timeline.rule)
            values.append(value)
            errors.append(_total((1.0, error), (1.0, of_grid)))
            units.append(unit)
    rows = values + errors * any(errors)
    scenarios, mix, _ = stencils.gathered(rows, len(rows), {1})
    chosen = np.array(
        [[not s.assets or a in s.assets for a in range(count)] for s in scenarios.each]
    )
    bumps = scenarios.bumps[:, None] * scales * chosen[..., None]
    is_wide = "gamma" in request.names or (not smooth and len(scenarios.each) > 2)
    return Differences(
        scenarios, bumps, mix * np.resize(units, (len(mix), 1)), np.array(units), is_wide
    )
