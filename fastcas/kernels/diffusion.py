"""Time-stepped paths of one asset under stochastic volatility.

Given the variance path, log-spot is Gaussian. So the increments are one normal for each *interval*
between the times that matter, then one for each step of the variance. A model enters as the
address of its compiled step, so one kernel serves every model and scheme.

Several *scenarios* (a coarser grid, a bumped parameter) run on each block of increments.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, register_jitable

from fastcas.kernels.conditional import Levels, payoffs, total_forward
from fastcas.kernels.sweep import Work, evaluates
from fastcas.kernels.terms import Terms, prepare, sort_sides
from fastcas.simd.jit import INNER_FLAGS, cached, inline, inner
from fastcas.simd.lanes import WIDTH, Lanes, fma, load, maximum, minimum, splat, sqrt, store
from fastcas.simd.special import exp, log

# step(state, normal, dt, rho, parameters) -> (next state, integrated variance, move). `move` is
# the part of the log-return that the step's normal drives, and exp(move) has mean 1.
Moved = tuple[Lanes, Lanes, Lanes]
Step = Callable[[Lanes, Lanes, float, float, np.ndarray], Moved]

# Rows of the cell through which a step is called.
_STATE, _NORMAL, _VARIANCE, _MOVE = range(4)
CELL_ROWS = 4
_INITIAL, _RHO, _OWN = range(3)  # Columns of `Diffusion.parameters`.


class Diffusion(NamedTuple):
    """Columns: for each scenario a payoff at each level; then each scenario's forward."""

    step: int  # from `compile_step`
    parameters: np.ndarray  # (scenarios, 2 + k): initial state, rho, then the model's own
    durations: np.ndarray  # (scenarios, steps)
    strides: np.ndarray  # (scenarios,): 2 to take the steps in pairs, else 1
    ends: np.ndarray  # (intervals,): the number of steps up to each interval's end
    forwards: np.ndarray  # (scenarios, intervals): the mean of the term at each end, signed
    direction: np.ndarray  # (intervals,): the pre-integrated direction, or see `adaptive`
    adaptive: bool  # scale `direction` on each path by the intervals' volatilities
    levels: Levels  # with a row for each scenario


class CompiledStep(Protocol):
    """A step as a C function."""

    address: int


def compile_step(step: Step) -> CompiledStep:
    """Compile a model's step to a C function. Keep the result for as long as its `address`."""
    register_jitable(**INNER_FLAGS)(step)

    def call(cell_pointer: Any, parameters_pointer: Any, count: int, dt: float) -> None:
        cell = numba.carray(cell_pointer, (CELL_ROWS, WIDTH))
        parameters = numba.carray(parameters_pointer, count)
        state, normal = load(cell, _STATE), load(cell, _NORMAL)
        state, variance, move = step(state, normal, dt, parameters[_RHO], parameters[_OWN:])
        store(cell, _STATE, state)
        store(cell, _VARIANCE, variance)
        store(cell, _MOVE, move)

    pointer = types.CPointer(types.float64)
    signature = types.void(pointer, pointer, types.int64, types.float64)
    if not step.__module__.startswith("fastcas."):  # The cache would miss an edit to it.
        return numba.cfunc(signature, error_model="numpy")(call)
    call.__qualname__ = step.__qualname__
    return cached(numba.cfunc, call, sig=signature, error_model="numpy")


@intrinsic
def _call_step(_: Any, address: Any, cell: Any, parameters: Any, dt: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> None:
        rows = context.make_array(cell)(context, builder, values[1])
        row = context.make_array(parameters)(context, builder, values[2])
        arguments = [rows.data, row.data, row.nitems, values[3]]
        kind = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), arguments)

    return types.none(address, cell, parameters, dt), lower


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
def _walk(model: Diffusion, scenario: int, x: np.ndarray, cell: np.ndarray, terms: Terms) -> None:
    """Run the variance; leave each interval's move in `forwards`, its own noise in `loadings`."""
    parameters, durations = model.parameters[scenario], model.durations[scenario]
    stride, intervals = model.strides[scenario], len(model.ends)
    own_share = maximum(1.0 - parameters[_RHO] * parameters[_RHO], 0.0) / stride
    store(cell, _STATE, parameters[_INITIAL])
    step = 0
    for interval in range(intervals):
        variance, move = splat(0.0), splat(0.0)
        while step < model.ends[interval]:
            if step % stride == 0:
                normal, dt = load(x, intervals + step), durations[step]
                if stride == 2:
                    normal, dt = (normal + load(x, intervals + step + 1)) * 0.5**0.5, 2.0 * dt
                store(cell, _NORMAL, normal)
                _call_step(model.step, cell, parameters, dt)
                move += load(cell, _MOVE)
            variance += load(cell, _VARIANCE)
            step += 1
        store(terms.forwards, interval, move)
        store(terms.loadings, interval, sqrt(own_share * variance))


@inner
def _condition(model: Diffusion, scenario: int, x: np.ndarray, terms: Terms) -> None:
    """Turn what `_walk` left into conditional forwards and loadings.

    An adaptive direction depends on the variance path alone, which the spot's own noise is
    independent of. So the noise's part along it can be taken out and pre-integrated, path by path.
    """
    direction, forwards = model.direction, model.forwards[scenario]
    scale, along = splat(1.0), splat(0.0)
    if model.adaptive:
        square = splat(1e-300)
        for k in range(len(direction)):
            part = direction[k] * load(terms.loadings, k)
            square, along = fma(part, part, square), fma(part, load(x, k), along)
        scale = 1.0 / sqrt(square)
        along *= scale
    exponent, loading = splat(0.0), splat(0.0)
    for k in range(len(direction)):
        volatility = load(terms.loadings, k)
        part = direction[k] * (volatility * scale if model.adaptive else scale)
        loading = fma(volatility, part, loading)
        exponent += fma(volatility, fma(volatility, -0.5, load(x, k)), load(terms.forwards, k))
        store(terms.loadings, k, loading)
        growth = exp(fma(loading, fma(loading, 0.5, -along), exponent))
        store(terms.forwards, k, forwards[k] * growth)


@evaluates(Diffusion)
def _payoffs(
    model: Diffusion, problem: int, fresh: bool, x: np.ndarray, work: Work, out: np.ndarray
) -> None:
    scenarios, count = model.levels.values.shape
    for scenario in range(scenarios):
        sort_sides(model.forwards[scenario], work.terms.members)
        _walk(model, scenario, x, work.scratch, work.terms)
        _condition(model, scenario, x, work.terms)
        series = prepare(work.terms, model.levels.smooth)
        payoffs(work.terms, series, model.levels, scenario, work.found, out[scenario * count :])
        store(out, scenarios * count + scenario, total_forward(work.terms))
