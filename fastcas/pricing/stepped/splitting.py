"""A price as a Fourier integral, plus a small remainder on paths. `docs/method.md` has the method."""

import dataclasses

import numpy as np

from fastcas.estimation import loop, sources
from fastcas.estimation.outcome import Outcome
from fastcas.estimation.result import student
from fastcas.estimation.settings import CONFIDENCE, Goal
from fastcas.inputs.batch import Batch, groups
from fastcas.kernels.averages import Split, SteppedAverages
from fastcas.kernels.conditional import DIGITAL
from fastcas.kernels.fourier import Inverted
from fastcas.kernels.frame import Frame
from fastcas.models.stochastic import Diffusions
from fastcas.pricing import grids
from fastcas.pricing.grids import MAX_STEPS
from fastcas.pricing.request import Request
from fastcas.pricing.stepped import stencils, sweeps
from fastcas.pricing.stepped.integrals import integrate
from fastcas.pricing.stepped.scenarios import Grid, Marks, check_steps, terms_of, units
from fastcas.pricing.stepped.simulation import simulate
from fastcas.rotation import learning

# The first grid has at least this many steps, and this many a year up to the most.
_LEAST_STEPS, _STEPS_A_YEAR, _MOST_DEFAULT = 24, 8, 512
_FIRST_N = 32
# The remainder is large where the variance is high and the path is bent. So the leading variables
# of each bridge are drawn this much wider, the variance's first this much higher, and a path has
# this many more jumps on average.
_SPOT_WIDTHS, _VARIANCE_WIDTHS = (1.15, 1.35, 1.1, 1.1), (1.3, 1.3, 1.1, 1.1)
_VARIANCE_DRIFT, _MORE_JUMPS = 0.6, 0.7
# The remainder is skewed, so a sample that is too low also spreads too little.
_SKEW_ALLOWANCE = 1.15
_RARE = 1e-3  # A level whose tail has less than this chance needs its paths drawn towards it.
# An integral that is off by more than this share of the average, and misses its tolerance, has failed.
_WORST_INTEGRAL = 1e-5


def _counts(marks: Marks, has_shocks: bool) -> np.ndarray:
    """The first grid's steps up to each mark."""
    if marks.dates and (marks.times.shape[1] == 1 or not has_shocks):
        return np.ones(marks.times.shape, int)
    wanted = (_STEPS_A_YEAR * marks.times[:, -1:]).clip(_LEAST_STEPS, _MOST_DEFAULT)
    # Coarser grids take the steps in fours, or in pairs. Many fixings are paired themselves.
    together = np.where(marks.times.shape[1] < wanted, 2, 1) if marks.dates else 4
    counts = together * grids.steps_to_reach(marks.durations(), wanted / together)
    check_steps(counts)
    return np.asarray(counts)


def _in_stencil_units(goal: Goal, scales: np.ndarray) -> Goal:
    absolute = goal.absolute.reshape(len(scales), -1, scales.shape[1]) / scales[:, None]
    return Goal(absolute.reshape(len(scales), -1), goal.relative, goal.adaptive)


def _as_outputs(mixed: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Lay (rows, any, strikes, stencils) out as outputs, then any grid errors: (rows, any, ...)."""
    by_name = mixed.reshape(*mixed.shape[:3], -1, scales.shape[1]) * scales[:, None, None, None]
    return by_name.swapaxes(2, 3).reshape(*mixed.shape[:2], -1)


def _failed(request: Request[Diffusions], found: Inverted, goal: Goal) -> np.ndarray:
    """Mask of the rows that simulation would serve better. The `goal` is in the stencils' units."""
    errors = found.error[..., : len(request.names)].reshape(request.rows, -1)
    allowed = np.maximum(0.1 * goal.absolute, _WORST_INTEGRAL * found.sizes[:, None])
    return np.asarray(~(errors <= allowed).all(axis=1))


def _simulated(
    request: Request[Diffusions], found: Inverted, goal: Goal, rows: np.ndarray
) -> list[tuple[np.ndarray, Outcome]]:
    """The outcomes of rows whose integrals failed: their laws have near atoms, or vast tails."""
    return [
        (row, simulate(request.take(row), goal.take(row), wary=bool(found.deviations[row].any())))
        for row in rows[:, None]
    ]


def _without_paths(request: Request[Diffusions], grid: Grid, goal: Goal) -> Outcome:
    """With one date, Y decides exercise exactly, and there is no remainder."""
    exact, settings, scales = stencils.on_integrals(request.names, False), request.settings, None
    terms, aim = terms_of(request, grid, exact.scenarios), goal
    if request.names != ("price",):
        scales = units(request, grid)
        aim = _in_stencil_units(goal, scales)
    found, _ = integrate(request, terms, exact.scenarios, exact.mix, aim)
    value, error = (
        (each if scales is None else each * scales[:, None]).reshape(request.rows, -1)
        for each in (found.value, found.error)
    )
    outcome = Outcome.known(value, settings, "transform")
    outcome.stderr = error
    if goal.adaptive:
        allowed = np.maximum(goal.absolute, goal.relative * np.abs(value))
        outcome.converged = student(settings.replicates, CONFIDENCE) * error <= allowed
    if np.count_nonzero(failed := _failed(request, found, aim)):
        for row, simulated in _simulated(request, found, goal, np.flatnonzero(failed)):
            outcome.put(row, simulated)
    return outcome


@dataclasses.dataclass
class _Problems(Batch):
    """Rows whose grids have equal numbers of steps."""

    request: Request[Diffusions]
    marks: Marks
    counts: np.ndarray
    goal: Goal


def _towards_remainder(frame: Frame, own: int, shocks: int) -> Frame:
    """Widen and shift the leading variables of a bridge, which has `own` and `shocks` of them."""
    leading = frame.slots[: sweeps.LEADING_JUMPS + 16]
    of_spot = np.flatnonzero(leading < own)[: len(_SPOT_WIDTHS)]
    of_variance = np.flatnonzero((leading >= own) & (leading < own + shocks))
    of_variance = of_variance[: len(_VARIANCE_WIDTHS)]
    widths = np.ones((len(frame.head), max(of_spot[-1], *of_variance[-1:], 0) + 1))
    drifts = np.zeros(widths.shape)
    widths[:, of_spot] = _SPOT_WIDTHS[: len(of_spot)]
    widths[:, of_variance] = _VARIANCE_WIDTHS[: len(of_variance)]
    drifts[:, of_variance[:1]] = _VARIANCE_DRIFT
    return frame._replace(drifts=drifts[:, None], widths=widths)


class _Remainder:
    """The integrand of some problems: their integrals, plus their sampled remainders."""

    def __init__(self, problems: _Problems) -> None:
        request, marks, models = problems.request, problems.marks, problems.request.models
        self._problems, self._settings = problems, request.settings
        grid, smooth = Grid.of(marks, problems.counts), abs(models.rhos[0]) < 1
        exact = stencils.on_integrals(request.names, not marks.dates)
        sampled = stencils.on_paths(request.names, smooth, models.has_shocks or not marks.dates)
        both = stencils.listed(exact.scenarios.each + sampled.scenarios.each)
        terms, self._scales = terms_of(request, grid, both), units(request, grid)
        aim = _in_stencil_units(problems.goal, self._scales)
        found, shares = integrate(request, terms, both, exact.mix, aim)
        self.found, self.failed, self._mix = found, _failed(request, found, aim), sampled.mix
        self.method = "preint-transform" if smooth else "rqmc-transform"
        self.outputs = request.rungs * len(request.names)
        self.first_n = np.full(request.rows, _FIRST_N)
        self._known = _as_outputs(found.value[:, None], self._scales)
        self._error = _as_outputs(found.error[:, None], self._scales)[:, 0, : self.outputs]

        on_paths, expected = slice(exact.mix.shape[1], None), models.intensities * grid.times[:, -1]
        terms, shares = terms.scenarios(on_paths), shares[:, on_paths]
        jumps = sweeps.jump_law(grid, expected + _MORE_JUMPS * (expected > 0))
        paths = sweeps.diffusion(request, grid, sampled.scenarios, terms, jumps)
        weights = shares.copy()
        weights[..., :-1] -= shares[..., 1:]
        split = Split(weights, np.ascontiguousarray(found.cuts[:, on_paths]))
        if not smooth:
            paths = paths._replace(direction=0 * paths.direction, adaptive=False)
        model = SteppedAverages(paths, terms.levels(request, smooth), split)
        self._weigh_the_unseen(found, aim, model)
        frame = _towards_remainder(sweeps.bridge(paths), *sweeps.variables(paths)[:2])
        if request.rows == 1 and self.rare[0]:
            frame = self._towards_rare_levels(model)
            self._one_path *= np.minimum(10 * found.tails, 1.0)[..., None]
        self._sweep = sweeps.sweep_of(frame, model)
        self._source = sources.source(self._sweep.dim, request.settings)

    def _weigh_the_unseen(self, found: Inverted, aim: Goal, model: SteppedAverages) -> None:
        """Set what one more path could add to each output, and what all unseen paths could."""
        spread = np.minimum(found.deviations, 1.0)[:, None, None]
        mix = np.abs(self._mix[: self._scales.shape[1]]).sum(axis=1)
        # The average strays from Y by about the square of its spread.
        digital, smooth = model.levels.payout == DIGITAL, model.levels.smooth
        price = found.sizes[:, None, None] * (1.0 if digital else spread)
        gap = (spread if digital else spread**2 / 4) if smooth else (1.0 if digital else spread)
        greeks = mix.clip(None, 4.0) if smooth else mix
        self._all_paths = 0.1 * price * found.tails[..., None] * greeks
        self._one_path = price * gap * greeks * np.ones(self._all_paths.shape)
        matters = aim.absolute.reshape(self._all_paths.shape) < 3 * self._all_paths
        self.rare = ((found.tails < _RARE) & matters.any(axis=2)).any(axis=1) & ~self.failed

    def _towards_rare_levels(self, model: SteppedAverages) -> Frame:
        pilot = model._replace(paths=model.paths._replace(strides=model.paths.strides[:1]))
        return learning.learn(
            sweeps.bridge(model.paths),
            lambda trial: sweeps.sweep_of(trial, pilot),
            model.levels.values.shape[1],
            self._settings.paths,
            self._settings.seed,
        )._replace(monomials=np.empty((0, 3), np.int64))

    def sums(self, rows: np.ndarray, start: int, stop: int) -> np.ndarray:
        return self._sweep.sums(self._source, rows, self._settings.replicates, start, stop)

    def finish(self, rows: np.ndarray, means: np.ndarray, n: int) -> np.ndarray:
        scenarios, strikes = self._mix.shape[1], self._problems.request.rungs
        values = means[..., : scenarios * strikes].reshape(*means.shape[:2], scenarios, strikes)
        outputs = _as_outputs(np.einsum("os,pask->pako", self._mix, values), self._scales[rows])
        outputs[..., : self._known.shape[2]] += self._known[rows]
        return outputs

    def widen(self, rows: np.ndarray, mean: np.ndarray, error: np.ndarray, paths: int) -> None:
        unseen = np.minimum(self._one_path[rows] / paths, self._all_paths[rows])
        unseen = (unseen * self._scales[rows, None]).reshape(error.shape)
        error[:] = np.hypot(_SKEW_ALLOWANCE * error, unseen) + self._error[rows]

    def finer(self, rows: np.ndarray) -> "_Remainder | None":
        problems = self._problems.take(rows)
        if 2 * problems.counts[0].sum() > MAX_STEPS:
            return None
        problems.counts *= 2
        remainder = _Remainder(problems)
        return None if remainder.failed.any() else remainder


def _with_paths(problems: _Problems) -> Outcome:
    remainder, settings, goal = _Remainder(problems), problems.request.settings, problems.goal
    alone = remainder.rare if len(goal.absolute) > 1 else np.zeros(1, bool)
    together = np.flatnonzero(~(alone | remainder.failed))
    parts = [(row, _with_paths(problems.take(row))) for row in np.flatnonzero(alone)[:, None]]
    if len(together):
        parts.append((together, loop.run(remainder, settings, goal, together)))
    parts += _simulated(problems.request, remainder.found, goal, np.flatnonzero(remainder.failed))
    return Outcome.gather(parts)


def by_transform(request: Request[Diffusions], marks: Marks, goal: Goal) -> Outcome:
    """Estimate rows of one shape."""
    counts = _counts(marks, request.models.has_shocks)
    if marks.dates and counts.shape[1] == 1:
        return _without_paths(request, Grid.of(marks, counts), goal)
    problems, alike = _Problems(request, marks, counts, goal), groups(counts.sum(axis=1))
    if len(alike) == 1:
        return _with_paths(problems)
    return Outcome.gather([(rows, _with_paths(problems.take(rows))) for rows in alike])
