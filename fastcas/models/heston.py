"""Heston's model."""

import dataclasses

import numpy as np

from fastcas.kernels.diffusion import Moved, euler_move, quadratic_move
from fastcas.models.steps import integrated, reversion
from fastcas.models.stochastic import StochasticVolatility
from fastcas.simd.lanes import Lanes, any_lane, fma, maximum, minimum, sqrt, where
from fastcas.simd.special import exp, log, ndtr

_BLEND_FROM = 1.25


@dataclasses.dataclass(frozen=True, repr=False)
class Heston(StochasticVolatility, name="heston"):
    """Heston's model: ``dV = kappa (theta - V) dt + sigma sqrt(V) dW``.

    Parameters
    ----------
    spot : float
    v0 : float
        Initial variance.
    kappa, theta : float
        Speed of mean reversion, and long-run variance.
    sigma : float
        Volatility of variance. Feller's condition need not hold.
    rho : float
        Correlation of W with the spot's Brownian motion.
    rate, dividend : float or Curve

    Examples
    --------
    >>> import fastcas as fc
    >>> fc.Heston(100, v0=0.04, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7).v0
    0.04
    """

    v0: float
    kappa: float
    theta: float
    sigma: float
    rho: float

    @staticmethod
    def _step(variance: Lanes, normal: Lanes, dt: float, rho: float, own: np.ndarray) -> Moved:
        """Andersen's (2008) quadratic-exponential step, written so that sigma may be 0."""
        kappa, theta, sigma = own[0], own[1], own[2]
        decay, duration = reversion(kappa, dt)
        weight = duration / (1.0 + decay)
        mean = fma(variance, decay, theta * kappa * duration)
        deviation = sigma * sqrt(fma(variance, decay, 0.5 * theta * kappa * duration) * duration)
        ratio = deviation / maximum(mean, 1e-100)
        psi = ratio * ratio
        expected = maximum(fma(variance - theta, duration, theta * dt), 0.0)
        # The move is this many times the variance's standardised shock.
        gain = fma(sqrt(expected), rho, -0.5 * rho * rho * weight * deviation)
        room = maximum(2.0 - psi, 0.25)
        scale = 1.0 / sqrt(room + sqrt(2.0 * room))
        tilt = ratio * scale
        shrink = 1.0 / fma(tilt, tilt, 1.0)
        root = fma(tilt, normal, 1.0)
        end = mean * shrink * root * root
        move = quadratic_move(2.0 * gain * scale * shrink, gain * scale * shrink * tilt, normal)
        if any_lane(psi > _BLEND_FROM):
            alive = 2.0 / (maximum(psi, 1.0) + 1.0)
            size = maximum(log(alive / maximum(ndtr(-normal), 1e-300)), 0.0)
            # The cap keeps the spot's variance finite when a step is far too long.
            power = minimum(gain / (maximum(ratio, 1.0) * alive), 0.4)
            jump = fma(power, size, -log(1.0 + alive * power / (1.0 - power)))
            # Andersen switches at 1.5. A blend keeps both means, and the path continuous in the
            # parameters, without which a bumped Greek would be mostly noise.
            share = minimum(maximum(2.0 * (psi - _BLEND_FROM), 0.0), 1.0)
            end = fma(share, mean / alive * size - end, end)
            blend = fma(share, exp(jump), (1.0 - share) * exp(move))
            move = where(share > 0.0, log(maximum(blend, 1e-300)), move)
        return end, integrated(variance, end, theta, dt, weight), move

    @staticmethod
    def _euler(state: Lanes, normal: Lanes, dt: float, rho: float, own: np.ndarray) -> Moved:
        """The paper's step. A negative variance counts as zero in both coefficients."""
        variance = maximum(state, 0.0)
        end = state + own[0] * dt * (own[1] - variance) + own[2] * sqrt(variance * dt) * normal
        return end, variance * dt, euler_move(variance * dt, normal, rho)
