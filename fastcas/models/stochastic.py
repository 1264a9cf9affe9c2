"""Stochastic-volatility models. Each is its parameters and its compiled step, in one class.

A step is described at `kernels.diffusion.Step`. The default steps are of weak order two where the
model is smooth, are exact when the volatility is not random, and keep the spot a martingale. Each
matches the step's mean integrated variance, and the skew that the correlation brings.
"""

import dataclasses
import functools
import math
from typing import Any, ClassVar

from fastcas import _checks
from fastcas.contracts.option import LARGEST
from fastcas.inputs import curve
from fastcas.inputs.stored import Stored
from fastcas.kernels.diffusion import compile_step, euler_move, quadratic_move
from fastcas.simd.jit import inline
from fastcas.simd.lanes import Lanes, any_lane, fma, maximum, minimum, splat, sqrt, where
from fastcas.simd.special import exp, log, ndtr

SCHEMES = ("auto", "euler")
MODELS: dict[str, type["StochasticVolatility"]] = {}

_Moved = tuple[Lanes, Lanes, Lanes]
_BLEND_FROM = 1.25
_BOUNDS: dict[str, dict[str, Any]] = {
    "spot": {"positive": True, "high": LARGEST},
    "rho": {"low": -1.0, "high": 1.0},
}


@dataclasses.dataclass(frozen=True)
class StochasticVolatility(Stored):
    """The base of the models below.

    A subclass's fields are the initial state, its own parameters and `rho`, in that order.
    Its `_step` gets its own parameters as an array; `_euler` is optional. Parameters must not be
    negative unless `_signed` names them. Its `name` is what the `model` column of a book calls it.
    """

    spot: float
    _: dataclasses.KW_ONLY
    rate: Any = 0.0
    dividend: Any = 0.0

    _signed: ClassVar[tuple[str, ...]] = ()
    _state_is_variance: ClassVar[bool] = True

    def __init_subclass__(cls, name: str = "") -> None:
        if name:
            MODELS[name] = cls

    def __post_init__(self) -> None:
        for name, value in self._arguments().items():
            if name in ("rate", "dividend"):
                self.__dict__[name] = curve.check(name, value)
            else:
                bounds = _BOUNDS.get(name, {} if name in self._signed else {"low": 0.0})
                self.__dict__[name] = _checks.number(name, value, **bounds)

    def __repr__(self) -> str:
        spot, rate, dividend, *own = (f"{k}={v!r}" for k, v in self._arguments().items())
        return f"{type(self).__name__}({', '.join([spot, *own, rate, dividend])})"

    def _parameters(self, vol_bump: float = 0.0, other_rho: float | None = None) -> list[float]:
        """The kernel's parameters, with the initial volatility moved by `vol_bump`."""
        _, _, _, state, *own, rho = self._arguments().values()
        if vol_bump:
            state = (state**0.5 + vol_bump) ** 2 if self._state_is_variance else state + vol_bump
        return [state, rho if other_rho is None else other_rho, *own]

    def _initial_vol(self) -> float:
        state = self._parameters()[0]
        return float(state**0.5 if self._state_is_variance else abs(state))

    @classmethod
    @functools.cache
    def _compiled(cls, scheme: str) -> Any:
        step = getattr(cls, "_euler" if scheme == "euler" else "_step", None)
        if step is None:
            raise _checks.refuse("scheme", f"be 'auto' for {cls.__name__}", scheme)
        return compile_step(step)


@inline
def _reversion(kappa: float, dt: float) -> tuple[float, float]:
    """exp(-kappa dt), and its integral over the step."""
    lost = -math.expm1(-kappa * dt)
    return 1.0 - lost, lost / kappa if abs(lost) > 1e-200 else dt


@inline
def _integrated(start: Lanes, end: Lanes, theta: float, dt: float, weight: float) -> Lanes:
    """The integral of a mean-reverting variance given its ends; its mean is exact."""
    return maximum(fma(start + end, weight, theta * (dt - 2.0 * weight)), 0.0)


@inline
def _lognormal_step(
    variance: Lanes, normal: Lanes, dt: float, rho: float, kappa: float, theta: float, sigma: float
) -> _Moved:
    """dV = kappa (theta - V) dt + sigma V dW: half the drift, the exact noise, the other half."""
    half_decay = math.exp(-0.5 * kappa * dt)
    decay, duration = _reversion(kappa, dt)
    middle = fma(variance - theta, half_decay, theta)
    shocked = middle * exp(fma(normal, sigma * dt**0.5, -0.5 * sigma * sigma * dt))
    end = fma(shocked - theta, half_decay, theta)
    expected = maximum(fma(variance - theta, duration, theta * dt), 0.0)
    # The integral of sqrt(V) dW is about a z + b (z^2 - 1), with a^2 + 2 b^2 = `expected`.
    skew = 0.25 * sigma * dt * sqrt(middle)
    linear = sqrt(maximum(expected - 2.0 * skew * skew, 0.0))
    convexity = 0.25 * rho * rho * sigma * dt**1.5 * middle
    move = quadratic_move(rho * linear - convexity, rho * skew, normal)
    return end, _integrated(variance, end, theta, dt, duration / (1.0 + decay)), move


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
    def _step(variance: Lanes, normal: Lanes, dt: float, rho: float, own: Any) -> _Moved:
        """Andersen's (2008) quadratic-exponential step, written so that sigma may be 0."""
        kappa, theta, sigma = own[0], own[1], own[2]
        decay, duration = _reversion(kappa, dt)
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
        return end, _integrated(variance, end, theta, dt, weight), move

    @staticmethod
    def _euler(state: Lanes, normal: Lanes, dt: float, rho: float, own: Any) -> _Moved:
        """The paper's step. A negative variance counts as zero in both coefficients."""
        variance = maximum(state, 0.0)
        end = state + own[0] * dt * (own[1] - variance) + own[2] * sqrt(variance * dt) * normal
        return end, variance * dt, euler_move(variance * dt, normal, rho)


@dataclasses.dataclass(frozen=True, repr=False)
class HullWhite(StochasticVolatility, name="hull_white"):
    """Hull and White's model: ``dV = nu V dt + xi V dW``.

    Parameters
    ----------
    spot : float
    v0 : float
        Initial variance.
    nu, xi : float
        Drift and volatility of the variance.
    rho : float
        Correlation of W with the spot's Brownian motion.
    rate, dividend : float or Curve

    Examples
    --------
    >>> import fastcas as fc
    >>> fc.HullWhite(100, v0=0.2, nu=0.0, xi=0.5, rho=-0.5).xi
    0.5
    """

    v0: float
    nu: float
    xi: float
    rho: float

    _signed = ("nu",)

    @staticmethod
    def _step(variance: Lanes, normal: Lanes, dt: float, rho: float, own: Any) -> _Moved:
        return _lognormal_step(variance, normal, dt, rho, -own[0], 0.0, own[1])

    @staticmethod
    def _euler(variance: Lanes, normal: Lanes, dt: float, rho: float, own: Any) -> _Moved:
        """The paper's step, which is in the logarithm of the variance."""
        growth = exp(fma(normal, own[1] * dt**0.5, (own[0] - 0.5 * own[1] * own[1]) * dt))
        return variance * growth, variance * dt, euler_move(variance * dt, normal, rho)


@dataclasses.dataclass(frozen=True, repr=False)
class GarchDiffusion(StochasticVolatility, name="garch_diffusion"):
    """``dV = kappa (theta - V) dt + sigma V dW``, which the paper calls Stein-Stein.

    Parameters
    ----------
    spot : float
    v0 : float
        Initial variance.
    kappa, theta : float
        Speed of mean reversion, and long-run variance.
    sigma : float
        Proportional volatility of the variance.
    rho : float
        Correlation of W with the spot's Brownian motion.
    rate, dividend : float or Curve

    Examples
    --------
    >>> import fastcas as fc
    >>> fc.GarchDiffusion(100, v0=0.2, kappa=1, theta=0.2, sigma=0.1, rho=0.5).kappa
    1.0
    """

    v0: float
    kappa: float
    theta: float
    sigma: float
    rho: float

    @staticmethod
    def _step(variance: Lanes, normal: Lanes, dt: float, rho: float, own: Any) -> _Moved:
        return _lognormal_step(variance, normal, dt, rho, own[0], own[1], own[2])

    @staticmethod
    def _euler(state: Lanes, normal: Lanes, dt: float, rho: float, own: Any) -> _Moved:
        """The paper's step. A negative variance counts as zero in both coefficients."""
        variance = maximum(state, 0.0)
        end = state + own[0] * dt * (own[1] - variance) + own[2] * dt**0.5 * variance * normal
        return end, variance * dt, euler_move(variance * dt, normal, rho)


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
    def _step(vol: Lanes, normal: Lanes, dt: float, rho: float, own: Any) -> _Moved:
        """The exact transition of the volatility."""
        kappa, theta, sigma = own[0], own[1], own[2]
        decay, duration = _reversion(kappa, dt)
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
    def _euler(vol: Lanes, normal: Lanes, dt: float, rho: float, own: Any) -> _Moved:
        end = vol + own[0] * dt * (own[1] - vol) + own[2] * dt**0.5 * normal
        signed = where(vol < 0.0, -normal, normal)
        return end, vol * vol * dt, euler_move(vol * vol * dt, signed, rho)
