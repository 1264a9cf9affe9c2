"""Price under stochastic volatility."""

import dataclasses
from typing import cast

import numpy as np

from fastcas.estimation import loop
from fastcas.estimation.integrand import Integrand, KernelIntegrand
from fastcas.estimation.outcome import Outcome
from fastcas.kernels.conditional import VANILLA, Levels
from fastcas.kernels.diffusion import CELL_ROWS, Diffusion
from fastcas.kernels.frame import Frame
from fastcas.kernels.sweep import WEIGHT
from fastcas.models import lognormals
from fastcas.models.stochastic import Diffusions
from fastcas.paths import layouts, point_sets
from fastcas.paths.launcher import Grain, Sweep
from fastcas.pricing.exact.engine import estimate_exact
from fastcas.pricing.grids import MAX_STEPS
from fastcas.pricing.request import Request
from fastcas.pricing.stepped.scenarios import Reduction
from fastcas.rotation import learning
from fastcas.rotation import subspace as rotations
from fastcas.rotation.constraints import Support
from fastcas.rotation.moments import (
    MAX_DENSE,
    PILOT,
    check_dense,
    sweep_moments,
)
from fastcas.rotation.subspace import Rotation
from fastcas.sums import methods
from fastcas.sums.problem import balance, first_column


def _sweep(frame: Frame, model: Diffusion) -> Sweep:
    (scenarios, strikes), intervals = model.levels.values.shape, len(model.ends)
    cost = scenarios * (150 * model.durations.shape[1] + 80 * intervals + 600 * strikes)
    least = Grain(balance(model.forwards[: len(model.levels.values)], model.levels).sizes[:1])
    return Sweep(frame, model, scenarios * (strikes + 1), cost, intervals, CELL_ROWS, least)


def _pilot(model: Diffusion, below: np.ndarray, payout: int, smooth: bool) -> Diffusion:
    """The model cut down to its first scenario."""
    values, scales = model.levels.values[:1], model.levels.scales[:1]
    return model._replace(levels=Levels(values, below[:1], scales, payout, smooth))


def fit_stepped(reduction: Reduction, constrained: bool, samples: int) -> Rotation:
    """The paper's rotation, from the gradients of the unsmoothed vanilla payoff."""
    steps, seed = len(reduction.times), reduction.request.settings.seed
    model = reduction.diffusion(np.zeros(steps))
    model = _pilot(model, model.levels.below, VANILLA, False)
    sweep, strikes = _sweep(layouts.dense(2 * steps), model), model.levels.values.shape[1]
    moments = sweep_moments(sweep, slice(strikes), samples, seed)
    if not moments.any():  # No pilot path was exercised: the average's own gradient stands in.
        moments = sweep_moments(sweep, slice(strikes, strikes + 1), samples, seed)
    return rotations.from_moments(moments, Support(tuple(range(steps))) if constrained else None)


def _check_direction(direction: np.ndarray) -> None:
    spot, variance = np.split(direction, 2)
    if np.abs(variance).max() > 1e-10:
        raise ValueError(
            "rotation breaks the support constraint: its direction must be zero on the variance's "
            f"variables (the second half), got entries up to {np.abs(variance).max():.3g}"
        )
    walked = np.cumsum(spot)
    if walked.min() < -1e-6 and walked.max() > 1e-6:
        raise ValueError("rotation breaks the sign constraint: its loadings have both signs")


def dense_sweep(reduction: Reduction) -> Sweep:
    """The sweep of one of the paper's methods, or of a given rotation."""
    request, steps, smooth = reduction.request, len(reduction.times), reduction.smooth
    matrix = None
    if request.rotation is not None:
        rotations.check_rotation(request.rotation, 2 * steps, request.settings.method)
        matrix = request.rotation.matrix
        if smooth:
            _check_direction(request.rotation.direction)
    else:

        def principal() -> np.ndarray:
            check_dense(2 * steps)
            deviations = np.sqrt(np.diff(reduction.times, prepend=0.0))
            return np.kron(np.eye(2), layouts.brownian_axes(deviations))

        matrix = methods.paper_matrix(
            _method(reduction), None, lambda cas: fit_stepped(reduction, cas, PILOT), principal
        )
    direction = first_column(matrix, 2 * steps)[:steps] * smooth
    return _sweep(layouts.dense(2 * steps, matrix, int(smooth)), reduction.diffusion(direction))


def _method(reduction: Reduction) -> str:
    """What runs: with a correlation of +-1 the spot has no noise of its own to pre-integrate."""
    method = reduction.request.settings.method
    method = "preint-auto" if method == "auto" else method
    return method if reduction.smooth else method.replace("preint", "rqmc").replace("cas", "as")


def _learned_sweep(reduction: Reduction) -> Sweep:
    """The sweep of `method="auto"`: a bridge, with its leading variables set by a pilot."""
    model = reduction.diffusion(None if reduction.smooth else np.zeros(len(reduction.ends)))
    ends = reduction.times[reduction.ends - 1]
    frame = layouts.bridge([np.diff(times, prepend=0.0) for times in (ends, reduction.times)])
    # A digital that is not smoothed has no gradient to learn from.
    payout = model.levels.payout if reduction.smooth else VANILLA
    out_of_money = (model.levels.values < model.forwards[0].sum()).astype(float)
    pilot = _pilot(model, out_of_money, payout, reduction.smooth)
    frame = learning.learn(
        frame,
        lambda trial: _sweep(trial, pilot),
        model.levels.values.shape[1],
        reduction.request.settings.paths,
        reduction.request.settings.seed,
    )
    sweep = _sweep(frame, model)
    if (
        reduction.smooth
    ):  # Every path crosses the strike, and the frame is drawn to where it matters.
        sweep.grain = None
    return sweep


def _mixed(reduction: Reduction, payoffs: np.ndarray) -> np.ndarray:
    """Turn `payoffs` (scenarios, strikes, n) into outputs, then any grid errors: (outputs, n)."""
    mixed = np.einsum("os,skn->okn", reduction.mix, payoffs)
    by_name = mixed.reshape(-1, len(reduction.request.names), *mixed.shape[1:])
    return by_name.swapaxes(1, 2).reshape(-1, mixed.shape[-1])


def _misses_forward(sweep: Sweep, model: Diffusion, seed: int) -> bool:
    """Whether a pilot's mean forward is far from the true one, as a positive rho can make it."""
    columns = sweep.paths(point_sets.sobol(sweep.dim, seed, point_sets.CONTROLS), 512)[0]
    forwards = columns[model.levels.values.size]
    surprises = forwards - model.forwards[0].sum() * columns[WEIGHT]
    noise = 2 * surprises.std() / len(forwards) ** 0.5 + 1e-6 * np.abs(forwards).mean()
    return bool(abs(surprises.mean()) > noise)


def _integrand(reduction: Reduction) -> Integrand:
    request = reduction.request
    sweep = dense_sweep(reduction) if reduction.by_step else _learned_sweep(reduction)
    model, controlled = cast(Diffusion, sweep.model), request.settings.method == "auto"
    scenarios, strikes = model.levels.values.shape
    # The conditional forward is a control, mixed as the payoffs are. Its mean is the model's.
    means = model.forwards.sum(axis=1)[:, None]
    sizes = np.abs(reduction.controls).sum(axis=1, keepdims=True) * (
        np.abs(model.forwards).sum() or 1.0
    )

    # In the money, a vanilla payoff is the forward plus the other side's. That part of the slope is
    # known, so it is not left to a pilot that may never see the forward's tail.
    levels = model.levels
    # If that tail holds much of its mean, the forward is no control, and every level is taken from
    # the side that is bounded.
    elusive = (
        controlled
        and request.models.rhos[0] > 0
        and _misses_forward(sweep, model, request.settings.seed)
    )
    exercised = (means[0] >= (0.0 if elusive else levels.values[0])) - levels.below[0]
    known_slopes = np.outer(levels.scales, exercised)[..., None] * (
        controlled and levels.payout == VANILLA
    )

    def combine(columns: np.ndarray) -> np.ndarray:
        payoffs, forwards, rest = np.split(columns[0], np.cumsum([scenarios * strikes, scenarios]))
        surprises = forwards - means * rest[WEIGHT]
        payoffs = payoffs.reshape(scenarios, strikes, -1) - known_slopes * surprises[:, None]
        controls = np.einsum("os,sn->on", reduction.controls, surprises) / sizes
        return np.concatenate(
            [_mixed(reduction, payoffs), controls[: None if controlled else 0], rest]
        )[None]

    def finer(rows: np.ndarray) -> Integrand | None:
        most = MAX_STEPS if controlled else MAX_DENSE // 2
        if request.rotation is not None or 2 * len(reduction.times) > most:
            return None
        return _integrand(dataclasses.replace(reduction, refinement=2 * reduction.refinement))

    return KernelIntegrand(
        sweep,
        request.settings,
        _method(reduction),
        strikes * len(request.names),
        noise=(np.inf if elusive else 1e-12,) * len(reduction.controls) * controlled,
        combine=combine,
        finer=finer,
    )


def estimate_stepped(request: Request[Diffusions]) -> Outcome:
    """Estimate a request of one row."""
    by_step = request.settings.method != "auto" or request.rotation is not None
    reduction = Reduction(request, by_step)
    reduced = reduction.diffusion(None)
    # On a grid, part of a continuous average is fixed today; in truth none of it is.
    levels = reduced.levels
    if reduction.continuous:
        unfixed = request.contracts.strikes - reduction.known
        levels = levels._replace(values=unfixed.repeat(len(reduced.forwards), axis=0))
    certain = balance(reduced.forwards, levels).one_sided.all(axis=0, keepdims=True)

    def known() -> np.ndarray:
        # Only the forwards matter then, and they are the same under every model.
        still = dataclasses.replace(request, models=lognormals.without_noise(request.models))  # type: ignore[arg-type]
        return estimate_exact(cast(Request[lognormals.Lognormals], still)).value

    return methods.unless_certain(
        certain.repeat(len(request.names), axis=1),
        known,
        lambda goal: loop.run(_integrand(reduction), request.settings, goal),
        request.settings,
        request.goal(),
    )
