"""The dates and steps on which a script's paths are drawn."""

import math
from typing import NamedTuple

import numpy as np

from fastcas import _checks
from fastcas.contracts.script import Script
from fastcas.estimation.integrand import Extrapolation
from fastcas.inputs import curve
from fastcas.models.stochastic import Diffusions
from fastcas.pricing import grids
from fastcas.pricing.request import AnyRequest

SAME_TIME = 1e-12  # As a share of the horizon.
MAX_LINES = 20_000
# The default grid of a random volatility: its least steps, those in a year, and its most.
_LEAST_STEPS, _STEPS_A_YEAR, _MOST_DEFAULT = 32, 8, 512
# Two levels must be so many of a step's deviations apart, for no step to touch both.
_APART, _MOST_FOR_CORRIDOR = 6.0, 2048


class Rule(NamedTuple):
    """The weights on grids, by their strides, that make a value and its error."""

    value: dict[int, float]
    error: dict[int, float]


EXACT, _PAIRED = Rule({1: 1.0}, {}), Rule({1: 1.0}, {1: 1.0, 2: -1.0})
# A bridge at constant volatility misses touches at the first order. The error is half the change in
# Richardson's rule, which is a third of it if what is left is of the second.
_RICHARDSON = Rule({1: 2.0, 2: -1.0}, {1: 1.0, 2: -1.5, 4: 0.5})
_ROMBERG = Rule(*(dict(zip((1, 2, 4), rule, strict=True)) for rule in Extrapolation.RULES))


class Timeline(NamedTuple):
    """The ends of the intervals, at each of which every asset has a line."""

    times: np.ndarray
    counts: np.ndarray  # the equal steps in each
    first: float  # time passes at the expense of the steps up to here
    rule: Rule
    anchored: np.ndarray  # mask of the times that are only a curve's knots, and so never stretch


def _read_times(script: Script) -> np.ndarray:
    return np.concatenate([[0.0], *(o.value.times for o in script.operations if o.value)])


def _marks(request: AnyRequest, script: Script) -> np.ndarray:
    """The times that the script reads, and those at which a curve jumps if that matters."""
    read = _read_times(script)
    horizon, models = read.max(), request.models
    curves = models.curves() if script.needs.continuous else models.noise_curves()
    times = np.union1d(read, curve.knots(horizon, *curves) if curves else [])
    return np.asarray(times[1:][np.diff(times) > SAME_TIME * horizon] if horizon else times)


def _wanted_steps(request: AnyRequest, script: Script, horizon: float, stepped: bool) -> float:
    needs, wanted = script.needs, float(script.needs.steps)
    if stepped:
        wanted = max(wanted, min(max(_LEAST_STEPS, _STEPS_A_YEAR * horizon), _MOST_DEFAULT))
    if (width := needs.room_below + needs.room_above) < math.inf:
        deviation = request.models.typical_vols().max() * math.sqrt(horizon)
        wanted = max(wanted, min((_APART * deviation / width) ** 2, _MOST_FOR_CORRIDOR))
    return wanted


def timeline(request: AnyRequest, script: Script, by_step: bool, refinement: int) -> Timeline:
    """The timeline of a script that has been written with no grid.

    `by_step` gives the spot a variable for every step, as the paper does.
    """
    models, needs, marks = request.models, script.needs, _marks(request, script)
    durations, counts, rule = grids.gaps(marks), np.ones(len(marks), int), EXACT
    stepped = isinstance(models, Diffusions) and (
        models.has_shocks or (needs.touches and bool(models.intensities.any()))
    )
    if marks[-1] > 0 and (stepped or needs.continuous):
        if request.steps is not None:
            if request.steps < len(marks):
                raise _checks.refuse("steps", f"be at least the {len(marks)} dates", request.steps)
            counts = grids.share_steps(durations, request.steps)
        else:
            if stepped:
                rule = _RICHARDSON if needs.touches else _PAIRED
            elif needs.has_grid_error:
                rule = _PAIRED if needs.touches else _ROMBERG
            wanted = _wanted_steps(request, script, marks[-1], stepped)
            # A coarser grid joins steps between the marks. Many dates are joined themselves.
            together = max([1, *rule.error]) if needs.continuous or len(marks) < wanted else 1
            counts = together * grids.steps_to_reach(durations, wanted / together)
            counts *= refinement if rule.error else 1
        grids.check_steps(counts[None])
    times, first = marks, marks[0]
    if by_step or needs.continuous:
        times, counts = grids.subdivide(marks, counts), np.ones(counts.sum(), int)
        first = times[0] if needs.continuous else first
    if len(times) * request.assets > MAX_LINES:
        raise ValueError(
            f"the contract has {len(times):,} dates for {request.assets:,} assets; "
            f"the limit on their product is {MAX_LINES:,}"
        )
    anchored = np.zeros(len(times), bool)
    if not (stepped or needs.continuous):
        read = np.sort(_read_times(script))
        anchored = read[read.searchsorted(times)] > times + SAME_TIME * times[-1]
    return Timeline(times, counts, first, rule, anchored)
