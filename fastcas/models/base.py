"""What every model has: a name in books, spots, and rates."""

import dataclasses
from typing import ClassVar

import numpy as np

from fastcas import _checks
from fastcas.inputs.arguments import BatchType, Described, defaults_of, forms_of
from fastcas.inputs.batch import Batch, largest, require
from fastcas.inputs.curve import Curves

# A rate times a time beyond this is a mistake of units, and would soon overflow.
_MAX_GROWTH = 100.0


@dataclasses.dataclass
class Assets(Batch):
    """The part of a batch of models that fixes the forwards and the discounting."""

    spots: np.ndarray  # (rows, assets)
    rate: Curves
    dividends: Curves

    def check_growth(self, maturity: np.ndarray) -> None:
        """Refuse rates and dividends that add up to more than is within reason."""
        longest = largest(maturity)
        for name, rate in self.rates().items():
            if largest(rate.values) * longest > _MAX_GROWTH:
                _check_growth(name, rate, maturity[:, None])

    def discounts(self, times: np.ndarray) -> np.ndarray:
        """Discount factors to `times` (rows, times)."""
        return np.asarray(np.exp(-self.rate.integral(times)[:, 0]))

    def rates(self) -> dict[str, Curves]:
        """Every parameter that adds up over time, by name."""
        return {"rate": self.rate, "dividend": self.dividends}

    def curves(self) -> tuple[Curves, ...]:
        """Every parameter that may jump in time."""
        return tuple(self.rates().values())

    def noise_curves(self) -> tuple[Curves, ...]:
        """Those of the `curves` that scale the noise."""
        return ()

    def typical_vols(self) -> np.ndarray:
        """About each asset's volatility, in the only row."""
        raise NotImplementedError

    def least_vol(self) -> float:
        """How far the only row's volatilities may be bumped down."""
        return np.inf

    def shapes(self) -> np.ndarray | int:
        """A key for each row, or one for all. An engine takes rows whose keys are equal."""
        return 0


def _check_growth(name: str, rate: Curves, maturity: np.ndarray) -> None:
    if rate.ends is not None:
        maturity = np.hstack([np.minimum(rate.breaks(), maturity), maturity])
    rule = f"add up to at most {_MAX_GROWTH:g} by maturity"
    holds = np.abs(rate.integral(maturity)) <= _MAX_GROWTH
    require(holds, lambda row: _checks.refuse(name, rule, rate.shown(row)))


class Model(Described[BatchType]):
    """The base of the models. A subclass's `name` is what the `model` column of a book calls it."""

    _SHOWN_IF_SET: ClassVar[
        tuple[str, ...]
    ] = ()  # Arguments that a repr leaves out at their defaults.

    def __repr__(self) -> str:
        defaults, fields = defaults_of(type(self)), self._arguments()
        hidden = [name for name in self._SHOWN_IF_SET if fields[name] == defaults[name]]
        # Keywords come last, wherever a subclass's own fields put them.
        names = sorted((name for name in fields if name not in hidden), key=defaults.__contains__)
        return f"{type(self).__name__}({', '.join(f'{name}={fields[name]!r}' for name in names)})"

    def __init_subclass__(cls, name: str = "") -> None:
        super().__init_subclass__()
        if name:
            MODELS[name] = cls  # type: ignore[assignment]


MODELS: dict[str, type[Model[Assets]]] = {}


def lists_assets(model: Model[Batch]) -> bool:
    """Whether a model was given a sequence of spots, its first argument, even if of one."""
    return isinstance(getattr(model, next(iter(forms_of(type(model))))), tuple)
