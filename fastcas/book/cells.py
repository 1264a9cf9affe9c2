"""Turn the cells of each column into the values of an argument."""

import dataclasses
import math
from typing import Any

import numpy as np

from fastcas import _checks
from fastcas.book import columns, dates, numerals
from fastcas.book.dates import Calendar
from fastcas.book.numerals import Numerals
from fastcas.book.table import MAX_CELL, as_text
from fastcas.pricing.curve import Curve
from fastcas.pricing.option import LARGEST, MAX_ASSETS, MAX_FIXINGS, PAYOFFS
from fastcas.pricing.stochastic import SCHEMES

NAMED = ("model", "kind", "payoff", "scheme")
DATED = ("maturity", "fixings")
_LISTS = ("spot", "vol", "dividend", "weights", "correlation", "past_fixings")
_CURVES = ("rate", "dividend", "vol")
_MOST_ENTRIES = {"correlation": MAX_ASSETS**2}
_EMPTY = {"", "na", "n/a", "null", "none", "<na>", "[]"}
# At these sizes a figure without a % sign was surely meant to have one.
_MEANT_AS_PERCENT = {"vol": 4.0, "vol0": 4.0, "rate": 1.0, "dividend": 1.0}


@dataclasses.dataclass(frozen=True)
class Dated:
    """Fixings of which some were dates: their times, negative before the valuation date."""

    times: tuple[float, ...]


@dataclasses.dataclass(frozen=True)
class Unreadable:
    """In place of a value: why its cell could not be read."""

    cause: str


def _name(argument: str, cell: Any) -> str:
    valid = {"model": columns.models(), "payoff": PAYOFFS, "scheme": SCHEMES}.get(argument, ())
    names = {columns.squash(name): name for name in valid} or columns.KINDS
    return names.get(columns.squash(cell)) or _checks.choice(
        "it", cell, dict.fromkeys(names.values())
    )


def _flat(cell: Any) -> list[Any]:
    return [leaf for part in cell for leaf in _flat(part)] if _checks.is_sequence(cell) else [cell]


@dataclasses.dataclass
class Reader:
    """Reads the cells of one book."""

    numerals: Numerals
    calendar: Calendar

    def column(self, argument: str, cells: list[Any]) -> list[Any]:
        """Each cell's value, which is hashable: None if it is empty, or `Unreadable`."""
        known: dict[Any, Any] = {}
        values = []
        for cell in cells:
            if type(cell) not in (str, float):
                values.append(self._cell(argument, cell))
                continue
            if cell not in known:
                known[cell] = self._cell(argument, cell)
            values.append(known[cell])
        return values

    def _cell(self, argument: str, cell: Any) -> Any:
        if isinstance(cell, str):
            if len(cell) > MAX_CELL:
                return Unreadable(f"the cell is longer than the limit of {MAX_CELL:,} characters")
            cell = cell.strip().strip("\u200b\ufeff").removeprefix("'")
            if cell[:5].casefold() in _EMPTY:
                return None
        elif cell is None or (isinstance(cell, float | np.floating) and math.isnan(cell)):
            return None
        try:
            return _name(argument, cell) if argument in NAMED else self._value(argument, cell)
        except ValueError as error:
            return Unreadable(str(error))

    def _value(self, argument: str, cell: Any) -> Any:
        text = isinstance(cell, str)
        if argument == "fixings" and text and columns.squash(cell) == "continuous":
            return "continuous"
        if argument in _CURVES and (isinstance(cell, Curve) or (text and ":" in cell)):
            return cell if isinstance(cell, Curve) else self._curve(argument, cell)
        tokens = (
            numerals.split(dates.tidy(cell) if argument in DATED else cell) if text else _flat(cell)
        )
        most = _MOST_ENTRIES.get(argument, MAX_FIXINGS)
        if len(tokens) > most:
            raise ValueError(f"it has {len(tokens):,} entries; the limit is {most:,}")
        if argument == "fixings":
            return self._fixings(
                tokens, "|" in cell or "[" in cell if text else _checks.is_sequence(cell)
            )
        if argument in _LISTS and (tokens or not text):
            values = tuple([self._number(argument, token, len(tokens) > 1) for token in tokens])
            return values[0] if len(values) == 1 else values or None
        if len(tokens) != 1:
            raise ValueError(f"{as_text(cell)[:40]!r} is not one number, and a row is one contract")
        if argument == "maturity" and (day := self.calendar.date(tokens[0])):
            if self.calendar.years(day) < 0:
                raise ValueError(f"{day} is before the valuation date")
            return self.calendar.years(day)
        value = self._number(argument, tokens[0], False)
        if argument == "strike":
            return _checks.number("it", value, -LARGEST, LARGEST)
        return int(value) if argument == "steps" and value.is_integer() else value

    def _number(self, argument: str, token: Any, in_list: bool) -> Any:
        if isinstance(token, Curve) and argument in _CURVES:
            return token
        value = self.numerals.read(token, in_list)
        if abs(value) >= _MEANT_AS_PERCENT.get(argument, math.inf) and "%" not in str(token):
            raise ValueError(
                f"{value:g} means {100 * value:g}%: write {value / 100:g} or {value:g}% "
                f"(or {100 * value:g}% if that is meant)"
            )
        return value

    def _curve(self, argument: str, text: str) -> Curve:
        pairs = [token.split(":") for token in numerals.split(text)]
        if not all(len(pair) == 2 and all(pair) for pair in pairs):
            raise ValueError(f"{text[:40]!r} is not a curve, which is written as time:value pairs")
        times = [self._time(time, True) for time, _ in pairs]
        return Curve(times, [self._number(argument, value, True) for _, value in pairs])

    def _time(self, token: Any, in_list: bool) -> float:
        day = self.calendar.date(token)
        return self.calendar.years(day) if day else self.numerals.read(token, in_list)

    def _fixings(self, tokens: list[Any], listed: bool) -> Any:
        """One whole number is a count. Anything else is times, or dates."""
        times = tuple([self._time(token, len(tokens) > 1) for token in tokens])
        if any(map(self.calendar.date, tokens)):
            return Dated(times)
        return int(times[0]) if len(times) == 1 and not listed and times[0].is_integer() else times
