"""Time-stepped paths of one asset under stochastic volatility and jumps.

Given the variance path and the jumps' times, log-spot is Gaussian. So the increments are one normal
for each *interval* between the times that matter, then one for each step of a variance that is
random, then the jumps'. A model enters as the address of its compiled step.

Several *scenarios* (a coarser grid, a bumped parameter) run on each block of increments.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from fastcas.kernels.jumps import Jumps, count_jumps, likelihood, mean_growth
from fastcas.kernels.terms import Terms, sort_sides
from fastcas.simd.addresses import ARRAY, NUMBER, Compiled, call_address, compile_apart
from fastcas.simd.jit import inline, inner
from fastcas.simd.lanes import WIDTH, Lanes, fma, load, maximum, minimum, splat, sqrt, store
from fastcas.simd.special import exp, log

# step(state, normal, dt, rho, parameters) -> (next state, integrated variance, move). `move` is
# the part of the log-return that the step's normal drives, and exp(move) has mean 1.
Moved = tuple[Lanes, Lanes, Lanes]
Step = Callable[[Lanes, Lanes, float, float, np.ndarray], Moved]

# Columns of a model's parameters. Those that its step is given start at OWN.
INITIAL, RHO, INTENSITY, JUMP_MEAN, JUMP_VOL, OWN = range(6)
# Rows of the scratch space: the cell through which a step is called, and the path's likelihood
# ratio. Then for each interval the log-spot at z = 0, the growth, and the count of jumps.
_STATE, _NORMAL, _VARIANCE, _MOVE, LIKELIHOOD, EXPONENTS = range(6)


class Diffusion(NamedTuple):
    """The law of the terms, for each problem of a batch and each scenario."""

    step: int  # from `compile_step`
    parameters: np.ndarray  # (problems, scenarios, OWN + k)
    durations: np.ndarray  # (problems, scenarios, intervals)
    forwards: np.ndarray  # the same shape: the mean of the term at each interval's end, signed
    counts: np.ndarray  # (problems, intervals): the equal steps in each
    strides: np.ndarray  # (scenarios,): 2 to take the steps in pairs, else 1
    novel: np.ndarray  # (scenarios,): false where only the forwards differ from the one before
    shocks: int  # variables of the variance: one for each step, or none
    jumps: Jumps
    direction: np.ndarray  # (problems, intervals): the pre-integrated direction, or see `adaptive`
    adaptive: bool  # scale `direction` on each path by the intervals' volatilities


def scratch_rows(intervals: int) -> int:
    """The rows of scratch space that `lay_terms` needs."""
    return EXPONENTS + 3 * intervals + 1


def compile_step(step: Step) -> Compiled:
    """Compile a model's step to a C function."""

    def call(cell_data: Any, _: int, parameters_data: Any, count: int, dt: float) -> None:
        cell = numba.carray(cell_data, (EXPONENTS, WIDTH))
        parameters = numba.carray(parameters_data, count)
        state, normal = load(cell, _STATE), load(cell, _NORMAL)
        state, variance, move = step(state, normal, dt, parameters[RHO], parameters[OWN:])
        store(cell, _STATE, state)
        store(cell, _VARIANCE, variance)
        store(cell, _MOVE, move)

    return compile_apart(call, ARRAY + ARRAY + NUMBER, step)


@inline
def euler_move(variance: Lanes, normal: Lanes, rho: float) -> Lanes:
    """The move of an Euler step whose integrated `variance` is frozen at its start."""
    return fma(sqrt(variance), rho * normal, -0.5 * rho * rho * variance)


@inline
def quadratic_move(linear: Lanes, quadratic: Lanes, normal: Lanes) -> Lanes:
    """a z + b z^2, less the logarithm of the mean of its exponential.

    The cap on b keeps the spot's variance finite when a step is far too long.
    """
    quadratic = minimum(quadratic, 0.2)
    room = 1.0 - 2.0 * quadratic
    return fma(quadratic, normal, linear) * normal + 0.5 * (log(room) - linear * linear / room)


@inner
def _walk(
    model: Diffusion, problem: int, scenario: int, x: np.ndarray, cell: np.ndarray, terms: Terms
) -> None:
    """Run the variance; leave each interval's move in `forwards`, its own variance in `loadings`.

    A pair of steps that straddles two intervals shares its variance, and moves in the first.
    """
    parameters, durations = model.parameters[problem, scenario], model.durations[problem, scenario]
    counts, stride = model.counts[problem], model.strides[scenario]
    own_share = maximum(1.0 - parameters[RHO] * parameters[RHO], 0.0)
    store(cell, _STATE, parameters[INITIAL])
    step, whole, intervals = 0, 0.0, len(counts)
    for interval in range(intervals):
        variance, move = splat(0.0), splat(0.0)
        dt = durations[interval] / counts[interval]
        for left in range(counts[interval] - 1, -1, -1):
            if step % stride == 0 or not model.shocks:
                whole, normal = dt, load(x, intervals + step) if model.shocks else splat(0.0)
                if stride == 2 and step + 1 < model.shocks:
                    whole += dt if left else durations[interval + 1] / counts[interval + 1]
                    share, second = dt / (whole + 1e-300), load(x, intervals + step + 1)
                    normal = fma(normal, math.sqrt(share), math.sqrt(1.0 - share) * second)
                store(cell, _NORMAL, normal)
                call_address(model.step, (cell, parameters, whole))
                move += load(cell, _MOVE)
            variance = fma(load(cell, _VARIANCE), dt / (whole + 1e-300), variance)
            step += 1
        store(terms.forwards, interval, move)
        store(terms.loadings, interval, own_share * variance)


@inner
def _add_jumps(
    parameters: np.ndarray, durations: np.ndarray, counts: np.ndarray, terms: Terms
) -> None:
    """Add the jumps to what `_walk` left. Their sizes are part of each interval's own noise."""
    growth, vol = mean_growth(parameters[JUMP_MEAN], parameters[JUMP_VOL]), parameters[JUMP_VOL]
    compensator = parameters[INTENSITY] * math.expm1(growth)
    for k in range(len(durations)):
        move = fma(load(counts, k), growth, -compensator * durations[k])
        store(terms.forwards, k, load(terms.forwards, k) + move)
        store(terms.loadings, k, fma(load(counts, k), vol * vol, load(terms.loadings, k)))


@inner
def _condition(
    model: Diffusion, problem: int, x: np.ndarray, terms: Terms, kept: np.ndarray
) -> None:
    """Turn what `_walk` left into loadings, and into the exponents and growths in `kept`.

    An adaptive direction depends on the variance path alone, which the spot's own noise is
    independent of. So the noise's part along it can be taken out and pre-integrated, path by path.
    """
    direction = model.direction[problem]
    intervals, square, along = len(direction), splat(1e-300), splat(0.0)
    for k in range(intervals):
        volatility = sqrt(load(terms.loadings, k))
        store(terms.loadings, k, volatility)
        part = direction[k] * volatility
        square, along = fma(part, part, square), fma(part, load(x, k), along)
    scale = 1.0 / sqrt(square) if model.adaptive else splat(1.0)
    along = along * scale if model.adaptive else splat(0.0)
    total, loading = splat(0.0), splat(0.0)
    for k in range(intervals):
        volatility = load(terms.loadings, k)
        part = direction[k] * (volatility * scale if model.adaptive else scale)
        loading = fma(volatility, part, loading)
        total += fma(volatility, fma(volatility, -0.5, load(x, k)), load(terms.forwards, k))
        exponent = fma(loading, -along, total)
        store(terms.loadings, k, loading)
        store(kept, k, exponent)
        store(kept, intervals + k, exp(fma(loading, 0.5 * loading, exponent)))


@inner
def lay_terms(
    model: Diffusion, problem: int, scenario: int, x: np.ndarray, terms: Terms, scratch: np.ndarray
) -> None:
    """Fill `terms` with a scenario's conditional forwards and loadings. Scenarios come in order."""
    forwards, jumping = model.forwards[problem, scenario], model.jumps.expected.size > 0
    intervals = len(forwards)
    counts = scratch[EXPONENTS + 2 * intervals :]
    if jumping and scenario == 0:
        count_jumps(model.jumps, problem, x[intervals + model.shocks :], counts)
    if scenario == 0 or model.novel[scenario]:
        _walk(model, problem, scenario, x, scratch, terms)
        ratio = splat(1.0)
        if jumping:
            parameters = model.parameters[problem, scenario]
            durations = model.durations[problem, scenario]
            _add_jumps(parameters, durations, counts, terms)
            expected = model.jumps.expected[problem]
            ratio = likelihood(expected, parameters[INTENSITY], durations, counts)
        store(scratch, LIKELIHOOD, ratio)
        _condition(model, problem, x, terms, scratch[EXPONENTS:])
    sort_sides(forwards, terms.members)
    for k in range(intervals):
        store(terms.forwards, k, forwards[k] * load(scratch, EXPONENTS + intervals + k))
