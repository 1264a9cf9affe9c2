"""Read a book's columns whole: plain numbers all at once, and each other distinct cell once."""

import dataclasses
import itertools
import re
from collections.abc import Hashable

import numpy as np

from fastcas._checks import warn
from fastcas.book.table import Cell, Cells, Table
from fastcas.book.trades import cells, columns, dates
from fastcas.book.trades.cells import Reader
from fastcas.book.trades.columns import Layout, Text
from fastcas.book.trades.dates import Calendar
from fastcas.book.trades.numerals import Numerals
from fastcas.book.trades.parsed import Kind, Parsed
from fastcas.book.trades.sheet import Sheet
from fastcas.book.trades.vocabulary import MEANT_AS_PERCENT
from fastcas.inputs.arguments import LARGEST, Count, Dates, Name, Rates

# What `float` reads as `Numerals` does. A leading zero could be of a group of thousands.
_PLAIN = r"-?+(?:0|[1-9][0-9]{0,30}+)(?:\.[0-9]{1,30}+|)(?:e[-+]?[0-9]{1,2}|)"
_ONE_PLAIN, _PLAIN_LIST = re.compile(_PLAIN), re.compile(f"{_PLAIN}(?: {_PLAIN})*")
_TWO_SPOTS = re.compile("[0-9][,\u00a0][0-9]{3}(?![0-9])")
_NUMERIC = {float, int, type(None), np.float64, np.float32, np.int64, np.int32}
_TEXTUAL = {str, np.str_, type(None)}


@dataclasses.dataclass(frozen=True)
class Conventions:
    """What the user has said about how the book is written."""

    valuation_date: object = None
    decimal: str | None = None
    date_order: str | None = None


@dataclasses.dataclass
class _Distinct:
    """A column as its distinct cells, and each row's place among them; or as plain numbers."""

    cells: list[Cell]
    places: np.ndarray
    numbers: np.ndarray | None = None  # then `cells` is the whole column, and NaN is empty

    @classmethod
    def of(cls, column: Cells) -> "_Distinct":
        """Find a column's repeats."""
        if isinstance(column, np.ndarray):
            return cls([], np.empty(0, int), column.astype(float))
        kinds = set(map(type, column))
        if kinds <= _NUMERIC:
            try:
                return cls([], np.empty(0, int), np.array(column, float))
            except OverflowError:
                pass
        keys = column if kinds <= _TEXTUAL else list(map(_key, column))
        distinct = dict(zip(keys, column, strict=True))
        places = dict(zip(distinct, itertools.count()))
        return cls([*distinct.values()], np.fromiter(map(places.get, keys), np.int32, len(keys)))


def _key(cell: Cell) -> Hashable:
    """What is equal for cells that read alike. Python holds `True`, 1 and 100% to be equal."""
    if type(cell) in _TEXTUAL:
        return cell
    if (
        isinstance(cell, (str, np.timedelta64))
        or not isinstance(cell, Hashable)
        or type(cell) is tuple
    ):
        return id(cell)
    return type(cell), cell, getattr(cell, "tzinfo", None)


def _largest_plain(argument: str) -> float:
    """From this size on, a number may be a date or a mistake, and is read with more care."""
    dated = columns.forms()[argument].dated or isinstance(columns.forms()[argument], Count)
    return dates.FIRST_SERIAL if dated else MEANT_AS_PERCENT.get(argument, LARGEST)


def _with_counts(argument: str, parsed: Parsed) -> Parsed:
    """Where a schedule or a count is one whole number, that number is the count."""
    if isinstance(columns.forms()[argument], Dates | Count):
        numbers = parsed.firsts()
        whole = (parsed.kinds == Kind.NUMBER) & (numbers % 1 == 0)
        parsed.kinds[whole], parsed.sizes[whole] = Kind.COUNT, numbers[whole]
    return parsed


def _of_numbers(reader: Reader, argument: str, numbers: np.ndarray, column: Cells) -> Parsed:
    named = isinstance(columns.forms()[argument], Name | Text)
    plain = np.abs(numbers) < (0 if named else _largest_plain(argument))
    parsed = _with_counts(argument, Parsed.of_numbers(numbers[plain], plain.astype(int)))
    if len(others := np.flatnonzero(~plain & ~np.isnan(numbers))):
        _, firsts, places = np.unique(numbers[others], return_index=True, return_inverse=True)
        values = [reader.cell(argument, column[row]) for row in others[firsts]]
        parsed.put(others, Parsed.of_values(values).take(places))
    return parsed


def _of_cells(reader: Reader, argument: str, distinct: list[Cell]) -> Parsed:
    form, sizes, numbers = columns.forms()[argument], np.zeros(len(distinct), int), np.empty(0)
    if reader.numerals.usual == "." and not isinstance(form, Name | Text):
        matches = (_PLAIN_LIST if cells.may_list(argument) else _ONE_PLAIN).fullmatch
        plain = [
            type(cell) is str and len(cell) < 2000 and bool(matches(cell)) for cell in distinct
        ]
        texts = list(itertools.compress(distinct, plain))
        sizes[plain] = [text.count(" ") + 1 for text in texts]
        numbers = np.fromstring(" ".join(texts), sep=" ")
    parsed, careful = Parsed.of_numbers(numbers, sizes), sizes == 0
    large = np.abs(numbers) >= _largest_plain(argument)
    if large.any():
        careful[np.arange(len(sizes)).repeat(sizes)[large]] = True
        parsed.kinds[careful] = Kind.EMPTY
    others = np.flatnonzero(careful)
    parsed = _with_counts(argument, parsed)
    parsed.put(others, Parsed.of_values([reader.cell(argument, distinct[i]) for i in others]))
    return parsed


def _reader(table: Table, distinct: dict[str, _Distinct], given: Conventions) -> Reader:
    forms = columns.forms()
    texts = {name: cells.texts(column.cells) for name, column in distinct.items()}
    numeric = (texts[name] for name in distinct if not isinstance(forms[name], Name | Text))
    joined = {
        name: "\n".join(texts[name])
        for name in distinct
        if forms[name].dated or isinstance(forms[name], Rates)
    }
    dated = (text for name, text in joined.items() if forms[name].dated or ":" in text)
    return Reader(
        Numerals.infer(itertools.chain(*numeric), table.delimiter, given.decimal),
        Calendar.infer(dated, given.date_order, given.valuation_date, table.epoch),
    )


def _share_last_times(
    readers: dict[str, Reader], raw: dict[str, Cells], parsed: dict[str, Parsed]
) -> None:
    """Read each distinct pair of a maturity and dated fixings together."""
    rows = np.flatnonzero(parsed["fixings"].kinds == Kind.DATED)
    pairs = [(_key(raw["maturity"][row]), _key(raw["fixings"][row])) for row in rows]
    together = {
        pair: cells.sharing_last_time(readers, raw["maturity"][row], raw["fixings"][row])
        for pair, row in dict(zip(pairs, rows, strict=True)).items()
    }
    for name, values in zip(
        ("maturity", "fixings"), zip(*map(together.get, pairs), strict=True), strict=False
    ):
        parsed[name].put(rows, Parsed.of_values(values))


def _doubt_two_spots(written: Cells, spots: Parsed, correlations: Parsed) -> None:
    """Beside a correlation, `100,100` may be two spots."""
    doubtful = (correlations.kinds != Kind.EMPTY) & (spots.kinds == Kind.NUMBER)
    rows = [
        row
        for row in np.flatnonzero(doubtful & (spots.firsts() >= 1000))
        if isinstance(written[row], str) and _TWO_SPOTS.search(written[row])
    ]
    cause = "could be one spot or, since the row has a correlation, several"
    causes = [f"{written[row]!r} {cause}: lists are separated by spaces" for row in rows]
    spots.refuse(np.array(rows, int), causes)


def parse(table: Table, layout: Layout, given: Conventions) -> Sheet:
    """Read the column of each argument that a table has."""
    raw = {name: table.columns[i] for name, i in layout.arguments.items()}
    distinct = {name: _Distinct.of(column) for name, column in raw.items()}
    reader, readers, parsed = _reader(table, distinct, given), {}, {}
    for name in raw:
        column = distinct.pop(name)
        readers[name] = reader.for_column(name, column.cells or raw[name])
        if column.numbers is None:
            parsed[name] = _of_cells(readers[name], name, column.cells).take(column.places)
        else:
            parsed[name] = _of_numbers(readers[name], name, column.numbers, raw[name])
    if reader.calendar.counts_hours and "fixings" in raw and "maturity" in raw:
        _share_last_times(readers, raw, parsed)
    for notice in reader.calendar.notices.values():
        warn(notice, UserWarning)
    if "correlation" in raw and "spot" in raw:
        _doubt_two_spots(raw["spot"], parsed["spot"], parsed["correlation"])
    return Sheet(parsed, table.lines, reader.calendar, dict(table.faults))
