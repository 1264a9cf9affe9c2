"""Options on an average, along time-stepped paths: the whole payoff, or its remainder.

The remainder is the payoff less what it would pay if a linear form Y of the log-spots decided
exercise. That part has a closed form in the transform: see `kernels.fourier`.
"""

from typing import NamedTuple

import numpy as np

from fastcas.kernels.conditional import Levels, locate, paid, total_forward
from fastcas.kernels.crossing import INSIDE, PLACE, TURN
from fastcas.kernels.diffusion import LIKELIHOOD, Diffusion, Walked, grow, walked_in
from fastcas.kernels.sweep import Work, evaluates
from fastcas.kernels.terms import Series, prepare, sort_sides
from fastcas.simd.jit import inner
from fastcas.simd.lanes import Lanes, all_lanes, fma, load, maximum, minimum, splat, store, where
from fastcas.simd.special import exp


class Split(NamedTuple):
    """The event Y > cut, where Y is the sum of `weights` times the logarithms of the growths."""

    weights: np.ndarray  # (problems, scenarios, intervals)
    cuts: np.ndarray  # (problems, scenarios, levels)


WHOLE = Split(np.empty((0, 0, 0)), np.empty((0, 0, 0)))


class SteppedAverages(NamedTuple):
    """Columns: for each scenario a value at each level; then each one's forward and likelihood."""

    paths: Diffusion
    forwards: np.ndarray  # (problems, scenarios, intervals): each term's mean, signed
    levels: Levels  # with a row for each problem and scenario
    split: Split  # WHOLE for the payoffs themselves


@inner
def _linear_form(weights: np.ndarray, walked: Walked) -> tuple[Lanes, Lanes]:
    """Y at z = 0, and its slope in z, which an adaptive direction keeps from being negative."""
    height, slope = splat(0.0), splat(1e-300)
    for k in range(len(weights)):
        height = fma(load(walked.exponents, k), weights[k], height)
        slope = fma(load(walked.loadings, k), weights[k], slope)
    return height, maximum(slope, 1e-300)


@inner
def _above(z: Lanes, series: Series, found: np.ndarray) -> int:
    """Put the event of being above `z` in `found`, and return the order that holds there."""
    z = minimum(maximum(z, -series.limit), series.limit)
    store(found, INSIDE, where(z > 0.0, 0.0, 1.0))
    store(found, PLACE, z)
    store(found, TURN, 1.0)
    return series.order if all_lanes(abs(z) < series.reach) else 0


@evaluates(SteppedAverages)
def _values(
    model: SteppedAverages, problem: int, fresh: bool, x: np.ndarray, work: Work, out: np.ndarray
) -> None:
    levels, terms, found, splits = model.levels, work.terms, work.found, model.split.cuts.size > 0
    scenarios, strikes, payout = len(model.paths.strides), levels.values.shape[1], levels.payout
    walked = walked_in(work.scratch, model.forwards.shape[2])
    for scenario in range(scenarios):
        grow(model.paths, problem, scenario, x, walked)
        forwards = model.forwards[problem, scenario]
        sort_sides(forwards, terms.members)
        for j in range(len(forwards)):
            loading = load(walked.loadings, j)
            growth = exp(fma(loading, 0.5 * loading, load(walked.exponents, j)))
            store(terms.forwards, j, forwards[j] * growth)
            store(terms.loadings, j, loading)
        series, ratio = prepare(terms, levels.smooth), load(walked.cell, LIKELIHOOD)
        row, height, slope = problem * scenarios + scenario, splat(0.0), splat(0.0)
        if splits:
            height, slope = _linear_form(model.split.weights[problem, scenario], walked)
        store(found, PLACE, 0.0)
        for k in range(strikes):
            level, below, value = levels.values[row, k], levels.below[row, k], splat(0.0)
            if splits:  # This also leaves Newton's method a good start.
                z = (model.split.cuts[problem, scenario, k] - height) / slope
                order = _above(z, series, found)
                value = -paid(terms, order, payout, level, below, np.int64(levels.smooth), found)
            count, order = locate(terms, series, levels, level, splits, found)
            value += paid(terms, order, payout, level, below, count, found)
            store(out, scenario * strikes + k, levels.scales[row] * ratio * value)
        store(out, scenarios * strikes + scenario, ratio * total_forward(terms))
        store(out, scenarios * (strikes + 1) + scenario, ratio)
