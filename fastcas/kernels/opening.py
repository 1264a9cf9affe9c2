"""The opening of a run to a tolerance: set a problem up, and try the fewest paths that could do.

Most contracts end here, after some tens of microseconds. So each task takes one problem through
its design, its pilot and its first points, with no return to Python. Whatever is not smooth, or
is not done by MOST_N points, is left to the estimator loop.
"""

from typing import Any, NamedTuple, cast

import numpy as np
from numba import prange
from numba.extending import overload

from fastcas.kernels.conditional import Levels, Sensitivities
from fastcas.kernels.design import HEAVY, SHEER, STRAINED, Brief, Survey, design_batch
from fastcas.kernels.frame import Frame
from fastcas.kernels.gaussian import (
    LINEAR,
    PRODUCTS,
    Conditioning,
    GaussianPayoffs,
    GaussianSensitivities,
    Market,
    Rolls,
)
from fastcas.kernels.points import Points, draw
from fastcas.kernels.statistics import BELIEVABLE_GAIN, fit_slopes, mean_and_error
from fastcas.kernels.sweep import Job, Model, sweep_tasks
from fastcas.simd.jit import WORKER_FLAGS, inner, parallel_on_lanes, worker
from fastcas.simd.lanes import WIDTH, maximum, minimum
from fastcas.simd.threads import bind, call, left_undone, new_cursor, next_task

# The points in each replicate that are tried in turn, and the greatest steepness for each.
_SIZES, _STEEPEST = (4, 16, 32), (1.5, 4.0, SHEER)
MOST_N = _SIZES[-1]
_FIRST_STEP = np.int64(0)  # As a literal, Numba would compile a second copy of `draw` for it.
_AIMED = cast(bool, np.True_)


class Layout(NamedTuple):
    """What follows from the shape of a batch alone."""

    leading: int  # variables that are ordered by curvature, and widened
    bells: int  # `leading`, or 0 for none
    slots: np.ndarray  # see `Frame`
    splits: np.ndarray
    noise: np.ndarray  # of each control, and of the weight; see `fit_slopes`
    order: np.ndarray


class Trial(NamedTuple):
    """What is asked of a batch, and the sizes of its arrays."""

    aims: np.ndarray  # see `Brief`
    sizes: np.ndarray  # (problems,): about the most that a path pays
    absolute: np.ndarray  # (problems, outputs): the errors that are allowed
    relative: np.ndarray  # (problems, 1)
    student: float  # standard errors in the half-width that must meet them
    matrices: np.ndarray  # see `Points`
    key: int
    pilot_key: int
    pilot: int  # paths
    layout: Layout
    scratch: int  # see `Job`


class Tried(NamedTuple):
    """The results of the problems that met their tolerances."""

    replicates: np.ndarray  # (problems, replicates, outputs)
    value: np.ndarray  # (problems, outputs)
    stderr: np.ndarray
    n: np.ndarray  # (problems,): 0 where the rest is not filled in


def _model_of(
    market: Market, conditioning: Conditioning, levels: Levels, wanted: Sensitivities | None, i: int
) -> Model:
    """The model of problem `i` alone, given its own market and conditioning."""
    raise TypeError("_model_of runs only inside a kernel")


@worker
def _level_of(levels: Levels, i: int) -> Levels:
    own = slice(i, i + 1)
    return Levels(
        levels.values[own], levels.below[own], levels.scales[own], levels.payout, levels.smooth
    )


@overload(_model_of, jit_options=WORKER_FLAGS, strict=False)
def _choose_model(market: Any, conditioning: Any, levels: Any, wanted: Any, i: Any) -> Any:
    def payoffs(market: Any, conditioning: Any, levels: Any, wanted: Any, i: Any) -> Model:
        return GaussianPayoffs(market, conditioning, _level_of(levels, i))

    def sensitivities(market: Any, conditioning: Any, levels: Any, wanted: Any, i: Any) -> Model:
        today, weights = wanted.today[i : i + 1], wanted.weights[i : i + 1]
        own = Sensitivities(today, wanted.starts, wanted.entries, weights, wanted.outputs)
        return GaussianSensitivities(market, conditioning, _level_of(levels, i), own)

    return sensitivities if hasattr(wanted, "fields") else payoffs


@worker
def _drawn(trial: Trial, key: int, replicates: int, n: int) -> np.ndarray:
    """The first n points of each replicate as `Points.nodes`, for every problem to share."""
    dim, span = len(trial.layout.slots) - 1, minimum(n, WIDTH)
    packed = WIDTH // span
    nodes = np.empty(((replicates + packed - 1) // packed, n // span, dim + 1, WIDTH))
    digits, net = np.empty((dim, WIDTH)), Points(trial.matrices, key, nodes[:0])
    for pack in range(nodes.shape[0]):
        for block in range(nodes.shape[1]):
            draw(net, pack * packed, span, block, _FIRST_STEP, digits, nodes[pack, block])
    return nodes


@inner
def _settle(
    trial: Trial,
    i: int,
    n: int,
    sums: np.ndarray,
    slopes: np.ndarray,
    earlier: np.ndarray,
    tried: Tried,
) -> tuple[bool, bool]:
    """Take the controls off `sums` (replicates, columns, halves), and judge as the loop does.

    Returns whether the tolerance is met, and whether it is beyond the opening's reach.
    """
    (controls, outputs), met, hopeless = slopes.shape, True, False
    for output in range(outputs):
        for r in range(len(sums)):
            # The last control is the weight, whose mean is 1.
            first, second = sums[r, output, 0], sums[r, output, 1]
            for c in range(controls):
                mean = 0.5 * n if c == controls - 1 else 0.0
                first -= slopes[c, output] * (sums[r, outputs + c, 0] - mean)
                second -= slopes[c, output] * (sums[r, outputs + c, 1] - mean)
            tried.replicates[i, r, output], earlier[r, output] = (
                (first + second) / n,
                2.0 * first / n,
            )
        value, stderr = mean_and_error(tried.replicates[i], output)
        guarded = maximum(stderr, mean_and_error(earlier, output)[1] / BELIEVABLE_GAIN)
        allowed = maximum(trial.absolute[i, output], trial.relative[i, 0] * abs(value))
        met &= trial.student * guarded <= allowed
        # Not even an error that fell as the square of n would do.
        hopeless |= trial.student * stderr * n * n > allowed * MOST_N * MOST_N
        tried.value[i, output], tried.stderr[i, output] = value, stderr
    return met, hopeless


@worker
def _opening_tasks(
    cursor: np.ndarray,
    market: Market,
    levels: Levels,
    wanted: Sensitivities | None,
    trial: Trial,
    tried: Tried,
) -> None:
    """Try one problem to a task."""
    (problems, replicates, outputs), layout = tried.replicates.shape, trial.layout
    terms, size, leading = market.forwards.shape[1], len(layout.slots), layout.leading
    dim, columns, blocks = size - 1, outputs + len(layout.noise), trial.pilot // WIDTH
    conditioning = Conditioning(
        np.empty((1, terms)),
        np.empty((1, terms)),
        np.empty((1, LINEAR, terms)),
        np.empty((1, LINEAR + PRODUCTS)),
        np.empty((1, layout.bells)),
    )
    facts, drifts, only = np.empty((3, 1)), np.empty((1, 1, leading)), new_cursor()[:1]
    survey = Survey(facts[0], facts[1], facts[2], np.empty((1, leading)))
    head, mirror = np.empty((1, leading + 1, leading)), np.empty((1, size))
    turns, monomials = np.empty((1, len(layout.splits), 2)), layout.splits[:0]
    frame = Frame(
        drifts, survey.widths, head, mirror, layout.slots, layout.splits, turns, monomials
    )
    for k in range(leading):
        drifts[0, 0, k] = 0.0
    samples, sums = np.empty((1, 1, columns, trial.pilot)), np.empty((1, replicates, columns, 2))
    slopes, earlier = np.empty((len(layout.noise), outputs)), np.empty((replicates, outputs))
    overlaps = np.empty((len(layout.noise), columns))
    pilot = _drawn(trial, trial.pilot_key, len(only), trial.pilot)
    few = some = most = pilot[:0]
    while True:
        i = next_task(cursor)
        if i >= problems:
            break
        one = slice(i, i + 1)
        rolls = Rolls(market.rolls.runs, market.rolls.carried[one], market.rolls.shared[one])
        own = Market(market.forwards[one], market.scales[one], market.factors[one], rolls)
        brief = Brief(
            trial.aims[one],
            trial.sizes[one],
            trial.absolute[one],
            trial.relative[one],
            _AIMED,
        )
        design_batch(own, brief, frame, conditioning, survey)
        tried.n[i] = 0
        if (
            survey.left_over[0] > HEAVY
            or survey.strain[0] > STRAINED
            or not survey.steepness[0] <= SHEER
        ):
            continue
        model = _model_of(own, conditioning, levels, wanted, i)
        job = Job(only, 0, blocks, 1, WIDTH, 1, 0.0, dim, terms, trial.scratch, 1, (0, 1))
        sweep_tasks(new_cursor(), job, Points(trial.matrices, 0, pilot), frame, model, samples)
        fit_slopes(
            samples.reshape(columns * blocks, WIDTH), layout.order, layout.noise, overlaps, slopes
        )
        for stage in range(len(_SIZES)):
            n, nodes = _SIZES[stage], (few, some, most)[stage]
            if survey.steepness[0] > _STEEPEST[stage]:
                continue
            if not nodes.size:
                nodes = _drawn(trial, trial.key, replicates, n)
                few, some, most = (
                    nodes if stage == 0 else few,
                    nodes if stage == 1 else some,
                    nodes if stage == 2 else most,
                )
            span = minimum(n, WIDTH)
            job = Job(
                only, 0, n // span, 1, span, n // 2, 0.0, dim, terms, trial.scratch, 1, (0, 1)
            )
            sweep_tasks(new_cursor(), job, Points(trial.matrices, 0, nodes), frame, model, sums)
            met, hopeless = _settle(trial, i, n, sums[0], slopes, earlier, tried)
            if met or hopeless:
                tried.n[i] = n * met
                break


@parallel_on_lanes
def opening(
    threads: int,
    market: Market,
    levels: Levels,
    wanted: Sensitivities | None,
    trial: Trial,
    tried: Tried,
) -> None:
    """Run `_opening_tasks` on every thread."""
    cursor = new_cursor()
    task, data = bind(_opening_tasks, (cursor, market, levels, wanted, trial, tried))
    if threads > 1:
        for _ in prange(threads):
            call(task, data)
    if left_undone(threads, cursor):
        _opening_tasks(cursor, market, levels, wanted, trial, tried)
