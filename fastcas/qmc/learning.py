"""`method="auto"` for an integrand that can only be probed: fit its frame on pilot points."""

from collections.abc import Callable

import numpy as np

from fastcas.kernels.frame import Frame
from fastcas.qmc import frames, linear, sampling, sweeps
from fastcas.qmc.settings import DEFAULT_N, Settings
from fastcas.qmc.sweeps import Sweep

_LEADING = 64  # Variables of the frame that are rotated.
_BUMP, _WIDE_BUMP = 1e-4, 0.5  # The second is for a function that moves only by jumps.
_CLIP = 0.9  # Gradients are capped at this quantile, so that a few huge ones cannot swamp C.
_WIDENED, _WIDTH = 4, 0.3
_HERMITE = (8, 4, 3, 2)
# A payoff is rare if it makes less than this share of the pilot count, and gets a drift.
_RARE, _DRIFT_PILOT, _DRIFT_ROUNDS, _ELITE = 0.03, 512, 8, 0.1


def _effective_share(values: np.ndarray) -> np.ndarray:
    """mean^2 / mean square along the last axis: 1 for a constant, and small for a rare event."""
    scaled = values / np.maximum(np.abs(values).max(axis=-1, keepdims=True), 1e-300)
    return np.asarray(scaled.mean(axis=-1) ** 2 / np.maximum((scaled**2).mean(axis=-1), 1e-300))


def _shifted(frame: Frame, drift: np.ndarray) -> Frame:
    return frame._replace(drifts=drift[None, None].copy(), widths=np.ones((1, len(drift))))


def _find_drift(
    frame: Frame, build: Callable[[Frame], Sweep], outputs: int, leading: int, seed: int
) -> np.ndarray | None:
    """The mean of the leading variables under the rarest output, by the cross-entropy method."""
    sweep = build(frame)
    points = sampling.sobol(sweep.dim, seed, sampling.ROTATION)
    values = np.abs(sweep.paths(points, _DRIFT_PILOT)[0, :outputs])
    shares = np.where(values.any(axis=1), _effective_share(values), 1.0)
    rarest = int(shares.argmin())
    if not shares[rarest] < _RARE:
        return None
    normals = sweeps.increments(frames.dense(leading)).paths(points, _DRIFT_PILOT)[0, :leading]
    drift, weighted = np.zeros(leading), values[rarest]
    for _ in range(_DRIFT_ROUNDS):
        # Capping the weights spreads them over the best paths, so one path cannot set the drift.
        cap = np.quantile(weighted, 1 - _ELITE / 4) or weighted.max()
        if not 0 < cap < np.inf:
            break
        weights = np.minimum(weighted / cap, 1.0)
        move = linear.multiply(normals, weights) / weights.sum()
        # Entries within the noise of so few paths would only add variance.
        drift += move * (move**2 * _effective_share(weights) * _DRIFT_PILOT > 6.0)
        if _effective_share(weighted) > _ELITE:
            break
        weighted = np.abs(build(_shifted(frame, drift)).paths(points, _DRIFT_PILOT)[0, rarest])
    return drift


def _levels_off(sweep: Sweep, outputs: int) -> bool:
    """Whether the integrand flattens at both ends of the first variable."""
    line = np.outer([-4.5, -3.0, 3.0, 4.5], np.eye(1, sweep.dim))
    rises = np.abs(np.diff(sweep.at(line)[:outputs])).sum(axis=0)
    return bool(rises[0] + rises[2] < 0.05 * rises[1])


def learn(
    frame: Frame,
    build: Callable[[Frame], Sweep],
    outputs: int,
    settings: Settings,
    *,
    most: int = _LEADING,
) -> Frame:
    """Rotate a frame's leading variables, widen the first few, and add controls and any drift.

    `build` makes the pilot's sweep, whose leading `outputs` columns should be payoffs out of the
    money: those are what is left once the forward has been subtracted as a control. At `most`
    so many variables are rotated.
    """
    dim = build(frame).dim
    # The pilot takes samples * leading paths, which should be a small share of the run's.
    paths = (settings.n or DEFAULT_N) * settings.replicates
    samples = 16 if paths < 2**13 else 64 if paths < 2**17 else 256
    leading = min(dim, most if paths >= 2**13 else 32)
    drift = _find_drift(frame, build, outputs, leading, settings.seed)
    shifted = drift is not None
    sweep = build(frame if drift is None else _shifted(frame, drift))
    for bump in (_BUMP, _WIDE_BUMP):
        columns = sweep.bumped(settings.seed, samples, leading, bump)
        # The pilot's own weight is divided out: C is of the payoff, under the shifted law.
        values = (columns[:, :outputs].mean(axis=1) / columns[:, -1]).T
        norms = np.hypot.reduce(values[:, 1:] - values[:, :1], axis=1, initial=0.0)
        if (norms > 1e-12 * np.abs(values[:, 0])).mean() > 1 / 32:
            break
    cap = max(np.quantile(norms, _CLIP) or norms.max(), 1e-290)
    moments = sweeps.gradient_moments(values, 1 / np.maximum(norms, cap))
    shares, axes = linear.eigen(np.nan_to_num(moments))
    frame = frame._replace(head=np.array(axes[None], order="C"))
    if drift is None and _levels_off(build(frame), outputs):
        return frame  # Weights and polynomials would only add growth of their own.
    widths = np.ones(leading if shifted else min(leading, _WIDENED))
    widths[:_WIDENED] += _WIDTH * np.sqrt(np.abs(shares[:_WIDENED]) / (shares.sum() or 1.0))
    drifts = np.zeros((1, len(widths)))
    if drift is not None:  # The other levels of a ladder keep an unshifted component.
        drifts = np.vstack([linear.multiply(axes.T, drift), drifts])[: min(outputs, 2)]
    return frame._replace(
        widths=widths[None],
        drifts=drifts[None],
        monomials=frames.NO_MONOMIALS if shifted else frames.monomials(dim, _HERMITE),
    )
