"""The estimator loop: replicates in, a value with an error out, refined until it is good enough."""

from typing import NamedTuple

import numpy as np

from fastcas.estimation.integrand import USUAL_FIRST_N, Integrand
from fastcas.estimation.outcome import Outcome, names
from fastcas.estimation.result import student
from fastcas.estimation.settings import CONFIDENCE, DEFAULT_N, USUAL_REPLICATES, Goal, Settings
from fastcas.inputs.batch import groups
from fastcas.kernels.statistics import BELIEVABLE_GAIN, summarise
from fastcas.paths.launcher import EARLIER, LATER

_LEAST_N = 32


class _Level(NamedTuple):
    """What n points give: (rows, outputs), after the replicates."""

    replicates: np.ndarray
    value: np.ndarray
    stderr: np.ndarray
    earlier_stderr: np.ndarray  # from the first half of the points
    bias: np.ndarray
    bias_stderr: np.ndarray | None  # None without a time grid


def _measure(integrand: Integrand, rows: np.ndarray, halves: np.ndarray, n: int) -> _Level:
    """Turn the sums over each half of n points into a value and its errors."""
    count, outputs = halves.shape[1], integrand.outputs
    earlier = halves[..., EARLIER]
    # All the points' replicates, and then the first half's, are finished in one call.
    means = np.concatenate([(earlier + halves[..., LATER]) / n, earlier / max(n // 2, 1)], axis=1)
    replicates = np.ascontiguousarray(integrand.finish(rows, means, n))
    shape = (2 * len(rows), replicates.shape[2])
    mean, error = np.empty(shape), np.empty(shape)
    summarise(replicates.reshape(-1, count, shape[1]), mean, error)
    value, stderr, before = mean[::2, :outputs], error[::2, :outputs], error[1::2, :outputs]
    integrand.widen(rows, value, stderr, n * count)
    if shape[1] == outputs:
        bias, bias_stderr = np.zeros(value.shape), None
    else:
        bias, bias_stderr = np.abs(mean[::2, outputs:]), error[::2, outputs:]
    return _Level(replicates[:, :count, :outputs], value, stderr, before, bias, bias_stderr)


def _double(integrand: Integrand, rows: np.ndarray, halves: np.ndarray, n: int) -> np.ndarray:
    """The sums over each half of 2 n points, given those of n."""
    return np.stack([halves.sum(axis=-1), integrand.sums(rows, n, 2 * n).sum(axis=-1)], axis=-1)


@np.errstate(invalid="ignore", over="ignore")
def _refine(
    integrand: Integrand, settings: Settings, goal: Goal, rows: np.ndarray, n: int
) -> Outcome:
    """Estimate some problems from n points on, each with as many as its tolerance needs."""
    halves, outcome, places = integrand.sums(rows, 0, n), None, np.arange(len(rows))
    while True:
        level = _measure(integrand, rows, halves, n)
        if goal.adaptive:
            guarded = np.maximum(level.stderr, level.earlier_stderr / BELIEVABLE_GAIN)
            margin = half_width = student(settings.replicates, CONFIDENCE) * guarded
            if level.bias_stderr is not None:  # The bias may be small by luck too.
                margin = half_width + level.bias + level.bias_stderr
            allowed = goal.allowed(rows, level.value)
            # Written so that a NaN stops the loop, and is refused when it is read.
            missed = margin > allowed
        else:
            missed = np.zeros(level.value.shape, bool)
        sizes, method = np.array([n]).repeat(len(rows)), names(integrand.method, len(rows))
        latest = Outcome(
            level.replicates, level.value, level.stderr, level.bias, ~missed, sizes, method
        )
        if outcome is None:
            outcome = latest
        else:
            outcome.put(places, latest)
        if not np.count_nonzero(missed):
            return outcome
        going = missed.any(axis=1)
        if level.bias_stderr is not None:
            # A finer grid starts afresh, so it is asked for once the bias stands out of its noise.
            coarse = (missed & (level.bias - 2 * level.bias_stderr > 0.5 * allowed)).any(axis=1)
            if coarse.any() and (finer := integrand.finer(rows[coarse])):
                outcome.put(places[coarse], run(finer, settings, goal.take(rows[coarse])))
                going &= ~coarse
            else:
                going &= ~(coarse & (~missed | (half_width < 0.25 * level.bias)).all(axis=1))
        if n >= settings.max_n or not going.any():
            return outcome
        rows, places = rows[going], places[going]
        halves, n = _double(integrand, rows, halves[going], n), 2 * n


def _first_n(wanted: int, settings: Settings) -> int:
    """Where a run to a tolerance starts, if its integrand would start at `wanted`."""
    # More than the usual is a need for so many paths in all, which no setting overrides.
    scarcity = ((USUAL_REPLICATES - 1) // settings.replicates).bit_length()
    needed = wanted << scarcity if wanted > USUAL_FIRST_N else _LEAST_N
    return min(max(settings.n or wanted, needed), settings.max_n)


def run(
    integrand: Integrand,
    settings: Settings,
    goal: Goal | None = None,
    rows: np.ndarray | None = None,
) -> Outcome:
    """Estimate a batch's problems, or some `rows` of them, by default to the settings' goal."""
    goal = goal or Goal.of(settings, len(integrand.first_n), integrand.outputs)
    rows = np.arange(len(integrand.first_n)) if rows is None else rows
    if not goal.adaptive:
        return _refine(
            integrand, settings, goal, rows, min(settings.n or DEFAULT_N, settings.max_n)
        )
    starts, parts = integrand.first_n[rows], []
    for alike in groups(starts):
        n = _first_n(starts.item(alike[0]), settings)
        parts.append((alike, _refine(integrand, settings, goal, rows[alike], n)))
    return Outcome.gather(parts)
