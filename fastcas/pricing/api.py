"""The public pricing functions."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastcas import _checks
from fastcas.contracts.option import Option
from fastcas.contracts.schedule import Ladder
from fastcas.estimation.loop import Outcome
from fastcas.estimation.result import Estimate
from fastcas.estimation.settings import Settings, read
from fastcas.models.black_scholes import BlackScholes
from fastcas.models.stochastic import SCHEMES, StochasticVolatility
from fastcas.pricing.exact import engine as gaussian
from fastcas.pricing.exact import pathwise
from fastcas.pricing.request import GREEKS, PRICE, Request
from fastcas.pricing.stepped import engine as diffusion
from fastcas.pricing.stepped.scenarios import MAX_STEPS, Reduction
from fastcas.rotation.subspace import PILOT, Rotation, check_pilot

Model = BlackScholes | StochasticVolatility
_MAX_OUTPUTS = 2**18


def make_request(
    option: Option,
    model: Model,
    names: tuple[str, ...],
    settings: Settings,
    rotation: Rotation | None,
    steps: int | None,
    scheme: str | None,
) -> Request:
    """Check the arguments that the pricing functions share."""
    _checks.instance("option", option, Option, "an Option")
    _checks.instance("model", model, Model, "a model, such as BlackScholes or Heston")
    if steps is not None:
        steps = _checks.integer("steps", steps, 1, MAX_STEPS)
    scheme = "auto" if scheme is None else _checks.choice("scheme", scheme, SCHEMES)
    ladder = Ladder.of(option)
    if "gamma" in names and len(ladder.strikes) * np.size(model.spot) ** 2 > _MAX_OUTPUTS:
        raise ValueError(
            f"gamma for every strike is more than the limit of {_MAX_OUTPUTS:,} values"
        )
    return Request(ladder, names, settings, rotation, steps, scheme)


def check_greeks(name: str, which: str | Sequence[str]) -> tuple[str, ...]:
    """Return one name of a Greek, or several, as a tuple without repeats."""
    names = list(which) if _checks.is_sequence(which) or isinstance(which, set) else [which]
    return tuple(dict.fromkeys([_checks.choice(name, greek, GREEKS) for greek in names]))


def solve(request: Request, model: Model) -> Outcome:
    """Estimate a checked request."""
    if isinstance(model, BlackScholes):
        return gaussian.solve(request, model)
    return diffusion.solve(request, model)


def price(
    option: Option,
    model: Model,
    *,
    rotation: Rotation | None = None,
    steps: int | None = None,
    scheme: str | None = None,
    **settings: Any,
) -> Estimate:
    """Price an option, discounted from its maturity.

    Parameters
    ----------
    option : Option
    model : BlackScholes, Heston, HullWhite, GarchDiffusion or SteinStein
    rotation : Rotation, optional
        From `fit_rotation`, to use in place of a fresh fit.
    steps : int, optional
        Time steps of a stochastic-volatility model or a continuous average. If given, the target
        is that discretised problem and `bias` is 0.
    scheme : {"auto", "euler"}, optional
        How the variance is stepped. "euler" is the paper's.
    **settings
        ``n=1024`` points in each of ``replicates=16``; ``abs_tol``, ``rel_tol`` and
        ``max_n=2**20``, to refine until the 99% half-width plus `bias` meets either tolerance;
        ``seed=0``; ``method="auto"``, or one of the paper's; ``sampler``, a QMCPy generator.

    Returns
    -------
    Estimate
        With one entry for each strike of a ladder.

    Warns
    -----
    ConvergenceWarning
        If a tolerance is not met.

    Examples
    --------
    >>> import fastcas as fc
    >>> asian = fc.Option(strike=100, maturity=1.0, fixings=32)
    >>> round(fc.price(asian, fc.BlackScholes(100, 0.2, rate=0.05), abs_tol=1e-6).value, 5)
    5.91057
    """
    request = make_request(option, model, PRICE, read(settings), rotation, steps, scheme)
    outcome = solve(request, model)
    outcome.clip(np.inf)
    return outcome.estimate(request.settings, slice(None) if type(option.strike) is tuple else 0)


def greeks(
    option: Option,
    model: Model,
    *,
    which: str | Sequence[str] = GREEKS[:5],
    rotation: Rotation | None = None,
    steps: int | None = None,
    scheme: str | None = None,
    **settings: Any,
) -> dict[str, Estimate]:
    """Estimate derivatives of the price, each per unit of its parameter.

    Parameters
    ----------
    option : Option
    model : BlackScholes, Heston, HullWhite, GarchDiffusion or SteinStein
    which : str or sequence of str
        Any of "delta", "gamma", "vega", "rho", "theta" (time passes, dates stay) and
        "maturity_theta" (the maturity grows, and the schedule with it).
    rotation, steps, scheme, **settings
        As for `price`. A tolerance applies to every Greek.

    Returns
    -------
    dict of str to Estimate
        A ladder adds a first axis. If `spot` is a sequence, delta and vega have an axis over the
        assets and gamma has two.

    Examples
    --------
    >>> import fastcas as fc
    >>> result = fc.greeks(fc.Option(100, 1.0), fc.BlackScholes(100, 0.2), which=["delta"])
    >>> round(result["delta"].value, 6)
    0.539828
    """
    names = check_greeks("which", which)
    if not names:
        raise _checks.refuse("which", "name at least one Greek", which)
    request = make_request(option, model, names, read(settings), rotation, steps, scheme)
    estimates = {}
    for part, outcome in solve_greeks(request, model):
        for name, columns in part.columns(np.size(model.spot)).items():
            if not isinstance(model.spot, tuple):
                columns = columns.ravel()
            columns = columns if isinstance(option.strike, tuple) else columns[0]
            estimates[name] = outcome.estimate(request.settings, columns)
    return estimates


def solve_greeks(request: Request, model: Model) -> list[tuple[Request, Outcome]]:
    """Estimate all outputs in one pass or, under the paper's methods, each in its own."""
    if request.settings.method == "auto" or request.names == PRICE:
        return [(request, solve(request, model))]
    covered = pathwise.check_covered(request, model)
    parts = [dataclasses.replace(request, names=(name,)) for name in request.names]
    return [
        (part, solve(part, model) if part.names == PRICE else pathwise.solve(part, covered))
        for part in parts
    ]


def fit_rotation(
    option: Option,
    model: Model,
    *,
    steps: int | None = None,
    scheme: str | None = None,
    constrained: bool = True,
    samples: int = PILOT,
    seed: int | None = 0,
) -> Rotation:
    """Fit the paper's constrained active subspace to a contract.

    The rotation serves any contract with as many variables and weights of the same signs.

    Parameters
    ----------
    option : Option
    model : BlackScholes, Heston, HullWhite, GarchDiffusion or SteinStein
    steps, scheme
        As for `price`, which must be given the same `steps`.
    constrained : bool
        False gives the plain active subspace, for ``method="rqmc-as"``.
    samples : int
        Points at which gradients are taken.
    seed : int or None

    Returns
    -------
    Rotation
        Of the path's increments: asset by asset under Black-Scholes, and the spot's then the
        variance's under stochastic volatility.

    Examples
    --------
    >>> import fastcas as fc
    >>> asian = fc.Option(100, 1.0, fixings=32)
    >>> rotation = fc.fit_rotation(asian, fc.BlackScholes(100, 0.2))
    >>> fc.price(asian, fc.BlackScholes(101, 0.21), rotation=rotation).stderr < 1e-4
    True
    """
    samples, seed = check_pilot(samples, seed)
    settings = Settings(seed=seed, method="preint-cas")
    request = make_request(option, model, PRICE, settings, None, steps, scheme)
    if isinstance(model, BlackScholes):
        return gaussian.fit(request, model, constrained, samples)
    return diffusion.fit(Reduction(request, model, by_step=True), constrained, samples)


def payoff_function(
    option: Option, model: Model, steps: int | None, scheme: str | None
) -> tuple[Callable[[np.ndarray], np.ndarray], int]:
    """The first strike's discounted payoff as a function of increments (n, dim), and dim."""
    request = make_request(option, model, PRICE, Settings(method="rqmc-std"), None, steps, scheme)
    if isinstance(model, BlackScholes):
        sweep = gaussian.in_standard_form(request, model).rotated(None, False)
    else:
        sweep = diffusion.dense_sweep(Reduction(request, model, by_step=True))
    return lambda x: sweep.at(x)[0], sweep.dim
