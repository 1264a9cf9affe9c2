"""Price under Black-Scholes."""

import dataclasses

import numpy as np

from fastcas.contracts import schedule
from fastcas.contracts.schedule import Schedule
from fastcas.estimation import loop
from fastcas.estimation.integrand import Extrapolation, Integrand
from fastcas.estimation.loop import Outcome
from fastcas.inputs import curve
from fastcas.kernels.conditional import VANILLA
from fastcas.models.black_scholes import BlackScholes, assets_of
from fastcas.pricing.exact import reduction, sensitivities
from fastcas.pricing.request import PRICE, Request
from fastcas.rotation.subspace import MAX_DENSE, PILOT, Rotation
from fastcas.sums import methods
from fastcas.sums.problem import ExponentialSums

# Steps of the coarsest of the three grids of a continuous average: at first, and at most.
_COARSEST, _MOST_COARSEST = 8, 256


def _problem(request: Request, model: BlackScholes, dates: Schedule) -> ExponentialSums:
    triangular = request.settings.method != "auto" or request.rotation is not None
    sums = reduction.to_sums(request.ladder, model, dates, triangular)
    if request.names == PRICE:
        return sums
    wanted = sensitivities.wanted(request.ladder.option, model, dates, request.names)
    return dataclasses.replace(sums, wanted=wanted)


def _fitter(sums: ExponentialSums, samples: int, seed: int) -> methods.Fit:
    """Fit on the vanilla payoff, since a digital's gradient is zero almost everywhere."""
    return lambda constrained: sums.fit(
        sums.levels._replace(payout=VANILLA), constrained, samples, seed
    )


def _grids(request: Request, model: BlackScholes, coarsest: int) -> list[Schedule]:
    """Grids of steps h, 2h and 4h. They hold the curves' knots, or the error would not be even."""
    option, assets = request.ladder.option, assets_of(model)
    ends = curve.ends(option.maturity, model.rate, *assets.vols, *assets.dividends)
    counts = schedule.steps_to_reach(np.diff(ends, prepend=0.0), coarsest)
    return [schedule.trapezoid(option, schedule.subdivide(ends, k * counts)) for k in (4, 2, 1)]


def single_grid(request: Request) -> Schedule | None:
    """The request's one schedule, or None for a continuous average that is extrapolated."""
    option = request.ladder.option
    if not schedule.is_continuous(option):
        return schedule.discrete(option)
    if request.steps is None:
        return None
    times = schedule.subdivide(np.array([option.maturity]), np.array([request.steps]))
    return schedule.trapezoid(option, times)


def _extrapolation(request: Request, model: BlackScholes, coarsest: int) -> Integrand:
    settings = request.settings
    grids: list[Integrand] = []
    for dates in _grids(request, model, coarsest):
        sums = _problem(request, model, dates)
        rotation = None if grids else request.rotation
        grids.append(
            methods.integrand(sums, settings, rotation, _fitter(sums, PILOT, settings.seed))
        )
    most = schedule.MAX_TERMS if settings.method == "auto" else MAX_DENSE
    can_refine = request.rotation is None and coarsest < _MOST_COARSEST and 8 * sums.terms <= most
    return Extrapolation(
        grids, lambda: _extrapolation(request, model, 2 * coarsest) if can_refine else None
    )


def _solve_continuous(request: Request, model: BlackScholes) -> Outcome:
    # Where exercise is certain only the forwards matter, and a fine grid gets them to rounding.
    fine = min(64, schedule.MAX_TERMS // (8 * len(assets_of(model).spots)))
    grids = [_problem(request, model, dates) for dates in _grids(request, model, fine)]
    return methods.unless_certain(
        grids[0].certain(),
        lambda: (np.stack([g.at_forwards() for g in grids], -1) * Extrapolation.VALUE).sum(-1),
        lambda judged: loop.run(
            _extrapolation(request, model, _COARSEST), request.settings, judged
        ),
        request.settings,
        request.judged(1, grids[0].outputs),
    )


def batchable(request: Request, model: BlackScholes) -> ExponentialSums | None:
    """The request's problem, if `solve_batch` can take it along with others of its shape."""
    dates = single_grid(request) if request.settings.method == "auto" else None
    return _problem(request, model, dates) if dates else None


def solve_batch(request: Request, sums: ExponentialSums) -> Outcome:
    """Estimate problems that were all made for requests like this one."""
    fit = _fitter(sums, PILOT, request.settings.seed)
    judged = request.judged(sums.problems, sums.outputs)
    return methods.solve(sums, request.settings, request.rotation, fit, judged)


def solve(request: Request, model: BlackScholes) -> Outcome:
    """Estimate a request."""
    dates = single_grid(request)
    if dates is None:
        return _solve_continuous(request, model)
    return solve_batch(request, _problem(request, model, dates))


def in_standard_form(request: Request, model: BlackScholes) -> ExponentialSums:
    """The prices' problem in a rotation's variables, on the finest grid that `solve` starts on."""
    dates = single_grid(request) or _grids(request, model, _COARSEST)[0]
    return reduction.to_sums(request.ladder, model, dates, triangular=True)


def fit(request: Request, model: BlackScholes, constrained: bool, samples: int) -> Rotation:
    """The paper's rotation."""
    return _fitter(in_standard_form(request, model), samples, request.settings.seed)(constrained)
