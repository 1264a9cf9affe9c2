"""Conditional quasi-Monte Carlo with constrained active subspaces.

The names in `__all__` and the functions of `fastcas.plot` are the public interface. Every other
module is private.
"""

from fastcas._version import __version__
from fastcas.book.run import price_book
from fastcas.lognormal import LognormalSum
from fastcas.pricing.api import fit_rotation, greeks, price
from fastcas.pricing.black_scholes import BlackScholes
from fastcas.pricing.curve import Curve
from fastcas.pricing.option import Option
from fastcas.pricing.stochastic import GarchDiffusion, Heston, HullWhite, SteinStein
from fastcas.qmc.constraints import Fixed, Signs, Support
from fastcas.qmc.estimate import ConvergenceWarning, Estimate
from fastcas.qmc.integrate import integrate
from fastcas.qmc.rotation import Rotation
from fastcas.qmc.stored import _restore  # noqa: F401  (Pickles name it here.)
from fastcas.reactions.network import ReactionNetwork

__all__ = [
    "BlackScholes",
    "ConvergenceWarning",
    "Curve",
    "Estimate",
    "Fixed",
    "GarchDiffusion",
    "Heston",
    "HullWhite",
    "LognormalSum",
    "Option",
    "ReactionNetwork",
    "Rotation",
    "Signs",
    "SteinStein",
    "Support",
    "__version__",
    "fit_rotation",
    "greeks",
    "integrate",
    "price",
    "price_book",
]
