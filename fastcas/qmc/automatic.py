"""`method="auto"` for sums of exponentials of Gaussians."""

import numpy as np

from fastcas.kernels import design
from fastcas.kernels.frame import Frame
from fastcas.kernels.gaussian import LINEAR, PRODUCTS, Conditioning
from fastcas.kernels.threads import launch
from fastcas.qmc import frames, loop, quadrature
from fastcas.qmc.exponentials import ExponentialSums
from fastcas.qmc.integrand import KernelIntegrand
from fastcas.qmc.loop import Outcome
from fastcas.qmc.rotation import Rotation
from fastcas.qmc.settings import Settings

_LEADING = 12  # Variables in the rotated head.
_WIDENED = 4
_HERMITE = (4, 2)
_WIDTH = 0.5
_POWER = 1.0
# The controls are scaled to terms of size 1, so below this they are rounding.
_NOISE = (1e-11,) * (LINEAR + PRODUCTS)


def _design(
    sums: ExponentialSums, rotation: Rotation | None
) -> tuple[Frame, Conditioning, np.ndarray]:
    """Choose the direction, the order of the other variables, and the controls."""
    problems, terms, size = sums.problems, sums.terms, sums.increments
    leading = min(size - 1, _LEADING)
    conditioning = Conditioning(
        np.empty((problems, terms)),
        np.empty((problems, terms)),
        np.empty((problems, LINEAR, terms)),
        np.empty((problems, LINEAR + PRODUCTS)),
    )
    if rotation is None:
        steps = sums.market.scales.shape[1]
        slots, splits = frames.bridge_layout((steps,) * (size // steps))
        frame = Frame(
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
        frame = frames.dense(size, rotation.matrix, 1)
        conditioning.loadings[0] = rotation.direction
    levels = sums.levels.values
    middle = levels[:, 0] if levels.shape[1] == 1 else np.median(levels, axis=1)
    summary = np.empty((problems, design.CURVATURES + leading))
    arguments = (sums.market, np.ascontiguousarray(middle), frame, conditioning, summary)
    work = (problems - 1) * (1e5 + 10.0 * terms * terms)
    launch(design.design, design.design_alone, work, *arguments)
    return frame, conditioning, summary


def _sampled(
    sums: ExponentialSums,
    frame: Frame,
    conditioning: Conditioning,
    summary: np.ndarray,
    settings: Settings,
) -> KernelIntegrand:
    curvatures = np.abs(summary[:, design.CURVATURES :][:, :_WIDENED])
    shares = curvatures / (
        np.hypot.reduce(summary[:, design.CURVATURES :], axis=1, keepdims=True, initial=1e-300)
    )
    frame = frame._replace(
        widths=1 + _WIDTH * shares**_POWER,
        drifts=np.zeros((sums.problems, 1, shares.shape[1])),
        monomials=frames.monomials(sums.increments - 1, _HERMITE),
    )
    sweep = sums.sweep(frame, conditioning)
    return KernelIntegrand(sweep, settings, "preint-auto", sums.outputs, noise=_NOISE, first_n=32)


def integrand(
    sums: ExponentialSums, settings: Settings, rotation: Rotation | None = None
) -> KernelIntegrand:
    """The batch as an integrand to sample, however few its variables."""
    return _sampled(sums, *_design(sums, rotation), settings)


def solve(
    sums: ExponentialSums,
    settings: Settings,
    judged: np.ndarray | None = None,
    rotation: Rotation | None = None,
) -> Outcome:
    """Estimate a batch: exactly, by quadrature, or by sampling, as the variables left allow."""
    frame, conditioning, summary = _design(sums, rotation)
    left = sums.increments - 1
    if left == 0:
        values = quadrature.point_value(sums.sweep(frame, conditioning), sums.outputs)
        return Outcome.known(values, settings)
    if left > quadrature.MOST_VARIABLES or settings.sampler is not None:
        return loop.run(_sampled(sums, frame, conditioning, summary, settings), settings, judged)
    sweep = sums.sweep(frame, conditioning)
    outcome, rows = quadrature.integrate(sweep, sums.outputs, settings, judged)
    if len(rows):
        rest = sums.take(rows)
        mask = None if judged is None else judged[rows]
        sampled = loop.run(integrand(rest, settings, rotation), settings, mask)
        outcome.put(rows, sampled)
    return outcome
