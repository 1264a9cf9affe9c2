"""Batches of correlated lognormal assets, and the rules on their volatilities and correlations."""

import dataclasses

import numpy as np

from fastcas import _checks
from fastcas.inputs.arguments import Columns
from fastcas.inputs.batch import Batch, require, symmetric, within
from fastcas.inputs.curve import Curves
from fastcas.models.base import Assets
from fastcas.paths import linear

_ROUNDING = 1e-10


@dataclasses.dataclass
class Correlations(Batch):
    """Correlation matrices, less any negative part that rounding gave them."""

    matrices: np.ndarray  # (rows, assets, assets)
    factors: np.ndarray  # the same shape: principal components, zero past the rank
    ranks: np.ndarray  # (rows,)


_ALONE = Correlations(np.ones((1, 1, 1)), np.ones((1, 1, 1)), np.ones(1, int))


@dataclasses.dataclass
class Lognormals(Assets):
    """Assets whose log-prices are Gaussian."""

    vols: Curves
    correlations: Correlations

    def curves(self) -> tuple[Curves, ...]:
        return *super().curves(), self.vols

    def shapes(self) -> np.ndarray:
        return self.correlations.ranks

    def covariance_rates(self, times: np.ndarray) -> np.ndarray:
        """The covariance of the log-returns in unit time (rows, assets, assets, times)."""
        vols = self.vols.at(times)
        return np.asarray(self.correlations.matrices[..., None] * vols[:, :, None] * vols[:, None])


def spots_of(name: str, columns: Columns) -> np.ndarray:
    """Today's prices (rows, assets)."""
    spots: np.ndarray = columns[name]
    if not spots.size:
        raise _checks.refuse(name, "not be empty", ())
    return spots if spots.ndim > 1 else spots[:, None]


def per_asset(name: str, columns: Columns, spots: str) -> Curves:
    """One rate for all the assets of the column `spots`, or one for each."""
    curves = Curves.of(columns[name])
    if curves.listed and (given := curves.values.shape[1]) != (assets := columns[spots][0].size):
        raise ValueError(f"{name} has {given} values, and {spots} has {assets}")
    return curves


def _matrices(column: np.ndarray, assets: int) -> np.ndarray:
    """Checked matrices (rows, assets, assets) from one number, a flat list or a matrix a row."""
    if column.ndim == 1:
        within("correlation", column, -1.0, 1.0)
        matrices = column.repeat(assets * assets)
    else:
        if column.ndim == 2 and column.shape[1] != assets * assets:
            rule = f"have 1 entry, or {assets * assets} for {assets} assets"
            require(column != column, lambda row: _checks.refuse("correlation", rule, column[row]))
        if column.ndim == 3 and column.shape[1] != assets:
            raise ValueError(
                f"correlation has {column.shape[1]} rows, and there are {assets} assets"
            )
        square = column if column.ndim == 3 else column.reshape(-1, assets, assets)
        matrices = symmetric("correlation", square, assets)
        within("correlation", matrices / (1 + _ROUNDING * (np.abs(matrices) < 1.001)), -1.0, 1.0)
        diagonals, rule = matrices.diagonal(axis1=1, axis2=2), "have ones on its diagonal"
        require(
            np.abs(diagonals - 1) <= _ROUNDING,
            lambda row: _checks.refuse("correlation", rule, diagonals[row]),
        )
    flat = matrices.reshape(len(column), -1)
    flat[:, :: assets + 1] = 1.0
    return flat.reshape(-1, assets, assets)


def correlations(column: np.ndarray | None, rows: int, assets: int) -> Correlations:
    """Check and factorise a column of correlations."""
    if column is None and assets > 1:
        raise _checks.refuse("correlation", f"be given for {assets} assets", None)
    matrices = _ALONE.matrices if column is None else _matrices(column, assets)
    if assets == 1:
        return _ALONE if rows == 1 else _ALONE.take(np.zeros(rows, int))
    factors, ranks = linear.principal_factors("correlation", matrices)
    if len(singular := np.flatnonzero(ranks < assets)):
        factors[singular] /= np.hypot.reduce(factors[singular], axis=2, keepdims=True)
        matrices[singular] = np.einsum("paf,pbf->pab", factors[singular], factors[singular])
    return Correlations(matrices, factors, ranks)


def without_noise(assets: Assets) -> Lognormals:
    """Single assets with the same forwards, and no volatility."""
    rows = len(assets.spots)
    vols, alone = Curves.of(np.zeros(rows)), correlations(None, rows, 1)
    return Lognormals(assets.spots, assets.rate, assets.dividends, vols, alone)
