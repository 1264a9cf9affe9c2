"""Set `method="auto"` up for Gaussian terms, from the model alone: direction, order and widths.

Let t_j be the terms' means given z, taken where their sum meets the level.

- z points along sum_j t_j grad X_j. The conditional payoff is then flat to first order in the other
  variables, however far away the level is.
- To second order it moves with sum_j t_j X_j^2, whose eigenvectors order the leading variables.

`docs/method.md` derives both.
"""

import math
from typing import NamedTuple, cast

import numpy as np

from fastcas.kernels.algebra import add_multiple, dot, eigen
from fastcas.kernels.controls import SCRATCH_ROWS, choose_tilts, control_means
from fastcas.kernels.frame import COSINE, FIRST, MIDDLE, SINE, Frame, bridge_turns, orient
from fastcas.kernels.gaussian import Conditioning, Market, add_gradient, exponents, load_onto_terms
from fastcas.kernels.steepness import steepness
from fastcas.simd.jit import inner, on_lanes, worker
from fastcas.simd.lanes import LANE_NUMBERS, WIDTH, fma, load, maximum, minimum, splat, store, where

# The widest variable is sampled this much wider. What the controls leave grows like a power of it,
# and the weight then takes the integrand to zero at the faces of the cube, as Sobol' points need.
_WIDENING = 0.6
# Past this variance left in a term, or this strain, a mixture is looked for. Past this steepness
# the conditional value may hold a ledge that few points fall on.
HEAVY, STRAINED, SHEER = 1.0, 0.3, 8.0
_HELD = cast(bool, np.False_)  # As a literal, Numba would compile a second `_aim` for it.


class Brief(NamedTuple):
    """What the set-up is told of each problem."""

    levels: np.ndarray  # (problems, 1 or 3): the one to aim at, between the least and the greatest
    sizes: np.ndarray  # (problems,): about the most that a path pays
    absolute: np.ndarray  # (problems, outputs): the errors that are allowed
    relative: np.ndarray  # (problems, 1)
    aimed: bool  # if not, `Conditioning.loadings` holds the direction on entry


class Survey(NamedTuple):
    """What it finds out."""

    left_over: np.ndarray  # (problems,): the largest variance that z leaves in a term
    # How much of a leading variable's Gaussian decay the payoff's growth cancels, at the furthest
    # level. At 1 the mass has left the origin.
    strain: np.ndarray
    steepness: np.ndarray  # see `kernels.steepness`
    widths: np.ndarray  # (problems, leading): the standard deviations to sample with


@inner
def _normalise(vector: np.ndarray) -> float:
    """Scale a vector to unit length, unless it is zero, and return its length."""
    length = dot(vector, vector) ** 0.5
    if length > 0.0:
        for i in range(len(vector)):
            vector[i] /= length
    return length


@inner
def _shares(
    forwards: np.ndarray, loadings: np.ndarray, level: float, z: float, out: np.ndarray
) -> float:
    """Set `out` to each term's signed share of its side at z; return the sides' log ratio."""
    positive, negative = maximum(-level, 1e-300), maximum(level, 1e-300)
    for j in range(len(forwards)):
        out[j] = forwards[j] * math.exp(minimum(loadings[j] * (z - 0.5 * loadings[j]), 600.0))
        positive += maximum(out[j], 0.0)
        negative -= minimum(out[j], 0.0)
    for j in range(len(forwards)):
        out[j] /= positive if out[j] > 0.0 else negative
    return math.log(positive) - math.log(negative)


@inner
def _aim(
    market: Market,
    problem: int,
    level: float,
    free: bool,
    direction: np.ndarray,
    vectors: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> float:
    """Find the crossing, turning `direction` to the gradient there if it is `free`.

    If the level cannot be reached, settle for the gradient at z = 0.
    """
    loadings, shares, gradient = vectors
    forwards = market.forwards[problem]
    z, giving_up = 0.0, 40
    load_onto_terms(market, problem, direction, loadings)
    for iteration in range(giving_up + 2):
        if iteration >= giving_up:
            z = 0.0
        gap = _shares(forwards, loadings, level, z, shares)
        turned = 0.0
        if free:
            for i in range(len(gradient)):
                gradient[i] = 0.0
            add_gradient(market, problem, shares, gradient)
            if _normalise(gradient) < 1e-12:  # The terms' moves cancel: any direction will do.
                for i in range(len(gradient)):
                    gradient[i] = 0.0 if i else 1.0
            turned = 1.0 - dot(gradient, direction)
            # Averaging with the last direction damps the swing that large loadings cause.
            add_multiple(direction, 1e6 if iteration == giving_up else 2.0, gradient)
            _normalise(direction)
            load_onto_terms(market, problem, direction, loadings)
            gap = _shares(forwards, loadings, level, z, shares)
        slope = dot(shares, loadings)
        step = minimum(maximum(-gap / slope, -8.0), 8.0) if slope else 0.0
        moved = minimum(maximum(z + step, -37.0), 37.0) - z
        if iteration > giving_up or (abs(moved) < 1e-2 and turned < 1e-5):
            break
        z += moved
    return z


@inner
def _lay_bridge(
    market: Market, frame: Frame, problem: int, direction: np.ndarray, elapsed: np.ndarray
) -> None:
    """Set the bridge's turns, and the mirror that takes its first coordinate to `direction`."""
    scales, factors = market.scales[problem], market.factors[problem]
    elapsed[0] = 0.0
    for i in range(len(direction)):
        step = i % len(scales)
        # A factor that varies carries its own scale, which its first asset stands in for.
        rate = dot(factors[step, 0], factors[step, 0]) if len(factors) > 1 else 1.0
        elapsed[i + 1] = elapsed[i] + scales[step] * scales[step] * rate
    mirror, turns = frame.mirror[problem], frame.turns[problem]
    bridge_turns(elapsed, frame.splits, turns)
    for i in range(len(direction)):
        mirror[i] = direction[i]
    for i in range(len(turns) - 1, -1, -1):
        left, right = frame.splits[i, FIRST], frame.splits[i, MIDDLE]
        a, b, cosine, sine = mirror[left], mirror[right], turns[i, COSINE], turns[i, SINE]
        mirror[left], mirror[right] = cosine * a + sine * b, sine * a - cosine * b
    mirror[0] += math.copysign(1.0, mirror[0])
    _normalise(mirror)


@worker
def design_batch(
    market: Market,
    brief: Brief,
    frame: Frame,
    conditioning: Conditioning,
    survey: Survey,
) -> None:
    """Fill in `conditioning` and `survey`.

    A frame with a mirror is filled in too. One without is a given rotation, and is kept.
    """
    terms, increments = market.forwards.shape[1], len(frame.slots)
    free, leading, count = frame.mirror.shape[1] > 0, survey.widths.shape[1], brief.levels.shape[1]
    direction, gradient = np.empty(increments), np.empty(increments)
    elapsed, shares, overlaps = np.empty(increments + 1), np.empty(terms), np.empty(terms)
    history = np.empty((market.factors.shape[2], market.scales.shape[1]))
    rows = np.empty((SCRATCH_ROWS, terms // WIDTH + 1, WIDTH))
    flat = rows.reshape(SCRATCH_ROWS, rows.shape[1] * WIDTH)
    y, x = np.empty((increments, WIDTH)), np.empty((increments, WIDTH))
    spare, residuals = np.empty((increments, WIDTH)), np.empty((terms, WIDTH))
    curvature, axes = np.empty((leading, leading)), np.empty((leading, leading))
    # Lane i carries a unit of leading variable i through to the exponents.
    for i in range(increments):
        store(y, i, where(abs(load(LANE_NUMBERS, 0) - i) < 0.5, 1.0, 0.0))
    for problem in range(len(brief.levels)):
        loadings, head = conditioning.loadings[problem], frame.head[problem]
        for i in range(increments):
            direction[i] = 0.0 if brief.aimed else loadings[i]
        vectors, levels = (loadings, shares, gradient), brief.levels[problem]
        z = _aim(market, problem, levels[count // 2], brief.aimed, direction, vectors)
        choose_tilts(market.forwards[problem], loadings, z, conditioning.tilts[problem])
        control_means(market, conditioning, problem, history, (rows, flat))
        largest, left_over = 0.0, 0.0
        for j in range(terms):
            if market.forwards[problem, j]:
                largest = maximum(largest, abs(loadings[j]))
                left_over = maximum(left_over, 2.0 * conditioning.convexity[problem, j])
        if free:
            _lay_bridge(market, frame, problem, direction, elapsed)
            for i in range(leading + 1):
                for k in range(leading):
                    head[i, k] = 1.0 if i == k + 1 else 0.0
        orient(frame, problem, y, spare, x)
        exponents(market, problem, x, residuals)
        # The crossing falls by y' curvature y / 2.
        slope, bends = dot(shares, loadings), survey.widths[problem]
        slope = math.copysign(maximum(abs(slope), 1e-3 * largest + 1e-100), slope)
        for i in range(leading):
            total = splat(0.0)
            for j in range(terms):
                total = fma(load(residuals, j), shares[j] * residuals[j, i], total)
            store(spare, 0, total / slope)
            for k in range(leading):
                curvature[i, k] = spare[0, k]
            bends[i] = spare[0, i]
        if free and leading:
            eigen(curvature, bends, axes)
            for i in range(leading):
                for k in range(leading):
                    head[i + 1, k] = axes[k, i]
        strain, steepest = 0.0, 0.0
        # This many standard deviations out, the mass falls below the error that is allowed.
        share = np.inf
        for output in range(brief.absolute.shape[1]):
            share = minimum(share, brief.absolute[problem, output] / brief.sizes[problem])
        share = maximum(share, brief.relative[problem, 0])
        reach = (-2.0 * math.log(minimum(maximum(share, 1e-11), 1e-4))) ** 0.5 - 0.3
        scratch = (shares, overlaps, gradient)
        for k in range(count):
            if count > 1:
                z = _aim(market, problem, levels[k], _HELD, direction, vectors)
            for i in range(leading):
                strain = maximum(strain, z * bends[i])
            bound = steepness(market, conditioning, problem, levels[k], z, reach, scratch)
            steepest = maximum(steepest, bound)
        survey.left_over[problem], survey.strain[problem] = left_over, strain
        survey.steepness[problem] = steepest
        _normalise(bends)
        whole, bells = 1e-300, conditioning.bells[problem]
        for i in range(leading):
            whole += abs(bends[i])
        for i in range(leading):
            if i < len(bells):
                bells[i] = abs(bends[i]) / whole
            bends[i] = 1.0 + _WIDENING * abs(bends[i])


@on_lanes
def design(
    market: Market, brief: Brief, frame: Frame, conditioning: Conditioning, survey: Survey
) -> None:
    """`design_batch`, for Python to call."""
    design_batch(market, brief, frame, conditioning, survey)
