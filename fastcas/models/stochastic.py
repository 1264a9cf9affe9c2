"""The base of the stochastic-volatility models. Each is its parameters and its compiled step."""

import dataclasses
from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from fastcas import _checks
from fastcas.inputs.arguments import LARGEST, Columns, Number, Rates
from fastcas.inputs.curve import Curves, Rate
from fastcas.kernels.diffusion import CompiledStep, compile_step
from fastcas.models.base import Assets, Model

SCHEMES = ("auto", "euler")
_SHARED = {"spot": Number(high=LARGEST, positive=True), "rate": Rates(), "dividend": Rates()}


@dataclasses.dataclass
class Diffusions(Assets):
    """One asset under one kind of stochastic volatility."""

    kind: "type[StochasticVolatility]"
    states: np.ndarray  # (rows,): the initial variance or volatility
    own: np.ndarray  # (rows, parameters): what the step is given
    rhos: np.ndarray  # (rows,)

    def initial_vols(self) -> np.ndarray:
        """The spot's volatility now."""
        return np.sqrt(self.states) if self.kind._state_is_variance else np.abs(self.states)

    def bumped_states(self, bump: float) -> np.ndarray:
        """The initial states, with the volatility moved by `bump`."""
        if bump and self.kind._state_is_variance:
            return np.asarray((np.sqrt(self.states) + bump) ** 2)
        return self.states + bump

    def step(self, scheme: str) -> CompiledStep:
        """The compiled step of a scheme."""
        return compiled(self.kind, scheme)


@dataclasses.dataclass(frozen=True, repr=False)
class StochasticVolatility(Model[Diffusions]):
    """A subclass's fields are the initial state, its own parameters and `rho`, in that order.

    Its `_step`, which `kernels.diffusion.Step` describes, gets its own parameters as an array;
    `_euler` is optional. Parameters must not be negative unless `_signed` names them.
    """

    spot: float
    _: dataclasses.KW_ONLY
    rate: Rate = 0.0
    dividend: Rate = 0.0

    _signed: ClassVar[tuple[str, ...]] = ()
    _state_is_variance: ClassVar[bool] = True

    @classmethod
    def _forms(cls) -> Mapping[str, Number]:
        special = {**_SHARED, "rho": Number(-1.0, 1.0), **dict.fromkeys(cls._signed, Number())}
        return {f.name: special.get(f.name, Number(low=0.0)) for f in dataclasses.fields(cls)}

    @classmethod
    def _batched(cls, columns: Columns) -> Diffusions:
        state, *own, rho = (column for name, column in columns.items() if name not in _SHARED)
        rate, dividends = Curves.of(columns["rate"]), Curves.of(columns["dividend"])
        parameters = np.array(own).reshape(len(own), len(state)).T
        return Diffusions(columns["spot"][:, None], rate, dividends, cls, state, parameters, rho)


def schemes_of(kind: type[StochasticVolatility]) -> tuple[str, ...]:
    """The schemes that a model has a step for."""
    return SCHEMES if hasattr(kind, "_euler") else ("auto",)


@_checks.remembered
def compiled(kind: type[StochasticVolatility], scheme: str) -> CompiledStep:
    """A model's step under a scheme, compiled once."""
    if scheme not in schemes_of(kind):
        raise _checks.refuse("scheme", f"be 'auto' for {kind.__name__}", scheme)
    return compile_step(getattr(kind, "_euler" if scheme == "euler" else "_step"))
