"""`method="auto"` for sums of exponentials of Gaussians. `docs/accuracy.md` gives the method."""

import numpy as np

from fastcas.kernels import design
from fastcas.kernels.frame import Frame
from fastcas.kernels.gaussian import BELLS, LINEAR, PRODUCTS, Conditioning
from fastcas.qmc import frames, linear, loop, mixture, quadrature
from fastcas.qmc.constraints import Fixed
from fastcas.qmc.exponentials import ExponentialSums
from fastcas.qmc.integrand import KernelIntegrand
from fastcas.qmc.loop import Outcome
from fastcas.qmc.rotation import Rotation, from_moments
from fastcas.qmc.settings import DEFAULT_N, Settings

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


class _Plan:
    """The direction, the order and the widths of the other variables, and the controls."""

    def __init__(self, sums: ExponentialSums, rotation: Rotation | None) -> None:
        problems, terms, size = sums.problems, sums.terms, sums.increments
        leading = min(size - 1, _LEADING)
        self.sums, self.rotation = sums, rotation
        self.conditioning = Conditioning(
            np.empty((problems, terms)),
            np.empty((problems, terms)),
            np.empty((problems, LINEAR, terms)),
            np.empty((problems, LINEAR + PRODUCTS)),
            np.empty((problems, 0)),
        )
        if rotation is None:
            steps = sums.market.scales.shape[1]
            slots, splits = frames.bridge_layout((steps,) * (size // steps))
            self.frame = Frame(
                np.empty((problems, 1, 0)),
                np.empty((problems, 0)),
                np.zeros((problems, leading + 1, leading)),
                np.empty((problems, size)),
                slots,
                splits,
                np.empty((problems, len(splits), 2)),
                frames.NO_MONOMIALS,
            )
        else:
            self.frame = frames.dense(size, rotation.matrix, 1)
            self.conditioning.loadings[0, :size] = rotation.direction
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
        design.design(sums.market, levels, self.frame, self.conditioning, self.summary)

    def hard(self) -> np.ndarray:
        """Mask of the problems that may need a mixture."""
        left_over, strain = self.summary[:, design.LEFT_OVER], self.summary[:, design.STRAIN]
        return (left_over > _HEAVY) | (strain > (0.0 if self.sums.thorough else _STRAINED))

    def by_quadrature(
        self, settings: Settings, judged: np.ndarray | None
    ) -> tuple[Outcome, np.ndarray]:
        """The outcome of the Gauss-Hermite rules, and a mask of the problems that they failed."""
        sweep = self.sums.sweep(self.frame, self.conditioning)
        outcome, unsettled = quadrature.integrate(sweep, self.sums.outputs, settings, judged)
        return outcome, unsettled | (self.summary[:, design.LEFT_OVER] > _BEYOND_NODES)

    def integrand(self, settings: Settings, hard: bool) -> KernelIntegrand:
        """The integrand to sample; a `hard` one is a single problem."""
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
        first_n = 256 if hard else 32
        return KernelIntegrand(
            sweep, settings, "preint-auto", sums.outputs, noise=noise, first_n=first_n
        )


def integrand(
    sums: ExponentialSums, settings: Settings, rotation: Rotation | None = None
) -> KernelIntegrand:
    """One problem as an integrand to sample, however few its variables."""
    plan = _Plan(sums, rotation)
    return plan.integrand(settings, bool(plan.hard()[0]))


def _sample(
    plan: _Plan, rows: np.ndarray, settings: Settings, judged: np.ndarray | None
) -> Outcome:
    """Sample some rows of a batch: the easy ones together, and each hard one alone."""
    sums, hard = plan.sums, plan.hard()[rows]
    if sums.problems == 1 or (len(rows) == sums.problems and not hard.any()):
        return loop.run(plan.integrand(settings, bool(hard[0])), settings, judged)
    outcome = Outcome.known(np.empty((len(rows), sums.outputs)), settings)
    for group in filter(len, [np.flatnonzero(~hard), *np.flatnonzero(hard)[:, None]]):
        part = _Plan(sums.take(rows[group]), plan.rotation).integrand(settings, hard[group[0]])
        outcome.put(
            group, loop.run(part, settings, None if judged is None else judged[rows[group]])
        )
    return outcome


def _monotone_rotation(sums: ExponentialSums) -> Rotation:
    """A direction that scales the terms opposite the level together, and holds the others."""
    moving = sums.market.forwards[0] * np.copysign(1.0, np.median(sums.levels.values)) > 0
    factor = sums.loadings(np.eye(sums.increments))
    direction = linear.least_squares(factor / (np.abs(factor).max() or 1.0), moving.astype(float))
    first = direction if np.abs(direction).max() > 1e-100 else np.ones(sums.increments)
    return from_moments(np.zeros((sums.increments,) * 2), Fixed(first))


def solve(
    sums: ExponentialSums,
    settings: Settings,
    judged: np.ndarray | None = None,
    rotation: Rotation | None = None,
) -> Outcome:
    """Estimate a batch: exactly, by quadrature, or by sampling, as the variables left allow."""
    plan, left = _Plan(sums, rotation), sums.increments - 1
    if left > quadrature.MOST_VARIABLES or (left and settings.sampler is not None):
        return _sample(plan, np.arange(sums.problems), settings, judged)
    if left == 0:
        sweep = sums.sweep(plan.frame, plan.conditioning)
        return Outcome.known(quadrature.point_value(sweep, sums.outputs), settings)
    outcome, unsettled = plan.by_quadrature(settings, judged)
    if not unsettled.any():
        return outcome
    rows = np.flatnonzero(unsettled)
    for row in rows[:, None] if rotation is None else ():
        # Where two crossings merge the conditional value has a kink, which stalls the rules.
        alone = sums.take(row)
        again = _Plan(alone, _monotone_rotation(alone))
        retried, unsettled[row] = again.by_quadrature(
            settings, None if judged is None else judged[row]
        )
        outcome.put(row, retried)
    if len(rows := np.flatnonzero(unsettled)):
        outcome.put(rows, _sample(plan, rows, settings, judged))
    return outcome
