"""The plan of `method="auto"` for a batch: direction, order, widths, controls and any mixture."""

import functools

import numpy as np

from fastcas import _checks
from fastcas.estimation import loop, quadrature
from fastcas.estimation.integrand import USUAL_FIRST_N, WEIGHT_NOISE, KernelIntegrand
from fastcas.estimation.outcome import Outcome
from fastcas.estimation.result import ConvergenceWarning
from fastcas.estimation.settings import Goal, Settings
from fastcas.kernels.conditional import DIGITAL
from fastcas.kernels.design import HEAVY, SHEER, STRAINED, Brief, Survey, design
from fastcas.kernels.frame import Frame
from fastcas.kernels.gaussian import BELLS, FORWARD, LINEAR, PRODUCTS, Conditioning
from fastcas.kernels.opening import Layout
from fastcas.paths import layouts
from fastcas.paths.launcher import Grain
from fastcas.rotation.subspace import Rotation
from fastcas.sums import mixture
from fastcas.sums.problem import ExponentialSums

_LEADING = 12  # Variables that are ordered by curvature, and widened.
# The controls are scaled to terms of size 1, so below this they are rounding.
_NOISE = tuple(1e-12 if i == FORWARD else 1e-11 for i in range(LINEAR + PRODUCTS))
# Products of terms are not bounded by a mixture that bounds the terms, so they are left out.
_MIXTURE_NOISE = _NOISE[:LINEAR] + (np.inf,) * PRODUCTS
# A bounded payoff needs none for an error above this share of it: plain points meet such chances.
_WITHIN_SIGHT = 5e-5
# Past this variance a term's mean comes from beyond the nodes of the first Gauss-Hermite rules.
_BEYOND_NODES = 4.0
# Where the loop starts a run to a tolerance: usually, on a sheer problem, and in a mixture.
_FIRST_N, _FIRST_N_SHEER, _LEAST_IN_MIXTURE = 32, 2048, 64


def aims(sums: ExponentialSums) -> np.ndarray:
    """The level to aim at, between the least and the greatest."""
    levels = sums.levels.values
    if levels.shape[1] == 1 and not sums.thorough:
        return levels
    # Aim where the absolute errors are largest: at the level nearest to the mean.
    low, high, mean = levels.min(axis=1), levels.max(axis=1), sums.market.forwards.sum(axis=1)
    aim = np.minimum(mean, high) if sums.thorough else np.clip(mean, low, high)
    return np.stack([low, aim, high], axis=1)


@functools.lru_cache(maxsize=256)
def layout_of(increments: int, steps: int, lean: int | None = None) -> Layout:
    """What follows from a batch's shape. A `lean` one has that many leading variables at most."""
    leading = min(increments - 1, lean or _LEADING)
    # Bells pay only when their quadratic form holds every variable.
    bells = leading if leading == increments - 1 and not lean else 0
    noise = np.array([*_NOISE, *_NOISE[:1] * (BELLS if bells else 0), WEIGHT_NOISE])
    bridge = layouts.bridge_layout((steps,) * (increments // steps))
    return Layout(leading, bells, *bridge, noise, noise.argsort(kind="stable"))


class Plan:
    """The direction, the order and the widths of the other variables, and the controls."""

    def __init__(
        self,
        sums: ExponentialSums,
        goal: Goal,
        rotation: Rotation | None = None,
        directions: np.ndarray | None = None,
    ) -> None:
        problems, terms, size = sums.problems, sums.terms, sums.increments
        layout = layout_of(size, sums.market.scales.shape[1])
        leading, splits = layout.leading, layout.splits
        self.sums, self.goal, self.rotation = sums, goal, rotation
        self.conditioning = Conditioning(
            loadings=np.empty((problems, terms)),
            convexity=np.empty((problems, terms)),
            tilts=np.empty((problems, LINEAR, terms)),
            means=np.empty((problems, LINEAR + PRODUCTS)),
            bells=np.empty((problems, layout.bells)),
        )
        left_over, strain, steepness = np.empty((3, problems))
        self.survey = survey = Survey(left_over, strain, steepness, np.empty((problems, leading)))
        if rotation is None:
            self.frame = Frame(
                drifts=np.empty((problems, 1, 0)),
                widths=np.empty((problems, 0)),
                head=np.empty((problems, leading + 1, leading)),
                mirror=np.empty((problems, size)),
                slots=layout.slots,
                splits=splits,
                turns=np.empty((problems, len(splits), 2)),
                monomials=layouts.NO_MONOMIALS,
            )
        else:
            self.frame, directions = layouts.dense(size, rotation.matrix, 1), rotation.direction
        if directions is not None:
            self.conditioning.loadings[:, :size] = directions
        brief = Brief(aims(sums), sums.sizes, goal.absolute, goal.relative, directions is None)
        design(sums.market, brief, self.frame, self.conditioning, survey)
        heavy = survey.left_over > HEAVY
        # The mask of the problems that may need a mixture.
        self.hard = heavy | (survey.strain > (0.0 if sums.thorough else STRAINED))
        if sums.levels.payout == DIGITAL and sums.wanted is None:
            self.hard &= goal.absolute.min(axis=1) < _WITHIN_SIGHT * sums.sizes
            # Only a mixture bounds the controls of a heavy sum.
            self.conditioning.tilts[heavy & ~self.hard] = 0.0
            self.conditioning.means[heavy & ~self.hard] = 0.0
        self.complete = True

    def _without_bells(self) -> Conditioning:
        return self.conditioning._replace(bells=np.empty((self.sums.problems, 0)))

    def by_quadrature(self, settings: Settings, stages: int | None = None) -> Outcome:
        """The outcome of the Gauss-Hermite rules. Its `n` is 0 where they failed."""
        plain = self._without_bells()._replace(tilts=np.empty((self.sums.problems, 0, 0)))
        sweep, outputs = self.sums.sweep(self.frame, plain), self.sums.outputs
        steepness = np.where(self.survey.left_over > _BEYOND_NODES, np.inf, self.survey.steepness)
        return quadrature.integrate(sweep, outputs, steepness, settings, self.goal, stages)

    def integrand(self, settings: Settings) -> KernelIntegrand:
        """The integrand to sample. A hard problem gets its mixture if it is the only one."""
        sums, survey, noise, conditioning = self.sums, self.survey, _NOISE, self.conditioning
        widths = survey.widths
        drifts = np.zeros((sums.problems, 1, widths.shape[1]))
        sheer = ~(survey.steepness <= SHEER)
        first_n = np.where(sheer, _FIRST_N_SHEER, _FIRST_N)
        if sums.problems == 1 and self.hard[0] and widths.size:
            found = mixture.fit(sums, self.frame, conditioning.loadings[0])
            components, variables = found.drifts.shape
            if components > 1:
                extra = [(0, 0), (0, variables - widths.shape[1])]
                drifts, widths = found.drifts[None], np.pad(widths, extra, constant_values=1)
            if survey.left_over[0] > HEAVY:
                noise = _MIXTURE_NOISE
            # Each component takes every point.
            shared = np.maximum(first_n >> components.bit_length() - 1, _LEAST_IN_MIXTURE)
            first_n = shared if sheer[0] else np.array([USUAL_FIRST_N])
            self.complete = found.complete
        if self.goal.adaptive or settings.paths >= 256:  # In a tiny run they would not pay.
            noise += _NOISE[:1] * (BELLS if conditioning.bells.size else 0)
        else:
            conditioning = self._without_bells()
        sweep = sums.sweep(self.frame._replace(drifts=drifts, widths=widths), conditioning)
        if np.count_nonzero(sheer):
            sweep.grain = Grain(sums.sizes * sheer, sums.per_level)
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
            alone = Plan(self.sums.take(rows[place]), self.goal.take(rows[place]), self.rotation)
            parts.append((place, alone.by_sampling(settings, np.arange(1))))
        return Outcome.gather(parts)
