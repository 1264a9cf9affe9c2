"""The Black-Scholes model."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from fastcas import _checks
from fastcas.contracts.option import LARGEST, MAX_ASSETS
from fastcas.inputs import curve
from fastcas.inputs.curve import Rate
from fastcas.inputs.stored import Stored
from fastcas.paths import linear


def _per_asset(name: str, value: Any, assets: int, low: float = -math.inf) -> Any:
    """Check one rate for all assets, or a sequence of one for each."""
    if not _checks.is_sequence(value):
        return curve.check(name, value, low)
    if len(value) != assets:
        raise ValueError(f"{name} has {len(value)} values, and spot has {assets}")
    return tuple([curve.check(name, rate, low) for rate in value])


def _check_correlation(value: Any, assets: int) -> Any:
    if value is None:
        if assets > 1:
            raise _checks.refuse("correlation", f"be given for {assets} assets", value)
        return None
    if not _checks.is_sequence(value):
        return _checks.number("correlation", value, -1.0, 1.0)
    if len(value) != assets:
        raise ValueError(f"correlation has {len(value)} rows, and spot has {assets} values")
    matrix = _checks.symmetric("correlation", value, assets)
    largest = matrix.flat[np.abs(matrix).argmax()]
    if abs(largest) > 1 + 1e-10:
        raise _checks.refuse("correlation", "be between -1 and 1", largest)
    if np.abs(matrix.diagonal() - 1).max() > 1e-10:
        raise _checks.refuse("correlation", "have ones on its diagonal", matrix.diagonal())
    return tuple(map(tuple, matrix.tolist()))


@functools.lru_cache(maxsize=16)
def _factorise(correlation: Any, assets: int) -> tuple[np.ndarray, np.ndarray]:
    """The correlation matrix, less any negative part that rounding gave it, and its factor."""
    matrix = np.ones((assets, assets)) * (1.0 if correlation is None else correlation)
    matrix.flat[:: assets + 1] = 1.0
    factor = linear.principal_factor("correlation", matrix) if assets > 1 else matrix
    if factor.shape[1] < assets:
        factor /= np.sqrt(np.square(factor).sum(axis=1, keepdims=True))
        matrix = linear.multiply(factor, factor.T)
    return matrix, factor


@dataclasses.dataclass(frozen=True)
class BlackScholes(Stored):
    """Geometric Brownian motion, for one asset or several.

    Parameters
    ----------
    spot : float or sequence of float
        Today's prices.
    vol : float, Curve, or a sequence with one of either for each asset
        As a fraction: 0.2 is 20%.
    correlation : float or matrix, optional
        One number for every pair, or a positive semidefinite matrix. Required for several assets.
    rate : float or Curve
        Continuously compounded.
    dividend : float, Curve, or a sequence with one of either for each asset
        Continuous yield.

    Examples
    --------
    >>> import fastcas as fc
    >>> fc.BlackScholes([100, 90], 0.2, correlation=0.5, rate=0.05)
    BlackScholes(spot=(100.0, 90.0), vol=0.2, correlation=0.5, rate=0.05, dividend=0.0)
    """

    spot: Any
    vol: Any
    _: dataclasses.KW_ONLY
    correlation: Any = None
    rate: Any = 0.0
    dividend: Any = 0.0

    def __post_init__(self) -> None:
        spots = _checks.vector("spot", self.spot, MAX_ASSETS, positive=True, high=LARGEST)
        assets = len(spots)
        if not assets:
            raise _checks.refuse("spot", "not be empty", spots)
        vol = _per_asset("vol", self.vol, assets, low=0.0)
        dividend = _per_asset("dividend", self.dividend, assets)
        correlation = _check_correlation(self.correlation, assets)
        self.__dict__.update(
            spot=spots if _checks.is_sequence(self.spot) else spots[0],
            vol=vol,
            correlation=correlation,
            rate=curve.check("rate", self.rate),
            dividend=dividend,
            _assets=Assets(
                np.array(spots),
                vol if isinstance(vol, tuple) else (vol,) * assets,
                dividend if isinstance(dividend, tuple) else (dividend,) * assets,
                *_factorise(correlation, assets),
            ),
        )


@dataclasses.dataclass
class Assets:
    """A model's parameters, spelt out for each asset."""

    spots: np.ndarray
    vols: tuple[Rate, ...]
    dividends: tuple[Rate, ...]
    correlation: np.ndarray
    factor: np.ndarray


def assets_of(model: BlackScholes) -> Assets:
    """The parameters that the model worked out when it was checked."""
    assets: Assets = model.__dict__["_assets"]
    return assets
