"""The contract."""

import dataclasses
import numbers
from typing import Any

from fastcas import _checks
from fastcas.inputs.stored import Stored

KINDS = ("call", "put")
PAYOFFS = ("vanilla", "digital", "average_strike")
MAX_FIXINGS, MAX_ASSETS, MAX_STRIKES = 20_000, 500, 10_000
MAX_MATURITY = 1000.0
_INSTANT = 1e-12  # A time below this, about 30 microseconds, is now but for rounding.
# Amounts stay far enough inside a double's range to be squared and multiplied by a growth factor.
LARGEST = 1e30


@dataclasses.dataclass(frozen=True)
class Option(Stored):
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

    strike: Any
    maturity: float
    _: dataclasses.KW_ONLY
    fixings: Any = 1
    weights: Any = None
    kind: str = "call"
    payoff: str = "vanilla"
    past_fixings: Any = ()

    def __post_init__(self) -> None:
        _checks.choice("kind", self.kind, KINDS)
        _checks.choice("payoff", self.payoff, PAYOFFS)
        maturity = _checks.number("maturity", self.maturity, 0.0, MAX_MATURITY)
        maturity *= maturity >= _INSTANT
        past = _checks.vector("past_fixings", self.past_fixings, MAX_FIXINGS, -LARGEST, LARGEST)
        weights = self.weights
        if weights is not None:
            weights = _checks.vector("weights", weights, MAX_ASSETS, -LARGEST, LARGEST)
        fixings = self._check_fixings(maturity)
        if not fixings and not past:
            raise _checks.refuse("fixings", "not be empty unless there are past_fixings", fixings)
        if fixings == "continuous" and past:
            raise _checks.refuse("past_fixings", "be empty when fixings is 'continuous'", past)
        self.__dict__.update(
            strike=self._check_strike(),
            maturity=maturity,
            fixings=fixings,
            weights=weights,
            past_fixings=past,
        )

    def _check_strike(self) -> Any:
        if self.payoff == "average_strike":
            if self.strike is not None:
                raise _checks.refuse("strike", "be None for payoff='average_strike'", self.strike)
            return None
        strikes = _checks.vector("strike", self.strike, MAX_STRIKES, -LARGEST, LARGEST)
        if not strikes:
            raise _checks.refuse("strike", "not be empty", strikes)
        return strikes if _checks.is_sequence(self.strike) else strikes[0]

    def _check_fixings(self, maturity: float) -> Any:
        fixings = self.fixings
        if isinstance(fixings, str):
            return _checks.choice("fixings", fixings, ["continuous"])
        if isinstance(fixings, (int, numbers.Integral)):
            return _checks.integer("fixings", fixings, 0, MAX_FIXINGS)
        if not _checks.is_sequence(fixings):
            raise _checks.refuse(
                "fixings", "be a count, a sequence of times or 'continuous'", fixings
            )
        times = sorted(_checks.vector("fixings", fixings, MAX_FIXINGS, low=0.0))
        # A schedule built by adding up steps may overshoot by rounding.
        if times and times[-1] > maturity * (1 + 1e-12) + _INSTANT:
            raise _checks.refuse("fixings", f"not be after maturity = {maturity:g}", times[-1])
        return tuple([min(time, maturity) * (time >= _INSTANT) for time in times])

    def __repr__(self) -> str:
        fields = dataclasses.fields(self)
        shown = [
            (f.name, getattr(self, f.name)) for f in fields if getattr(self, f.name) != f.default
        ]
        return f"Option({', '.join(f'{name}={value!r}' for name, value in shown)})"
