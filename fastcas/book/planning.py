"""Read a table's rows, gather those that can share paths, and cut the work into chunks.

The plan depends on the book alone, so neither an executor nor a restart changes a number.
"""

import dataclasses
import re
from typing import Any

from fastcas.book.table import Cell, Table
from fastcas.book.trades import cells
from fastcas.book.trades.cells import Unreadable
from fastcas.book.trades.columns import Layout
from fastcas.book.trades.dates import Calendar
from fastcas.book.trades.numerals import Numerals
from fastcas.estimation.loop import warn

# A chunk is about a tenth of a second: this many Black-Scholes ladders, or fewer with a time grid.
_CHUNK, _GRIDDED = 512, 64
_MOST_STRIKES = 256
_TWO_SPOTS = re.compile("[0-9][,\u00a0][0-9]{3}(?![0-9])")


@dataclasses.dataclass
class Group:
    """Rows that differ only in strike or kind."""

    arguments: dict[str, Any]
    # For each distinct (strike, whether a put): the rows that ask for it.
    rows: dict[tuple[float | None, bool], list[int]]


@dataclasses.dataclass
class Plan:
    """The chunks of work, and why each other row cannot be priced."""

    chunks: list[list[Group]]
    errors: dict[int, str]


@dataclasses.dataclass(frozen=True)
class Conventions:
    """What the user has said about how the book is written."""

    valuation_date: Any = None
    decimal: str | None = None
    date_order: str | None = None


def _reader(table: Table, raw: dict[str, list[Cell]], given: Conventions) -> cells.Reader:
    texts = {name: cells.texts(column) for name, column in raw.items()}
    numeric = (text for name in raw if name not in cells.NAMED for text in sorted(texts[name]))
    joined = {name: "\n".join(texts.get(name, ())) for name in (*cells.DATED, *cells.CURVES)}
    dated = (text for name, text in joined.items() if name in cells.DATED or ":" in text)
    return cells.Reader(
        Numerals.infer(numeric, table.delimiter, given.decimal),
        Calendar.infer(dated, given.date_order, given.valuation_date, table.epoch),
    )


def _values(table: Table, layout: Layout, given: Conventions) -> dict[str, list[Any]]:
    raw = {name: table.columns[i] for name, i in layout.arguments.items()}
    reader = _reader(table, raw, given)
    values = reader.book(raw)
    for notice in reader.calendar.notices.values():
        warn(notice, UserWarning)
    for row, correlation in enumerate(values.get("correlation", ())):
        spot, text = values["spot"][row], raw["spot"][row]
        doubtful = correlation is not None and type(spot) is float and spot >= 1000
        if doubtful and isinstance(text, str) and _TWO_SPOTS.search(text):
            cause = "could be one spot or, since the row has a correlation, several"
            values["spot"][row] = Unreadable(f"{text!r} {cause}: lists are separated by spaces")
    return values


def _shape(group: Group) -> tuple[bool, int, int, int]:
    """Whether it has a time grid; then sizes that bring problems of one shape together."""
    spot, fixings = group.arguments.get("spot"), group.arguments.get("fixings", 1)
    gridded = group.arguments.get("model", "black_scholes") != "black_scholes"
    dates = fixings if type(fixings) is int else len(getattr(fixings, "times", fixings))
    assets = len(spot) if type(spot) is tuple else 1
    return gridded or fixings == "continuous", assets, dates, len(group.rows)


def make_plan(table: Table, layout: Layout, conventions: Conventions) -> Plan:
    """Read every row of a table."""
    values, errors = _values(table, layout, conventions), dict(table.faults)
    for name, column in values.items():
        for row, value in enumerate(column):
            if type(value) is Unreadable:
                errors.setdefault(row, f"row {table.lines[row]}, column {name}: {value.cause}")
    absent = [None] * len(table.lines)
    strikes, kinds = values.pop("strike", absent), values.pop("kind", absent)
    shared: dict[tuple[Any, ...], dict[tuple[float | None, bool], list[int]]] = {}
    for row, key in enumerate(zip(*values.values(), strict=True)):
        if row not in errors:
            ladder = shared.setdefault((*key, strikes[row] is None), {})
            ladder.setdefault((strikes[row], kinds[row] == "put"), []).append(row)
    groups = []
    for key, ladder in shared.items():
        arguments = {
            name: value for name, value in zip(values, key, strict=False) if value is not None
        }
        rungs = sorted(ladder.items(), key=lambda rung: (rung[0][0] or 0.0, rung[0][1]))
        for first in range(0, len(rungs), _MOST_STRIKES):
            groups.append(Group(arguments, dict(rungs[first : first + _MOST_STRIKES])))
    chunks: list[list[Group]] = []
    room = 0
    for group in sorted(groups, key=_shape):
        if room <= 0:
            chunks.append([])
            room = _CHUNK
        chunks[-1].append(group)
        gridded, assets, dates, strike_count = _shape(group)
        room -= (_GRIDDED if gridded else 1) * (1 + (assets * dates + 4 * strike_count) // 128)
    return Plan(chunks, errors)
