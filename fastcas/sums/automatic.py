"""`method="auto"` for sums of exponentials of Gaussians. `docs/method.md` gives the mathematics."""

import numpy as np

from fastcas import _checks
from fastcas.estimation import loop, quadrature
from fastcas.estimation.integrand import USUAL_FIRST_N, KernelIntegrand
from fastcas.estimation.outcome import Outcome
from fastcas.estimation.result import ConvergenceWarning
from fastcas.estimation.settings import Goal, Settings
from fastcas.kernels.conditional import DIGITAL
from fastcas.kernels.design import Brief, Survey, design
from fastcas.kernels.frame import Frame
from fastcas.kernels.gaussian import BELLS, FORWARD, LINEAR, PRODUCTS, Conditioning
from fastcas.paths import layouts
from fastcas.paths.launcher import Grain
from fastcas.rotation.subspace import Rotation
from fastcas.simd.threads import launch
from fastcas.sums import mixture
from fastcas.sums.problem import ExponentialSums

_LEADING = 12  # Variables that are ordered by curvature, and widened.
# The controls are scaled to terms of size 1, so below this they are rounding.
_NOISE = tuple(1e-12 if i == FORWARD else 1e-11 for i in range(LINEAR + PRODUCTS))
# Products of terms are not bounded by a mixture that bounds the terms, so they are left out.
_MIXTURE_NOISE = _NOISE[:LINEAR] + (np.inf,) * PRODUCTS
# Past this variance left in a term, or this strain, a mixture is looked for.
_HEAVY, _STRAINED = 1.0, 0.3
# A bounded payoff needs none for an error above this share of it: plain points meet such chances.
_WITHIN_SIGHT = 5e-5
# Past this variance a term's mean comes from beyond the nodes of the first Gauss-Hermite rules.
_BEYOND_NODES = 4.0
# Where a run to a tolerance starts, up to each steepness. Past the last the conditional value is
# sheer: it may hold a ledge that few points fall on.
_STEEPNESS = np.array([1.5, 4.0, 8.0])
_FIRST_N = np.array([4, 16, 32, 2048])
_LEAST_IN_MIXTURE = 64


def _brief(sums: ExponentialSums, goal: Goal, aimed: bool) -> Brief:
    levels = sums.levels.values
    if levels.shape[1] > 1 or sums.thorough:
        # Aim where the absolute errors are largest: at the level nearest to the mean.
        low, high, mean = levels.min(axis=1), levels.max(axis=1), sums.market.forwards.sum(axis=1)
        aim = np.minimum(mean, high) if sums.thorough else np.clip(mean, low, high)
        levels = np.stack([low, aim, high], axis=1)
    return Brief(levels, _allowed_shares(sums, goal), aimed)


def _allowed_shares(sums: ExponentialSums, goal: Goal) -> np.ndarray:
    """The error allowed in each problem, as a share of what it can pay."""
    absolute = goal.absolute[:, 0] if sums.outputs == 1 else goal.absolute.min(axis=1)
    return np.maximum(absolute / sums.sizes(), goal.relative[:, 0])


class _Plan:
    """The direction, the order and the widths of the other variables, and the controls."""

    def __init__(
        self,
        sums: ExponentialSums,
        goal: Goal,
        rotation: Rotation | None = None,
        directions: np.ndarray | None = None,
    ) -> None:
        problems, terms, size = sums.problems, sums.terms, sums.increments
        leading = min(size - 1, _LEADING)
        self.sums, self.goal, self.rotation = sums, goal, rotation
        self.conditioning = Conditioning(
            loadings=np.empty((problems, terms)),
            convexity=np.empty((problems, terms)),
            tilts=np.empty((problems, LINEAR, terms)),
            means=np.empty((problems, LINEAR + PRODUCTS)),
            bells=np.empty((problems, 0)),
        )
        self.survey = survey = Survey(*np.empty((3, problems)), np.empty((problems, leading)))
        if rotation is None:
            steps = sums.market.scales.shape[1]
            slots, splits = layouts.bridge_layout((steps,) * (size // steps))
            self.frame = Frame(
                drifts=np.empty((problems, 1, 0)),
                widths=np.empty((problems, 0)),
                head=np.zeros((problems, leading + 1, leading)),
                mirror=np.empty((problems, size)),
                slots=slots,
                splits=splits,
                turns=np.empty((problems, len(splits), 2)),
                monomials=layouts.NO_MONOMIALS,
            )
        else:
            self.frame, directions = layouts.dense(size, rotation.matrix, 1), rotation.direction
        if directions is not None:
            self.conditioning.loadings[:, :size] = directions
        brief = _brief(sums, goal, directions is None)
        cost = problems * (terms + leading) * (3000 + 4 * terms) if problems > 1 else 0
        launch(design, cost, sums.market, brief, self.frame, self.conditioning, survey)
        heavy = survey.left_over > _HEAVY
        # The mask of the problems that may need a mixture.
        self.hard = heavy | (survey.strain > (0.0 if sums.thorough else _STRAINED))
        if sums.levels.payout == DIGITAL and sums.wanted is None:
            self.hard &= goal.absolute.min(axis=1) < _WITHIN_SIGHT * sums.sizes()
            # Only a mixture bounds the controls of a heavy sum.
            self.conditioning.tilts[heavy & ~self.hard] = 0.0
            self.conditioning.means[heavy & ~self.hard] = 0.0
        self.complete = True

    def by_quadrature(self, settings: Settings) -> tuple[Outcome, np.ndarray]:
        """The outcome of the Gauss-Hermite rules, and a mask of the problems that they failed."""
        sweep = self.sums.sweep(self.frame, self.conditioning)
        steepness = np.where(self.survey.left_over > _BEYOND_NODES, np.inf, self.survey.steepness)
        return quadrature.integrate(sweep, self.sums.outputs, steepness, settings, self.goal)

    def integrand(self, settings: Settings) -> KernelIntegrand:
        """The integrand to sample. A hard problem gets its mixture if it is the only one."""
        sums, survey, noise, conditioning = self.sums, self.survey, _NOISE, self.conditioning
        widths = survey.widths
        drifts = np.zeros((sums.problems, 1, widths.shape[1]))
        grades = _STEEPNESS.searchsorted(survey.steepness)
        first_n, sheer = _FIRST_N[grades], grades == len(_STEEPNESS)
        if sums.problems == 1 and self.hard[0] and widths.size:
            found = mixture.fit(sums, self.frame, conditioning.loadings[0])
            components, variables = found.drifts.shape
            if components > 1:
                extra = [(0, 0), (0, variables - widths.shape[1])]
                drifts, widths = found.drifts[None], np.pad(widths, extra, constant_values=1)
            if survey.left_over[0] > _HEAVY:
                noise = _MIXTURE_NOISE
            # Each component takes every point.
            shared = np.maximum(first_n >> components.bit_length() - 1, _LEAST_IN_MIXTURE)
            first_n = shared if sheer[0] else np.array([USUAL_FIRST_N])
            self.complete = found.complete
        # Bells pay only when their quadratic form holds every variable, and not in a tiny run.
        if 0 < sums.increments - 1 <= _LEADING and (self.goal.adaptive or settings.paths >= 256):
            shares = survey.widths - 1
            bells = shares / (shares.sum(axis=1, keepdims=True) + 1e-300)
            conditioning, noise = conditioning._replace(bells=bells), noise + _NOISE[:1] * BELLS
        sweep = sums.sweep(self.frame._replace(drifts=drifts, widths=widths), conditioning)
        if np.count_nonzero(sheer):
            sweep.grain = Grain(sums.sizes() * sheer, sums.per_level)
        return KernelIntegrand(
            sweep, settings, "preint-auto", sums.outputs, noise=noise, first_n=first_n
        )

    def by_sampling(self, settings: Settings, rows: np.ndarray) -> Outcome:
        """Sample some rows: the easy ones together, and each hard one alone."""
        hard = self.hard[rows]
        if self.sums.problems == 1 or not np.count_nonzero(hard):
            outcome = loop.run(self.integrand(settings), settings, self.goal, rows)
            if not self.complete:
                _checks.warn(mixture.INCOMPLETE, ConvergenceWarning)
                outcome.converged[:] = False
            return outcome
        easy = np.flatnonzero(~hard)
        parts = [(easy, self.by_sampling(settings, rows[easy]))] if len(easy) else []
        for place in np.flatnonzero(hard)[:, None]:
            alone = _Plan(self.sums.take(rows[place]), self.goal.take(rows[place]), self.rotation)
            parts.append((place, alone.by_sampling(settings, np.arange(1))))
        return Outcome.gather(parts)


def integrand(
    sums: ExponentialSums, settings: Settings, goal: Goal, rotation: Rotation | None
) -> KernelIntegrand:
    """A batch as an integrand to sample, however few its variables."""
    return _Plan(sums, goal, rotation).integrand(settings)


def hard(sums: ExponentialSums, goal: Goal) -> np.ndarray:
    """Mask of the problems that should each be the only one of their `integrand`."""
    return _Plan(sums, goal).hard


def _monotone_directions(sums: ExponentialSums) -> np.ndarray:
    """Directions that scale the terms opposite the level together, and hold the others."""
    side = np.copysign(1.0, np.median(sums.levels.values, axis=1, keepdims=True))
    inverse = np.linalg.pinv(sums.factor(), rcond=1e-7)
    directions = np.einsum("pvt,pt->pv", inverse, sums.market.forwards * side > 0)
    directions[~directions.any(axis=1)] = 1.0
    return np.asarray(directions / np.hypot.reduce(directions, axis=1, keepdims=True))


def estimate(
    sums: ExponentialSums, settings: Settings, goal: Goal, rotation: Rotation | None
) -> Outcome:
    """Estimate a batch: exactly, by quadrature, or by sampling, as the variables left allow."""
    if sums.increments == 1:
        return Outcome.known(sums.along_only_variable(), settings)
    plan = _Plan(sums, goal, rotation)
    if sums.increments - 1 > quadrature.MOST_VARIABLES or settings.sampler is not None:
        return plan.by_sampling(settings, np.arange(sums.problems))
    outcome, unsettled = plan.by_quadrature(settings)
    if rotation is None and len(rows := np.flatnonzero(unsettled)):
        # Where two crossings merge the conditional value has a kink. This direction has none.
        rest = sums.take(rows)
        again = _Plan(rest, goal.take(rows), directions=_monotone_directions(rest))
        retried, unsettled[rows] = again.by_quadrature(settings)
        outcome.put(rows, retried)
    if len(rows := np.flatnonzero(unsettled)):
        outcome.put(rows, plan.by_sampling(settings, rows))
    return outcome
