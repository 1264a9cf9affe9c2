"""Reduce options on lognormal assets to sums of exponentials of Gaussians."""

import dataclasses

import numpy as np

from fastcas import _checks
from fastcas.contracts import schedule
from fastcas.contracts.schedule import Schedule
from fastcas.inputs.batch import largest, require
from fastcas.kernels.gaussian import Market
from fastcas.models.lognormals import Lognormals
from fastcas.paths import linear
from fastcas.pricing.request import Request, levels
from fastcas.sums.problem import MAX_DEVIATION, ExponentialSums

MAX_TERMS = 20_000


def _step_covariances(models: Lognormals, times: np.ndarray) -> np.ndarray:
    """The covariances (rows, steps, assets, assets) of the log-returns up to each time."""
    # Between these ends every rate is constant.
    both = np.hstack([np.minimum(models.vols.breaks(), times[:, -1:]), times])
    order = np.argsort(both, axis=1, kind="stable")
    ends = np.take_along_axis(both, order, axis=1)
    pieces = models.covariance_rates(ends) * np.diff(ends, prepend=0.0)[:, None, None]
    pieces = np.moveaxis(pieces, -1, 1).reshape(ends.size, *pieces.shape[1:3])
    lasts = np.flatnonzero(order >= both.shape[1] - times.shape[1])
    steps = np.add.reduceat(pieces, np.append(0, lasts[:-1] + 1))
    return steps.reshape(*times.shape, *steps.shape[1:])


def _check_deviations(models: Lognormals, times: np.ndarray) -> None:
    variances = dataclasses.replace(models.vols, values=models.vols.values**2).integral(
        times[:, -1:]
    )
    deviations = np.sqrt(variances)

    def error(row: int) -> ValueError:
        rule = f"keep vol * sqrt(time) within {MAX_DEVIATION:g}, not {deviations[row].max():.3g}"
        return _checks.refuse("vol", f"{rule} (20% is 0.2)", models.vols.shown(row))

    require(deviations <= MAX_DEVIATION, error)


def noise(models: Lognormals, times: np.ndarray, triangular: bool) -> tuple[np.ndarray, np.ndarray]:
    """The `scales` and `factors` of a market, after checking that its variance is in range.

    A `triangular` factor is the paper's standard construction, in whose variables rotations are
    given. Otherwise the factor has only as many columns as its rank.
    """
    vols, correlations = models.vols, models.correlations
    if largest(vols.values) ** 2 * largest(times[:, -1]) > MAX_DEVIATION**2:
        _check_deviations(models, times)
    if vols.ends is None:
        factors = correlations.factors[..., : correlations.ranks[0]]
        if triangular:
            factors = linear.triangular_factor(correlations.matrices)
        scales = times.copy()
        scales[:, 1:] -= times[:, :-1]
        scales, factors = np.sqrt(scales), (vols.values * factors)[:, None]
    else:
        covariances = _step_covariances(models, times)
        scales, factors = np.ones(times.shape), linear.triangular_factor(covariances)
        if models.spots.shape[1] == 1:
            scales, factors = factors[..., 0, 0].copy(), np.ones((len(times), 1, 1, 1))
    return scales, np.ascontiguousarray(factors)


def holdings(request: Request[Lognormals]) -> np.ndarray:
    """What each asset adds to the basket today: (rows, assets)."""
    spots = request.models.spots
    if request.contracts.weights is None and spots.shape[1] == 1:
        return spots
    return schedule.basket_weights(request.contracts, request.assets) * spots


def to_sums(request: Request[Lognormals], dates: Schedule, triangular: bool) -> ExponentialSums:
    """The problems of a request's prices."""
    models, times, assets = request.models, dates.times, request.assets
    if assets * times.shape[1] > MAX_TERMS:
        raise ValueError(
            f"fixings and spot make {times.shape[1]:,} dates for {assets:,} assets; "
            f"the limit on their product is {MAX_TERMS:,}"
        )
    held = holdings(request)
    forwards = np.exp(models.growth(times)) * dates.weights[:, None] * held[..., None]
    constants = dates.known
    if np.count_nonzero(dates.today):
        constants = constants + dates.today * held.sum(axis=1)
    discounts = models.discounts(request.contracts.maturity[:, None])[:, 0]
    return ExponentialSums(
        Market(forwards.reshape(len(times), -1), *noise(models, times, triangular)),
        levels(request.contracts, constants, discounts),
    )
