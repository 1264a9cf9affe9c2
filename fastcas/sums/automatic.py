"""`method="auto"` for sums of exponentials of Gaussians. `docs/method.md` gives the mathematics.

It is a series of attempts, the cheapest first. Each takes the problems that the last one left.
"""

from collections.abc import Callable

import numpy as np

from fastcas.estimation import quadrature
from fastcas.estimation.outcome import Outcome, names
from fastcas.estimation.result import student
from fastcas.estimation.settings import CONFIDENCE, USUAL_REPLICATES, Goal, Settings
from fastcas.kernels.opening import MOST_N, Trial, Tried, opening
from fastcas.paths import point_sets, scramblings
from fastcas.rotation.subspace import Rotation
from fastcas.simd.threads import launch
from fastcas.sums.plan import Plan, aims, layout_of
from fastcas.sums.problem import ExponentialSums

_LONGEST_OPENING = 1e6  # Operations on a path. An opening is one launch, which Ctrl-C waits for.
# So few points gain nothing from ordering more variables, or from bells along a path.
_OPENING_LEADING = 6
_PILOT, _PILOT_FOR_BELLS = 32, 128

# attempt(sums, settings, goal, rotation) -> an outcome, whose `n` is 0 where it did not succeed.
_Attempt = Callable[[ExponentialSums, Settings, Goal, Rotation | None], Outcome]


def _opening(
    sums: ExponentialSums, settings: Settings, goal: Goal, rotation: Rotation | None
) -> Outcome:
    """The fewest paths that could meet a tolerance."""
    steps, problems, shape = sums.market.scales.shape[1], sums.problems, goal.absolute.shape
    layout = layout_of(sums.increments, steps, _OPENING_LEADING if steps > 1 else None)
    trial = Trial(
        aims=aims(sums),
        sizes=sums.sizes,
        absolute=goal.absolute,
        relative=goal.relative,
        student=student(settings.replicates, CONFIDENCE),
        matrices=scramblings.matrices(sums.increments - 1),
        key=point_sets.key(settings.seed, point_sets.MAIN),
        pilot_key=point_sets.key(settings.seed, point_sets.CONTROLS),
        pilot=_PILOT_FOR_BELLS if layout.bells else _PILOT,
        scratch=sums.scratch_rows(),
        layout=layout,
    )
    replicates = np.empty((problems, settings.replicates, sums.outputs))
    tried = Tried(replicates, np.empty(shape), np.empty(shape), np.empty(problems, int))
    cost = (problems - 1) * 400 * sums.path_cost()
    launch(opening, cost, sums.market, sums.levels, sums.wanted, trial, tried)
    bias, method = np.zeros(shape), names("preint-auto", problems)
    return Outcome(replicates, tried.value, tried.stderr, bias, bias == 0, tried.n, method)


def _first_rules(
    sums: ExponentialSums, settings: Settings, goal: Goal, rotation: Rotation | None
) -> Outcome:
    """The Gauss-Hermite rules that cost no more than an opening."""
    return Plan(sums, goal, rotation).by_quadrature(settings, stages=2)


def _rules(
    sums: ExponentialSums, settings: Settings, goal: Goal, rotation: Rotation | None
) -> Outcome:
    return Plan(sums, goal, rotation).by_quadrature(settings)


def _monotone_rules(
    sums: ExponentialSums, settings: Settings, goal: Goal, rotation: Rotation | None
) -> Outcome:
    """Where two crossings merge the conditional value has a kink.

    A direction that scales the terms opposite the level together, and holds the others, has none.
    """
    side = np.copysign(1.0, np.median(sums.levels.values, axis=1, keepdims=True))
    inverse = np.linalg.pinv(sums.factor(), rcond=1e-7)
    directions = np.einsum("pvt,pt->pv", inverse, sums.market.forwards * side > 0)
    directions[~directions.any(axis=1)] = 1.0
    directions /= np.hypot.reduce(directions, axis=1, keepdims=True)
    return Plan(sums, goal, directions=directions).by_quadrature(settings)


def _sampling(
    sums: ExponentialSums, settings: Settings, goal: Goal, rotation: Rotation | None
) -> Outcome:
    return Plan(sums, goal, rotation).by_sampling(settings, np.arange(sums.problems))


def _attempts(
    sums: ExponentialSums, settings: Settings, goal: Goal, rotation: Rotation | None
) -> list[_Attempt]:
    if settings.sampler is not None:
        return [_sampling]
    left = sums.increments - 1
    opens = (
        goal.adaptive
        and not (settings.n or rotation or sums.thorough)
        and USUAL_REPLICATES <= settings.replicates <= 4 * USUAL_REPLICATES
        and settings.max_n >= MOST_N
        and sums.path_cost() < _LONGEST_OPENING
    )
    if left > quadrature.MOST_VARIABLES:
        return [_opening, _sampling] if opens else [_sampling]
    rest: list[_Attempt] = [_rules, _sampling] if rotation else [_rules, _monotone_rules, _sampling]
    return [_first_rules, _opening, *rest] if opens and left == quadrature.MOST_VARIABLES else rest


def estimate(
    sums: ExponentialSums, settings: Settings, goal: Goal, rotation: Rotation | None
) -> Outcome:
    """Estimate a batch: exactly, by quadrature, or by sampling, as the variables left allow."""
    if sums.increments == 1:
        return Outcome.known(sums.along_only_variable(), settings)
    first, *others = _attempts(sums, settings, goal, rotation)
    outcome = first(sums, settings, goal, rotation)
    for attempt in others:
        if np.count_nonzero(outcome.n) == sums.problems:
            break
        rows = np.flatnonzero(outcome.n == 0)
        outcome.put(rows, attempt(sums.take(rows), settings, goal.take(rows), rotation))
    return outcome
