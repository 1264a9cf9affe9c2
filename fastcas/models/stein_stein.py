"""Stein and Stein's model."""

import dataclasses

import numpy as np

from fastcas.kernels.diffusion import Moved, euler_move, quadratic_move
from fastcas.models.steps import reversion
from fastcas.models.stochastic import StochasticVolatility
from fastcas.simd.lanes import Lanes, fma, maximum, splat, sqrt, where


@dataclasses.dataclass(frozen=True, repr=False)
class SteinStein(StochasticVolatility, name="stein_stein"):
    """Stein and Stein's model with correlation: ``dv = kappa (theta - v) dt + sigma dW``.

    Parameters
    ----------
    spot : float
    vol0 : float
        Initial volatility, not negative. The volatility v may later change sign.
    kappa, theta : float
        Speed of mean reversion, and long-run volatility.
    sigma : float
        Volatility of the volatility.
    rho : float
        Correlation of W with the spot's Brownian motion.
    rate, dividend : float or Curve

    Examples
    --------
    >>> import fastcas as fc
    >>> fc.SteinStein(100, vol0=0.2, kappa=4, theta=0.2, sigma=0.1, rho=-0.7).vol0
    0.2
    """

    vol0: float
    kappa: float
    theta: float
    sigma: float
    rho: float

    _state_is_variance = False

    @staticmethod
    def _step(vol: Lanes, normal: Lanes, dt: float, rho: float, own: np.ndarray) -> Moved:
        """The exact transition of the volatility."""
        kappa, theta, sigma = own[0], own[1], own[2]
        decay, duration = reversion(kappa, dt)
        square_duration = 0.5 * duration * (1.0 + decay)
        gap, noise = vol - theta, sigma * square_duration**0.5
        # The integrals of the mean path and of its square; then that of the noise's variance.
        level = fma(gap, duration, theta * dt)
        square = maximum(fma(gap * gap, square_duration, theta * (2.0 * level - theta * dt)), 0.0)
        wander = 0.5 * dt * dt if kappa * dt < 1e-6 else (dt - square_duration) / (2.0 * kappa)
        wander *= sigma * sigma
        linear = where(level < 0.0, -1.0, 1.0) * sqrt(square)
        # What the noise adds on average over the step, given the end, per unit of `normal`.
        lift = noise * duration / (1.0 + decay) / dt**0.5
        along = fma(normal, lift, linear)
        variance = fma(along, along, max(wander - lift * lift, 0.0))
        skew = splat(rho * (0.5 * wander) ** 0.5)
        move = quadratic_move(rho * (1.0 - rho * lift) * linear, skew, normal)
        return fma(gap, decay, fma(normal, noise, theta)), variance, move

    @staticmethod
    def _euler(vol: Lanes, normal: Lanes, dt: float, rho: float, own: np.ndarray) -> Moved:
        end = vol + own[0] * dt * (own[1] - vol) + own[2] * dt**0.5 * normal
        signed = where(vol < 0.0, -normal, normal)
        return end, vol * vol * dt, euler_move(vol * vol * dt, signed, rho)
