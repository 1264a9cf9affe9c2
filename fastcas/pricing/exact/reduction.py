"""Reduce a Black-Scholes contract to a sum of exponentials of Gaussians."""

import math
from typing import Any

import numpy as np

from fastcas import _checks
from fastcas.contracts import schedule
from fastcas.contracts.schedule import Ladder, Schedule
from fastcas.inputs import curve
from fastcas.inputs.curve import Curve
from fastcas.kernels.gaussian import Market
from fastcas.models.black_scholes import Assets, BlackScholes, assets_of
from fastcas.paths import linear
from fastcas.sums.problem import MAX_DEVIATION, ExponentialSums


def _step_covariances(assets: Assets, times: np.ndarray) -> np.ndarray:
    """The covariance (steps, assets, assets) of the log-returns up to each time."""
    ends = np.union1d(times, curve.ends(times[-1], *assets.vols))
    vols = np.stack([curve.at(vol, ends) for vol in assets.vols], axis=1)
    weighted = vols * np.diff(ends, prepend=0.0)[:, None]
    cuts = np.searchsorted(ends, times[:-1]) + 1
    pieces = zip(np.split(weighted, cuts), np.split(vols, cuts), strict=True)
    return assets.correlation * np.array([np.einsum("ka,kb->ab", *piece) for piece in pieces])


def _noise(assets: Assets, dates: Schedule, triangular: bool) -> tuple[np.ndarray, np.ndarray]:
    """The `scales` and `factors` of one market, after checking that its variance is in range."""
    if Curve in map(type, assets.vols):
        covariances = _step_covariances(assets, dates.times)
        deviation = math.sqrt(covariances.sum(axis=0).max())
        scales, factors = np.ones(len(covariances)), linear.triangular_factor(covariances)
        if len(assets.vols) == 1:
            scales, factors = factors[:, 0, 0].copy(), np.ones((1, 1, 1))
    else:
        flat: Any = assets.vols
        deviation = max(flat) * math.sqrt(dates.times[-1])
        factor = linear.triangular_factor(assets.correlation) if triangular else assets.factor
        scales = dates.times.copy()
        scales[1:] -= dates.times[:-1]
        scales, factors = np.sqrt(scales), np.array(assets.vols)[None, :, None] * factor
    if deviation > MAX_DEVIATION:
        rule = f"keep vol * sqrt(time) within {MAX_DEVIATION:g}, not {deviation:.3g} (20% is 0.2)"
        raise _checks.refuse("vol", rule, assets.vols)
    return scales[None], factors[None]


def to_sums(
    ladder: Ladder, model: BlackScholes, dates: Schedule, triangular: bool
) -> ExponentialSums:
    """The problem of one ladder's prices.

    A `triangular` factor is the paper's standard construction, in whose variables rotations are
    given. Otherwise the factor has only as many columns as its rank.
    """
    assets, maturity, times = assets_of(model), ladder.option.maturity, dates.times
    schedule.check_size(len(assets.spots), len(times))
    holdings = schedule.basket_weights(ladder.option, len(assets.spots)) * assets.spots
    discount = math.exp(-schedule.accrued("rate", model.rate, maturity))
    distinct = assets.dividends[:1] if not isinstance(model.dividend, tuple) else assets.dividends
    for dividend in distinct:
        schedule.accrued("dividend", dividend, maturity)
    payouts = np.array([curve.integral(dividend, times) for dividend in distinct])
    forwards = (
        np.exp(curve.integral(model.rate, times) - payouts) * dates.weights * holdings[:, None]
    )
    constant = dates.known + (dates.today * holdings.sum() if dates.today else 0.0)
    return ExponentialSums(
        Market(forwards.reshape(1, -1), *_noise(assets, dates, triangular)),
        schedule.levels(ladder, [constant], [discount]),
    )
