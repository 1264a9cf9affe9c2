"""Build the path kernel's model, and a bridge for it, from terms on a grid."""

import math

import numpy as np
import scipy.special

from fastcas.kernels.averages import SteppedAverages
from fastcas.kernels.diffusion import Diffusion, scratch_rows
from fastcas.kernels.frame import Frame
from fastcas.kernels.jumps import NO_JUMPS, Jumps
from fastcas.models.stochastic import Diffusions, step_address
from fastcas.paths import layouts
from fastcas.paths.launcher import Sweep
from fastcas.pricing.request import Request
from fastcas.pricing.stepped.scenarios import Grid, Terms
from fastcas.pricing.stepped.stencils import Scenarios

LEADING_JUMPS = 3  # The jumps' variables that come before the bridge's.
_FIRST_JUMPS = 0.1  # More in the first interval for theta, which rests on the jumps there.


def shares_of(forwards: np.ndarray) -> np.ndarray:
    """The average's exposure to each interval's return, for terms whose sizes add up to 1."""
    later = forwards[..., ::-1].cumsum(axis=-1)[..., ::-1]
    return np.asarray(later / (np.abs(forwards).sum(axis=-1, keepdims=True) + 1e-300))


def jump_law(request: Request[Diffusions], grid: Grid, expected: np.ndarray) -> Jumps:
    """The law that draws so many jumps (rows,) on average, evenly in time."""
    if not np.count_nonzero(expected):
        return NO_JUMPS
    by_time = grid.times * (expected / (grid.times[:, -1] + 1e-300))[:, None]
    if "theta" in request.names:
        by_time += _FIRST_JUMPS
    most = by_time.max()
    counts = np.arange(int(most + 7 * math.sqrt(most) + 8))  # More has a chance below 1e-11.
    thresholds = -scipy.special.ndtri(scipy.special.pdtrc(counts, by_time[:, -1:]))
    return Jumps(thresholds, by_time)


def diffusion(
    request: Request[Diffusions], grid: Grid, scenarios: Scenarios, terms: Terms, jumps: Jumps
) -> Diffusion:
    """The kernel's paths. Each pre-integrates its own best direction."""
    return Diffusion(
        step=step_address(request.models.kind, request.scheme),
        parameters=terms.parameters,
        durations=terms.durations,
        forwards=terms.forwards,
        counts=grid.counts,
        strides=scenarios.strides,
        novel=scenarios.novel,
        shocks=int(grid.counts[0].sum()) * request.models.has_shocks,
        jumps=jumps,
        direction=shares_of(terms.forwards[:, 0]),
        adaptive=True,
    )


def variables(paths: Diffusion) -> tuple[int, int, int]:
    """How many increments the spot, the variance and the jumps have."""
    most = paths.jumps.thresholds.shape[1]
    return paths.counts.shape[1], paths.shocks, most and most + 1


def bridge(paths: Diffusion) -> Frame:
    """The frame with a bridge for the spot and one for the variance, and the jumps around them."""
    durations, (own, shocks, jumps) = paths.durations[:, 0], variables(paths)
    steps = (durations / paths.counts).repeat(paths.counts.ravel()).reshape(len(durations), -1)
    frame = layouts.bridge([durations, steps] if shocks else [durations])
    if not jumps:
        return frame
    first, rest = np.split(own + shocks + np.arange(jumps), [LEADING_JUMPS])
    return frame._replace(slots=np.concatenate([first, frame.slots, rest]))


def sweep_of(frame: Frame, model: SteppedAverages) -> Sweep:
    """The sweep of a model on a frame."""
    paths, strikes = model.paths, model.levels.values.shape[1]
    scenarios, intervals = len(paths.strides), paths.counts.shape[1]
    walks = np.count_nonzero(paths.novel[:scenarios])
    cost = walks * (150 * paths.shocks + 60 * intervals) + scenarios * (
        20 * intervals + 600 * strikes
    )
    return Sweep(frame, model, scenarios * (strikes + 2), cost, intervals, scratch_rows(intervals))
