"""The Black-Scholes model."""

import dataclasses
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from fastcas.inputs.arguments import LARGEST, MAX_ASSETS, Columns, Matrix, Number, Rates
from fastcas.inputs.curve import Curves, Numbers, Rate
from fastcas.models import lognormals
from fastcas.models.base import Model
from fastcas.models.lognormals import Lognormals


@dataclasses.dataclass(frozen=True)
class BlackScholes(Model[Lognormals], name="black_scholes"):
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

    spot: float | Numbers
    vol: Rate | Sequence[Rate] | np.ndarray
    _: dataclasses.KW_ONLY
    correlation: float | Sequence[Numbers] | np.ndarray | None = None
    rate: Rate = 0.0
    dividend: Rate | Sequence[Rate] | np.ndarray = 0.0

    _ARGUMENTS: ClassVar = {
        "spot": Number(high=LARGEST, positive=True, most=MAX_ASSETS),
        "vol": Rates(low=0.0, most=MAX_ASSETS),
        "correlation": Matrix(most=MAX_ASSETS, optional=True),
        "rate": Rates(),
        "dividend": Rates(most=MAX_ASSETS),
    }

    @classmethod
    def _batched(cls, columns: Columns) -> Lognormals:
        spots = lognormals.spots_of("spot", columns)
        return Lognormals(
            spots,
            Curves.of(columns["rate"]),
            lognormals.per_asset("dividend", columns, "spot"),
            lognormals.per_asset("vol", columns, "spot"),
            lognormals.correlations(columns["correlation"], *spots.shape),
        )
