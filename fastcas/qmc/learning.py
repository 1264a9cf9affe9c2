"""`method="auto"` for an integrand that can only be probed: fit its frame on pilot points."""

from collections.abc import Callable

import numpy as np

from fastcas.kernels.frame import Frame
from fastcas.qmc import frames, linear, sweeps
from fastcas.qmc.settings import Settings
from fastcas.qmc.sweeps import Sweep

T = dict(
    lead=24, samples=64, bump=0.1, clip=0.9, width=0.5, power=0.5, widened=4, hermite=(8, 4, 3, 2)
)


def learn(frame: Frame, build: Callable[[Frame], Sweep], outputs: int, settings: Settings) -> Frame:
    sweep = build(frame)
    leading = min(sweep.dim, T["lead"])
    values = (
        sweep.bumped(settings.seed, T["samples"], leading, T["bump"])[:, :outputs].mean(axis=1).T
    )
    norms = np.hypot.reduce(values[:, 1:] - values[:, :1], axis=1)
    cap = np.quantile(norms, T["clip"]) or norms.max() or 1.0
    shares, axes = linear.eigen(sweeps.gradient_moments(values, 1 / np.maximum(norms, cap)))
    shares = np.maximum(shares, 0) / (shares.sum() or 1.0)
    widths = 1 + T["width"] * shares[: T["widened"]] ** T["power"]
    return frame._replace(
        head=np.array(axes[None], order="C"),
        widths=widths[None],
        drifts=np.zeros((1, 1, len(widths))),
        monomials=frames.monomials(sweep.dim, T["hermite"]),
    )
