"""Launch the Fourier kernel: the part of each output that a model's transform gives."""

import numpy as np

from fastcas.estimation.settings import Goal
from fastcas.kernels.fourier import Inversion, Inverted, invert
from fastcas.models.stochastic import Diffusions, transform_address
from fastcas.pricing.request import Request
from fastcas.pricing.stepped.scenarios import Terms
from fastcas.pricing.stepped.stencils import Scenarios
from fastcas.pricing.stepped.sweeps import shares_of
from fastcas.simd.threads import launch

# The integral's share of an absolute tolerance, and of a relative one if there are paths to come.
# That is measured on Chernoff's bound, which is some tens or hundreds of times the price.
_SHARE, _RELATIVE_SHARE = 0.01, 1e-4
# The same with no tolerance: if there are no paths to come, and if there are.
_FINEST, _FINE = 1e-14, 1e-10
_MOST_PLACES = 256  # Levels that share one task's transform, unless one ladder has more.
_ONE_RUN = np.arange(1), np.arange(2)
_COST = 4e4  # About the operations for one date and one scenario.


def _runs(terms: Terms, shares: np.ndarray, strikes: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows in runs that have one model and schedule, and where each run starts.

    Rows whose `shares` differ only by rounding are given those of their run's first.
    """
    rows = len(shares)
    if rows == 1:
        return _ONE_RUN
    keys = np.hstack([terms.parameters[:, 0], terms.durations[:, 0], shares[:, 0].round(12)])
    _, firsts, kinds = np.unique(
        keys.view(f"V{keys[0].nbytes}").ravel(), return_index=True, return_inverse=True
    )
    shares[:] = shares[firsts[kinds]]
    members = kinds.argsort(kind="stable")
    rank = np.arange(rows) - kinds[members].searchsorted(kinds[members])
    return members, np.append(np.flatnonzero(rank % max(_MOST_PLACES // strikes, 1) == 0), rows)


def integrate(
    request: Request[Diffusions], terms: Terms, scenarios: Scenarios, mix: np.ndarray, goal: Goal
) -> tuple[Inverted, np.ndarray]:
    """Mix the leading scenarios, and give Y's shares too. The `goal` is in the stencils' units."""
    (rows, count, dates), strikes = terms.forwards.shape, request.rungs
    shares = shares_of(terms.forwards[:, scenarios.plain] if count > 1 else terms.forwards)
    absolute = _SHARE * goal.absolute
    if request.per_rung > 1:
        absolute = absolute.reshape(rows, strikes, -1).min(axis=2)
    least = _FINEST if goal.adaptive or dates == 1 else _FINE
    job = Inversion(
        transform_address(request.models.kind),
        terms.parameters,
        terms.durations,
        terms.forwards,
        shares,
        scenarios.novel,
        terms.levels(request, smooth=True),
        mix,
        absolute,
        np.maximum(_RELATIVE_SHARE * goal.relative[:, 0] * (dates > 1), least),
        *_runs(terms, shares, strikes),
    )
    shape = (rows, strikes, len(mix))
    cuts, scales = np.zeros((rows, count, strikes)), np.zeros((2, rows))
    out = Inverted(np.zeros(shape), np.empty(shape), np.zeros(shape[:2]), *scales, cuts)
    out.error.fill(np.inf)
    launch(invert, (rows - 1) * mix.shape[1] * dates * _COST, job, out)
    return out, shares
