"""Turn the cells of each column into the values of an argument."""

import dataclasses
import math
from collections.abc import Iterable

import numpy as np

from fastcas import _checks
from fastcas.book.table import (
    LONG_CELL,
    MAX_CELL,
    Cell,
    Doubtful,
    as_text,
    distinct,
    is_empty,
    trimmed,
)
from fastcas.book.trades import columns, dates, numerals
from fastcas.book.trades.dates import Calendar, Moment
from fastcas.book.trades.numerals import Numerals
from fastcas.book.trades.vocabulary import KINDS, MEANT_AS_PERCENT
from fastcas.contracts.option import LARGEST, MAX_ASSETS, MAX_FIXINGS, PAYOFFS
from fastcas.inputs.curve import Curve
from fastcas.models.stochastic import SCHEMES

NAMED = ("model", "kind", "payoff", "scheme")
DATED = ("maturity", "fixings")
CURVES = ("rate", "dividend", "vol")
_LISTS = ("spot", "vol", "dividend", "weights", "correlation", "past_fixings")
_MOST_ENTRIES = {"correlation": MAX_ASSETS**2}
_SINGLE_PRECISION = 2.0**-23


@dataclasses.dataclass(frozen=True)
class Dated:
    """Fixings of which some were dates: their times, negative before the valuation date."""

    times: tuple[float, ...]
    # The last of them as it was written, if that was as a date.
    last: Moment | None = dataclasses.field(default=None, compare=False)


@dataclasses.dataclass(frozen=True)
class Unreadable:
    """In place of a value: why its cell could not be read."""

    cause: str


# What a cell is read as. All of these are hashable.
Value = str | float | Curve | Dated | Unreadable | tuple[float | Curve, ...] | None


def _name(argument: str, cell: Cell) -> str:
    valid = {"model": columns.models(), "payoff": PAYOFFS, "scheme": SCHEMES}.get(argument, ())
    names = {columns.squash(name): name for name in valid} or KINDS
    return names.get(columns.squash(cell)) or _checks.choice(
        "it", cell, dict.fromkeys(names.values())
    )


def _flat(cell: Cell) -> list[Cell]:
    return [leaf for part in cell for leaf in _flat(part)] if _checks.is_sequence(cell) else [cell]


def texts(cells: list[Cell]) -> set[str]:
    """The distinct texts of a column, which show how the book writes numbers and dates."""
    kinds = set(map(type, cells))
    if kinds == {str}:
        return set(cells)
    found = {cell for cell in cells if isinstance(cell, str)}
    if any(issubclass(kind, list | tuple | np.ndarray) for kind in kinds):
        lists = (c for c in cells if _checks.is_sequence(c) and isinstance(next(iter(c), 0), str))
        found.update(token for cell in lists for token in cell if isinstance(token, str))
    return found


def within(fixings: tuple[float, ...], maturity: float) -> tuple[float, ...]:
    """Move back to maturity the fixings that are past it only because one was a float32."""
    if maturity < max(fixings, default=0.0) <= maturity * (1 + _SINGLE_PRECISION):
        return tuple([min(time, maturity) for time in fixings])
    return fixings


def _tokens(argument: str, cell: Cell) -> list[Cell]:
    """The entries of a cell."""
    if isinstance(cell, str):
        return numerals.split(dates.tidy(cell) if argument in DATED else cell)
    if argument in DATED:
        return [dates.tidy(t.strip()) if isinstance(t, str) else t for t in _flat(cell)]
    return _flat(cell)


def _pairs(text: str) -> list[list[str]]:
    """The time and the value of each entry of a curve."""
    pairs = [token.split(":") for token in numerals.split(dates.tidy(text, in_curve=True))]
    if not all(len(pair) == 2 and all(pair) for pair in pairs):
        raise ValueError(f"{text[:40]!r} is not a curve, which is written as time:value pairs")
    return pairs


@dataclasses.dataclass
class Reader:
    """Reads the cells of one book."""

    numerals: Numerals
    calendar: Calendar

    def book(self, raw: dict[str, list[Cell]]) -> dict[str, list[Value]]:
        """The values of each argument's column."""
        readers = {name: self._for_column(name, cells) for name, cells in raw.items()}
        values = {name: readers[name].column(name, cells) for name, cells in raw.items()}
        if self.calendar.counts_hours and "fixings" in raw:
            readers["maturity"]._share_last_time(raw["maturity"], values)
        return values

    def _for_column(self, argument: str, cells: list[Cell]) -> "Reader":
        """A reader that takes midnight for a time of day, if the column has other times."""
        if not self.calendar.counts_hours or argument not in (*DATED, *CURVES):
            return self
        if not any(
            moment.clock for cell in distinct(cells) for moment in self._moments(argument, cell)
        ):
            return self
        return Reader(self.numerals, dataclasses.replace(self.calendar, midnight_is_a_time=True))

    def _moments(self, argument: str, cell: Cell) -> list[Moment]:
        """The dates in a cell, or none if it cannot be read."""
        try:
            if argument in DATED:
                tokens = _tokens(argument, trimmed(cell) if isinstance(cell, str) else cell)
            else:
                tokens = [time for time, _ in _pairs(cell)] if isinstance(cell, str) else []
            times = [self._time(token, len(tokens) > 1) for token in tokens]
        except ValueError:
            return []
        return [time for time in times if isinstance(time, Moment)]

    def _share_last_time(self, maturities: list[Cell], values: dict[str, list[Value]]) -> None:
        """If a last fixing is on the day of maturity and only one has a time, both take it."""
        for row, fixings in enumerate(values["fixings"]):
            maturity = values["maturity"][row]
            if not (isinstance(fixings, Dated) and fixings.last and isinstance(maturity, float)):
                continue
            for expiry in self._moments("maturity", maturities[row]):
                timed = expiry.clock is not None
                if expiry.day == fixings.last.day and timed != (fixings.last.clock is not None):
                    last = max(fixings.times)
                    end = maturity if timed else max(last, 0.0)
                    times = (end if timed and time == last else time for time in fixings.times)
                    values["maturity"][row], values["fixings"][row] = end, Dated(tuple(times))

    def column(self, argument: str, cells: Iterable[Cell]) -> list[Value]:
        """Each cell's value: None if it is empty, or `Unreadable`."""
        known: dict[str | float, Value] = {}
        values = []
        for cell in cells:
            if type(cell) not in (str, float):
                values.append(self._cell(argument, cell))
                continue
            if cell not in known:
                known[cell] = self._cell(argument, cell)
            values.append(known[cell])
        return values

    def _cell(self, argument: str, cell: Cell) -> Value:
        if isinstance(cell, str):
            if type(cell) is Doubtful:
                return Unreadable(cell.cause)
            if len(cell) > MAX_CELL:
                return Unreadable(LONG_CELL)
            if not (cell := trimmed(cell)):
                return None
        elif is_empty(cell):
            return None
        elif isinstance(cell, bytes):
            return Unreadable(f"{bytes(cell[:40])!r} is bytes: decode the column to text")
        try:
            return _name(argument, cell) if argument in NAMED else self._value(argument, cell)
        except ValueError as error:
            return Unreadable(str(error))

    def _value(self, argument: str, cell: Cell) -> Value:
        text = isinstance(cell, str)
        if argument == "fixings" and text and columns.squash(cell) == "continuous":
            return "continuous"
        if argument in CURVES and (isinstance(cell, Curve) or (text and ":" in cell)):
            return cell if isinstance(cell, Curve) else self._curve(argument, cell)
        tokens = _tokens(argument, cell)
        most = _MOST_ENTRIES.get(argument, MAX_FIXINGS)
        if len(tokens) > most:
            raise ValueError(f"it has {len(tokens):,} entries; the limit is {most:,}")
        if argument == "fixings":
            return self._fixings(
                tokens, "|" in cell or "[" in cell if text else _checks.is_sequence(cell)
            )
        if argument in _LISTS and (tokens or not text):
            values = tuple(
                [
                    token
                    if type(token) is Curve and argument in CURVES
                    else self._number(argument, token, len(tokens) > 1)
                    for token in tokens
                ]
            )
            return values[0] if len(values) == 1 else values or None
        if len(tokens) != 1:
            raise ValueError(f"{as_text(cell)[:40]!r} is not one number, and a row is one contract")
        if argument == "maturity":
            time = self._time(tokens[0], False)
            return self.calendar.maturity(time) if isinstance(time, Moment) else time
        if isinstance(tokens[0], Curve) and argument in CURVES:
            return tokens[0]
        value = self._number(argument, tokens[0], False)
        if argument == "strike":
            return _checks.number("it", value, -LARGEST, LARGEST)
        return int(value) if argument == "steps" and value.is_integer() else value

    def _number(self, argument: str, token: Cell, in_list: bool) -> float:
        value = self.numerals.read(token, in_list)
        if abs(value) >= MEANT_AS_PERCENT.get(argument, math.inf) and "%" not in str(token):
            raise ValueError(
                f"{value:g} means {100 * value:g}%: write {value / 100:g} or {value:g}% "
                f"(or {100 * value:g}% if that is meant)"
            )
        return value

    def _curve(self, argument: str, text: str) -> Curve:
        pairs = _pairs(text)
        times = self._years([self._time(time, True) for time, _ in pairs])
        return Curve(times, [self._number(argument, value, True) for _, value in pairs])

    def _time(self, token: Cell, in_list: bool) -> float | Moment:
        """A number of years, or a date."""
        if moment := self.calendar.moment(token):
            return moment
        if isinstance(token, dates.DURATIONS):
            return dates.duration(token)
        number = self.numerals.read(token, in_list)
        is_serial = dates.FIRST_SERIAL <= number < dates.LAST_SERIAL
        return self.calendar.serial(number) if is_serial else number

    def _years(self, times: list[float | Moment]) -> tuple[float, ...]:
        return tuple([self.calendar.years(t) if isinstance(t, Moment) else t for t in times])

    def _fixings(self, tokens: list[Cell], listed: bool) -> Value:
        """One whole number is a count. Anything else is times, or dates."""
        written = [self._time(token, len(tokens) > 1) for token in tokens]
        times = self._years(written)
        if Moment in map(type, written):
            last = written[times.index(max(times))]
            return Dated(times, last if isinstance(last, Moment) else None)
        alone = len(times) == 1 and not listed and not isinstance(tokens[0], dates.DURATIONS)
        return int(times[0]) if alone and times[0].is_integer() else times
