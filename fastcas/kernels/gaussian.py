"""Paths whose logarithms are Gaussian: Black-Scholes assets, and lognormal sums.

Term `j = asset * steps + step` is `forward_j exp(X_j - var(X_j) / 2)`, where each asset's X adds
`scale[step] * factor[step] @ increments[:, step]` at each step. Increment `f * steps + step`
belongs to factor f.
"""

import math
from typing import NamedTuple

import numpy as np

from fastcas.kernels.algebra import add_multiple, dot
from fastcas.kernels.conditional import (
    FACTOR_GROUPS,
    FIRST_GROUP,
    RESIDUAL,
    Levels,
    Sensitivities,
    payoffs,
    sensitivities,
)
from fastcas.kernels.frame import product
from fastcas.kernels.sweep import Work, evaluates
from fastcas.kernels.terms import Series, prepare, sort_sides
from fastcas.simd.jit import inner, on_lanes
from fastcas.simd.lanes import fma, load, maximum, minimum, splat, store
from fastcas.simd.special import exp

# The controls are LINEAR tilted sums of the terms, and the PRODUCTS of pairs of the first two.
AT_CROSSING, OFFSET, EXERCISED, OFFSET_SQUARED, FORWARD = range(5)
LINEAR, PRODUCTS = 5, 3
# Then may come bells exp(-rate Q), for a quadratic form Q of mean 1: each less its mean, and each
# times three odd functions of the exponents. They are bounded, and so suit a bounded payoff whose
# Taylor expansion is poor.
BELL_RATES = (0.25, 0.5, 1.0, 2.0, 4.0)
BELLS = 4 * len(BELL_RATES)


class Rolls(NamedTuple):
    """For assets that are tracks: each reads one true asset for a run of steps, then another.

    At the start of a later run, X is `carried @ increments` in place of the last step's.
    """

    runs: np.ndarray  # (terms,): the run that each is in; empty if nothing rolls
    carried: np.ndarray  # (problems, runs, increments)
    shared: (
        np.ndarray
    )  # (problems, runs, terms): a run's covariance with a term, at the term's time


NO_ROLLS = Rolls(np.empty(0, np.int64), np.empty((0, 0, 0)), np.empty((0, 0, 0)))


class Market(NamedTuple):
    """The law of the terms, for each problem of a batch."""

    forwards: np.ndarray  # (problems, terms): each term's mean, signed
    scales: np.ndarray  # (problems, steps)
    factors: np.ndarray  # (problems, steps or 1, assets, factors)
    rolls: Rolls = NO_ROLLS


class Conditioning(NamedTuple):
    """What follows from the choice of the pre-integrated variable z."""

    loadings: np.ndarray  # (problems, terms): cov(X_j, z)
    convexity: np.ndarray  # (problems, terms): var(X_j | z) / 2
    tilts: np.ndarray  # (problems, LINEAR or 0, terms): weights on the conditional forwards
    means: np.ndarray  # (problems, LINEAR + PRODUCTS): what centres each control
    bells: np.ndarray  # (problems, leading or 0): Q = sum_i bells_i y_i^2


class GaussianPayoffs(NamedTuple):
    """Columns: a payoff for each level, then the controls."""

    market: Market
    conditioning: Conditioning
    levels: Levels


class GaussianSensitivities(NamedTuple):
    """Columns: the wanted outputs for each level, then the controls."""

    market: Market
    conditioning: Conditioning
    levels: Levels
    wanted: Sensitivities


_Gaussian = GaussianPayoffs | GaussianSensitivities


@inner
def _rolls_at(runs: np.ndarray, j: int, step: int) -> bool:
    return step > 0 and len(runs) > 0 and runs[j] != runs[j - 1]


@inner
def exponents(market: Market, problem: int, x: np.ndarray, out: np.ndarray) -> None:
    """Write each term's X, for increments `x`, to `out` (terms, WIDTH)."""
    scales, factors, runs = market.scales[problem], market.factors[problem], market.rolls.runs
    steps, (varying, assets, count) = len(scales), factors.shape
    for asset in range(assets):
        exponent = splat(0.0)
        for step in range(steps):
            which, move = minimum(step, varying - 1), splat(0.0)
            if _rolls_at(runs, asset * steps + step, step):
                carried, exponent = market.rolls.carried[problem, runs[asset * steps + step]], move
                for f in range(count):
                    for i in range(f * steps, f * steps + step):
                        exponent = fma(load(x, i), carried[i], exponent)
            for f in range(count):
                move = fma(load(x, f * steps + step), factors[which, asset, f], move)
            exponent = fma(move, scales[step], exponent)
            store(out, asset * steps + step, exponent)


@inner
def load_onto_terms(market: Market, problem: int, direction: np.ndarray, out: np.ndarray) -> None:
    """out_j = X_j at the increments `direction`."""
    scales, factors, runs = market.scales[problem], market.factors[problem], market.rolls.runs
    steps, (varying, assets, count) = len(scales), factors.shape
    for asset in range(assets):
        total = 0.0
        for step in range(steps):
            if _rolls_at(runs, asset * steps + step, step):
                total = dot(market.rolls.carried[problem, runs[asset * steps + step]], direction)
            for f in range(count):
                factor = factors[minimum(step, varying - 1), asset, f]
                total += scales[step] * factor * direction[f * steps + step]
            out[asset * steps + step] = total


@inner
def add_gradient(market: Market, problem: int, weights: np.ndarray, out: np.ndarray) -> None:
    """out += sum_j weights_j grad X_j: the transpose of `load_onto_terms`."""
    scales, factors, runs = market.scales[problem], market.factors[problem], market.rolls.runs
    steps, (varying, assets, count) = len(scales), factors.shape
    for asset in range(assets):
        later = 0.0
        for step in range(steps - 1, -1, -1):
            later += weights[asset * steps + step]
            for f in range(count):
                factor = factors[minimum(step, varying - 1), asset, f]
                out[f * steps + step] += later * scales[step] * factor
            if _rolls_at(runs, asset * steps + step, step):
                add_multiple(out, later, market.rolls.carried[problem, runs[asset * steps + step]])
                later = 0.0


@on_lanes
def weigh(
    forwards: np.ndarray, levels: np.ndarray, one_sided: np.ndarray, sizes: np.ndarray
) -> None:
    """Add up the terms' sizes (problems,), and mark where they and the level have only one sign."""
    for problem in range(len(levels)):
        positive, negative = 0.0, 0.0
        for j in range(forwards.shape[1]):
            positive += maximum(forwards[problem, j], 0.0)
            negative -= minimum(forwards[problem, j], 0.0)
        sizes[problem] = positive + negative + 1e-300
        for k in range(levels.shape[1]):
            level = levels[problem, k]
            one_sided[problem, k] = not (
                (positive > 0.0 or level < 0.0) and (negative > 0.0 or level > 0.0)
            )


@inner
def _bell_controls(model: _Gaussian, problem: int, work: Work, out: np.ndarray) -> None:
    """Write the BELLS controls, from the exponents in `work.terms.forwards`."""
    tilts, forwards = model.conditioning.tilts[problem], model.market.forwards[problem]
    bells = model.conditioning.bells[problem]
    form, first, second, cubic = splat(0.0), splat(0.0), splat(0.0), splat(0.0)
    for i in range(len(bells)):
        form = fma(load(work.variables, i) * bells[i], load(work.variables, i), form)
    for j in range(len(forwards)):
        exponent = load(work.terms.forwards, j)
        first = fma(exponent, tilts[FORWARD, j] * forwards[j], first)
        second = fma(exponent, tilts[OFFSET, j] * forwards[j], second)
        cubic = fma(exponent * exponent, exponent * (tilts[AT_CROSSING, j] * forwards[j]), cubic)
    for k in range(len(BELL_RATES)):
        rate, inverse_square = BELL_RATES[k], 1.0
        for i in range(len(bells)):
            inverse_square *= 1.0 + 2.0 * rate * bells[i]
        bell = exp(-rate * form)
        store(out, 4 * k, bell - 1.0 / math.sqrt(inverse_square))
        store(out, 4 * k + 1, bell * first)
        store(out, 4 * k + 2, bell * second)
        store(out, 4 * k + 3, bell * cubic)


@inner
def _condition(
    model: _Gaussian, problem: int, fresh: bool, work: Work, controls: np.ndarray
) -> Series:
    """Turn the exponents in `work.terms.forwards` into conditional forwards; write the controls."""
    forwards, conditioning = model.market.forwards[problem], model.conditioning
    terms = work.terms
    if conditioning.bells.shape[1]:
        _bell_controls(model, problem, work, controls[LINEAR + PRODUCTS :])
    if fresh:
        sort_sides(forwards, terms.members)
        for j in range(len(forwards)):
            store(terms.loadings, j, conditioning.loadings[problem, j])
    for j in range(len(forwards)):
        growth = exp(load(terms.forwards, j) - conditioning.convexity[problem, j])
        store(terms.forwards, j, forwards[j] * growth)
    if conditioning.tilts.shape[1]:
        means = conditioning.means[problem]
        product(conditioning.tilts[problem], terms.forwards, controls)
        for i in range(LINEAR):
            store(controls, i, load(controls, i) - means[i])
        for i in range(PRODUCTS):
            pair = load(controls, i // 2) * load(controls, (i + 1) // 2)
            store(controls, LINEAR + i, pair - means[LINEAR + i])
    return prepare(terms, model.levels.smooth)


@evaluates(GaussianPayoffs)
def _payoffs(
    model: GaussianPayoffs, problem: int, fresh: bool, x: np.ndarray, work: Work, out: np.ndarray
) -> None:
    exponents(model.market, problem, x, work.terms.forwards)
    series = _condition(model, problem, fresh, work, out[model.levels.values.shape[1] :])
    payoffs(work.terms, series, model.levels, problem, work.found, out)


@evaluates(GaussianSensitivities)
def _sensitivities(
    model: GaussianSensitivities,
    problem: int,
    fresh: bool,
    x: np.ndarray,
    work: Work,
    out: np.ndarray,
) -> None:
    terms, table = work.terms, work.scratch
    exponents(model.market, problem, x, terms.forwards)
    steps = model.market.scales.shape[1]
    first = FIRST_GROUP + RESIDUAL * ((len(table) - FIRST_GROUP) // FACTOR_GROUPS)
    for asset in range(model.wanted.today.shape[1]):
        for step in range(steps):
            row = first + asset * (steps + 1) + step + 1
            store(table, row, load(terms.forwards, asset * steps + step))
    outputs = model.levels.values.shape[1] * model.wanted.outputs
    series = _condition(model, problem, fresh, work, out[outputs:])
    sensitivities(terms, series, model.levels, model.wanted, problem, work.found, table, out)
