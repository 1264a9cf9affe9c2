"""The option on an average."""

import dataclasses
from typing import ClassVar, Literal

import numpy as np

from fastcas import _checks
from fastcas.inputs.arguments import (
    LARGEST,
    MAX_ASSETS,
    MAX_DATES,
    Columns,
    Dates,
    Described,
    List,
    Name,
    Number,
    batch_of,
)
from fastcas.inputs.batch import Batch, least, require
from fastcas.inputs.curve import Numbers

KINDS = ("call", "put")
PAYOFFS = ("vanilla", "digital", "average_strike")
MAX_STRIKES, MAX_MATURITY = 10_000, 1000.0
_INSTANT = 1e-12  # A time below this, about 30 microseconds, is now but for rounding.
# A date may pass maturity by this share, as when one is a float32 or is a sum of steps.
_OVERSHOOT = 2.0**-23


@dataclasses.dataclass
class Options(Batch):
    """Options of one shape. A row is a ladder: strikes and kinds that share their paths."""

    strikes: np.ndarray  # (rows, rungs); 0 for an average strike
    puts: np.ndarray  # (rows, rungs): 1 for a put, 0 for a call
    maturity: np.ndarray  # (rows,)
    fixings: int | str | np.ndarray  # a count, "continuous", or times (rows, fixings) in order
    weights: np.ndarray | None  # (rows, assets)
    payoff: str
    past: np.ndarray  # (rows, past fixings), where a shorter list ends in NaNs


def _not_after(name: str, times: np.ndarray, maturity: np.ndarray) -> np.ndarray:
    """Times (rows, dates) in order, with those within rounding of now or maturity moved there."""
    times, latest = np.sort(times, axis=1), maturity[:, None]
    require(
        times[:, -1:] <= latest * (1 + _OVERSHOOT) + _INSTANT,
        lambda i: _checks.refuse(name, f"not be after maturity = {maturity[i]:g}", times[i, -1]),
    )
    return np.asarray(np.minimum(times, latest) * (times >= _INSTANT))


def _as_lists(column: np.ndarray) -> np.ndarray:
    return column if column.ndim > 1 else column[:, None]


@dataclasses.dataclass(frozen=True)
class Option(Described[Options]):
    """An option on ``A``, the mean over all fixings of ``sum(weights * spots)``.

    Parameters
    ----------
    strike : float, sequence of float, or None
        Any real number. A sequence is a ladder, priced on one set of paths. None for
        ``payoff="average_strike"``.
    maturity : float
        Years until payment.
    fixings : int, sequence of float, or "continuous"
        A number of evenly spaced fixings that end at `maturity`; or times in ``[0, maturity]``,
        in any order, each counted as often as it appears.
    weights : sequence of float, optional
        One for each asset, of any sign. The default is equal weights that sum to 1.
    kind : {"call", "put"}
    payoff : {"vanilla", "digital", "average_strike"}
        A digital call pays 1 if ``A >= strike``, and the put if not. An average-strike call pays
        the weighted sum at maturity less ``A``, if that is positive.
    past_fixings : sequence of float
        Values of the weighted sum that have been observed. They add to the number of fixings.

    Examples
    --------
    >>> import fastcas as fc
    >>> fc.Option([-10, 0, 10], 1.0, fixings=32, weights=[1, -1])
    Option(strike=(-10.0, 0.0, 10.0), maturity=1.0, fixings=32, weights=(1.0, -1.0))
    """

    strike: float | Numbers | None
    maturity: float
    _: dataclasses.KW_ONLY
    fixings: int | Numbers | Literal["continuous"] = 1
    weights: Numbers | None = None
    kind: str = "call"
    payoff: str = "vanilla"
    past_fixings: Numbers = ()

    _ARGUMENTS: ClassVar = {
        "strike": Number(-LARGEST, LARGEST, most=MAX_STRIKES, optional=True),
        "maturity": Number(0.0, MAX_MATURITY, dated=True),
        "fixings": Dates(),
        "weights": List(-LARGEST, LARGEST, most=MAX_ASSETS, optional=True),
        "kind": Name(names=KINDS, varies=True),
        "payoff": Name(names=PAYOFFS),
        "past_fixings": List(-LARGEST, LARGEST, most=MAX_DATES, padded=True),
    }

    @classmethod
    def _batched(cls, columns: Columns) -> Options:
        maturity, fixings, payoff = columns["maturity"], columns["fixings"], columns["payoff"]
        past = _as_lists(columns["past_fixings"])
        if least(maturity) < _INSTANT:
            maturity = maturity * (maturity >= _INSTANT)
        if isinstance(fixings, np.ndarray):
            fixings = _not_after("fixings", _as_lists(fixings), maturity)
            fixings = fixings if fixings.size else 0
        if type(fixings) is int and not fixings and not past.size:
            shown = 0 if type(columns["fixings"]) is int else ()
            raise _checks.refuse("fixings", "not be empty unless there are past_fixings", shown)
        if type(fixings) is str and past.size:
            rule = "be empty when fixings is 'continuous'"
            require(
                np.isnan(past),
                lambda i: _checks.refuse("past_fixings", rule, past[i, ~np.isnan(past[i])]),
            )
        puts, weights = _as_lists(columns["kind"]), columns["weights"]
        strikes = _strikes(columns["strike"], payoff, puts)
        if puts.shape != strikes.shape:
            puts = puts.repeat(strikes.shape[1], axis=1)
        weights = None if weights is None else _as_lists(weights)
        return Options(strikes, puts, maturity, fixings, weights, payoff, past)

    def __post_init__(self) -> None:
        super().__post_init__()
        batch = batch_of(self)
        vars(self)["maturity"] = batch.maturity.item()
        if isinstance(batch.fixings, np.ndarray):
            vars(self)["fixings"] = tuple(batch.fixings[0].tolist())

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)
        shown = [
            (f.name, getattr(self, f.name)) for f in fields if getattr(self, f.name) != f.default
        ]
        return f"Option({', '.join(f'{name}={value!r}' for name, value in shown)})"


def _strikes(given: np.ndarray | None, payoff: str, puts: np.ndarray) -> np.ndarray:
    """The strikes (rows, rungs) that a payoff is measured from."""
    if payoff == "average_strike":
        if given is not None:
            rule = "be None for payoff='average_strike'"
            require(given != given, lambda i: _checks.refuse("strike", rule, given[i].squeeze()))
        return np.zeros(puts.shape)
    if given is None:
        raise _checks.refuse("strike", "be a number", None)
    if not given.size:
        raise _checks.refuse("strike", "not be empty", ())
    return _as_lists(given)
