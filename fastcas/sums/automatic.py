"""`method="auto"` for sums of exponentials of Gaussians. `docs/accuracy.md` gives the method."""

import numpy as np

from fastcas.estimation import loop, quadrature
from fastcas.estimation.integrand import KernelIntegrand
from fastcas.estimation.loop import Outcome
from fastcas.estimation.settings import DEFAULT_N, Settings
from fastcas.kernels import design
from fastcas.kernels.conditional import DIGITAL
from fastcas.kernels.frame import Frame
from fastcas.kernels.gaussian import BELLS, LINEAR, PRODUCTS, Conditioning
from fastcas.paths import layouts
from fastcas.rotation.subspace import Rotation
from fastcas.sums import mixture
from fastcas.sums.problem import ExponentialSums

_LEADING = 12  # Variables that are ordered by curvature, and widened.
# The controls are scaled to terms of size 1, so below this they are rounding.
# The last of the linear ones is the forward.
_NOISE = (1e-11,) * (LINEAR - 1) + (1e-12,) + (1e-11,) * PRODUCTS
# Products of terms are not bounded by a mixture that bounds the terms, so they are left out.
_MIXTURE_NOISE = _NOISE[:LINEAR] + (np.inf,) * PRODUCTS
# Past this variance left in a term, or this strain, a mixture is looked for.
_HEAVY, _STRAINED = 1.0, 0.3
# Past this variance a term's mean comes from beyond the nodes of the first Gauss-Hermite rules.
_BEYOND_NODES = 4.0
# Past this steepness the conditional value may hold a ledge that few points fall on.
_SHEER = 8.0
_WITHIN_SIGHT = 5e-5
_FIRST_N, _FIRST_N_HARD, _FIRST_N_SHEER = 32, 256, 2048


def _reaches(sums: ExponentialSums, settings: Settings) -> np.ndarray:
    """How many standard deviations out the mass is still above the error that is allowed."""
    share = np.maximum(settings.abs_tol / sums.sizes(), settings.rel_tol)
    return np.sqrt(-2 * np.log(share.clip(1e-11, 1e-4))) - 0.3


class _Plan:
    """The direction, the order and the widths of the other variables, and the controls."""

    def __init__(
        self,
        sums: ExponentialSums,
        settings: Settings,
        rotation: Rotation | None = None,
        directions: np.ndarray | None = None,
    ) -> None:
        problems, terms, size = sums.problems, sums.terms, sums.increments
        leading = min(size - 1, _LEADING)
        self.sums, self.settings, self.rotation = sums, settings, rotation
        self.conditioning = Conditioning(
            np.empty((problems, terms)),
            np.empty((problems, terms)),
            np.empty((problems, LINEAR, terms)),
            np.empty((problems, LINEAR + PRODUCTS)),
            np.empty((problems, 0)),
        )
        if rotation is None:
            steps = sums.market.scales.shape[1]
            slots, splits = layouts.bridge_layout((steps,) * (size // steps))
            self.frame = Frame(
                np.empty((problems, 1, 0)),
                np.empty((problems, 0)),
                np.zeros((problems, leading + 1, leading)),
                np.empty((problems, size)),
                slots,
                splits,
                np.empty((problems, len(splits), 2)),
                layouts.NO_MONOMIALS,
            )
        else:
            self.frame = layouts.dense(size, rotation.matrix, 1)
            directions = rotation.direction
        if directions is not None:
            self.conditioning.loadings[:, :size] = directions
        levels = sums.levels.values
        if levels.shape[1] > 1 or sums.thorough:
            # Aim where the absolute errors are largest: at the level nearest to the mean.
            low, high, mean = (
                levels.min(axis=1),
                levels.max(axis=1),
                sums.market.forwards.sum(axis=1),
            )
            aim = np.minimum(mean, high) if sums.thorough else np.clip(mean, low, high)
            levels = np.stack([low, aim, high], axis=1)
        self.summary = np.empty((problems, design.WIDTHS + leading))
        reaches, aimed = _reaches(sums, settings), directions is None
        design.design(
            sums.market, levels, reaches, aimed, self.frame, self.conditioning, self.summary
        )
        self.steepness = self.summary[:, design.STEEPNESS]

    def hard(self) -> np.ndarray:
        """Mask of the problems that may need a mixture."""
        left_over, strain = self.summary[:, design.LEFT_OVER], self.summary[:, design.STRAIN]
        hard = (left_over > _HEAVY) | (strain > (0.0 if self.sums.thorough else _STRAINED))
        if self.sums.levels.payout == DIGITAL and self.sums.wanted is None:
            # A bounded payoff needs one only for a chance that is too small for the points to meet.
            hard &= self.settings.abs_tol < _WITHIN_SIGHT * self.sums.sizes()
        return hard

    def sheer(self) -> np.ndarray:
        """Mask of the problems whose conditional value is not known to be smooth."""
        return ~(self.steepness <= _SHEER)

    def by_quadrature(
        self, settings: Settings, judged: np.ndarray | None
    ) -> tuple[Outcome, np.ndarray]:
        """The outcome of the Gauss-Hermite rules, and a mask of the problems that they failed."""
        sweep = self.sums.sweep(self.frame, self.conditioning)
        steepness = np.where(
            self.summary[:, design.LEFT_OVER] > _BEYOND_NODES, np.inf, self.steepness
        )
        return quadrature.integrate(sweep, self.sums.outputs, steepness, settings, judged)

    def integrand(self, settings: Settings, hard: bool) -> KernelIntegrand:
        """The integrand to sample; a `hard` one is a single problem. All are sheer, or none."""
        sums, noise = self.sums, _NOISE
        widths = np.array(self.summary[:, design.WIDTHS :], order="C")
        drifts = np.zeros((sums.problems, 1, widths.shape[1]))
        if hard and widths.size:
            means = mixture.drifts(sums, self.frame, self.conditioning.loadings[0])
            if len(means) > 1:
                extra = means.shape[1] - widths.shape[1]
                drifts, widths = (
                    means[None],
                    np.pad(widths, [(0, 0), (0, extra)], constant_values=1),
                )
            if self.summary[0, design.LEFT_OVER] > _HEAVY:
                noise = _MIXTURE_NOISE
        conditioning = self.conditioning
        # Bells pay only when their quadratic form holds every variable, and not in a tiny run.
        tiny = not settings.adaptive and (settings.n or DEFAULT_N) * settings.replicates < 256
        if 0 < sums.increments - 1 <= _LEADING and not tiny:
            shares = self.summary[:, design.WIDTHS :] - 1
            bells = shares / (shares.sum(axis=1, keepdims=True) + 1e-300)
            conditioning, noise = conditioning._replace(bells=bells), noise + _NOISE[:1] * BELLS
        sweep = sums.sweep(Frame(drifts, widths, *self.frame[2:]), conditioning)
        first_n = _FIRST_N_HARD if hard else _FIRST_N
        if self.sheer()[0]:
            first_n = max(_FIRST_N_SHEER >> drifts.shape[1].bit_length() - 1, 64)
        else:
            sweep.grain = None
        return KernelIntegrand(
            sweep, settings, "preint-auto", sums.outputs, noise=noise, first_n=first_n
        )


def integrand(
    sums: ExponentialSums, settings: Settings, rotation: Rotation | None = None
) -> KernelIntegrand:
    """One problem as an integrand to sample, however few its variables."""
    plan = _Plan(sums, settings, rotation)
    return plan.integrand(settings, bool(plan.hard()[0]))


def _sample(
    plan: _Plan, rows: np.ndarray, settings: Settings, judged: np.ndarray | None
) -> Outcome:
    """Sample some rows of a batch: the easy ones together, and each hard one alone."""
    sums, hard, sheer = plan.sums, plan.hard()[rows], plan.sheer()[rows]
    if sums.problems == 1 or (len(rows) == sums.problems and not (hard | sheer).any()):
        return loop.run(plan.integrand(settings, bool(hard[0])), settings, judged)
    outcome = Outcome.known(np.empty((len(rows), sums.outputs)), settings)
    together = [np.flatnonzero(~hard & ~sheer), np.flatnonzero(~hard & sheer)]
    for group in filter(len, [*together, *np.flatnonzero(hard)[:, None]]):
        again = _Plan(sums.take(rows[group]), settings, plan.rotation)
        part = again.integrand(settings, hard[group[0]])
        outcome.put(
            group, loop.run(part, settings, None if judged is None else judged[rows[group]])
        )
    return outcome


def _monotone_directions(sums: ExponentialSums) -> np.ndarray:
    """Directions that scale the terms opposite the level together, and hold the others."""
    side = np.copysign(1.0, np.median(sums.levels.values, axis=1, keepdims=True))
    factor = sums.factor()
    inverse = np.linalg.pinv(factor, rcond=1e-7)
    directions = np.einsum("pvt,pt->pv", inverse, sums.market.forwards * side > 0)
    directions[~directions.any(axis=1)] = 1.0
    return np.asarray(directions / np.hypot.reduce(directions, axis=1, keepdims=True))


def solve(
    sums: ExponentialSums,
    settings: Settings,
    judged: np.ndarray | None = None,
    rotation: Rotation | None = None,
) -> Outcome:
    """Estimate a batch: exactly, by quadrature, or by sampling, as the variables left allow."""
    plan, left = _Plan(sums, settings, rotation), sums.increments - 1
    if left > quadrature.MOST_VARIABLES or (left and settings.sampler is not None):
        return _sample(plan, np.arange(sums.problems), settings, judged)
    if left == 0:
        sweep = sums.sweep(plan.frame, plan.conditioning)
        return Outcome.known(quadrature.point_value(sweep, sums.outputs), settings)
    outcome, unsettled = plan.by_quadrature(settings, judged)
    if not unsettled.any():
        return outcome
    if rotation is None:
        # Where two crossings merge the conditional value has a kink. This direction has none.
        rows = np.flatnonzero(unsettled)
        rest = sums.take(rows)
        again = _Plan(rest, settings, directions=_monotone_directions(rest))
        retried, unsettled[rows] = again.by_quadrature(
            settings, None if judged is None else judged[rows]
        )
        outcome.put(rows, retried)
    if len(rows := np.flatnonzero(unsettled)):
        outcome.put(rows, _sample(plan, rows, settings, judged))
    return outcome
