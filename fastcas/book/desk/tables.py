"""The tables that come with a book: market, correlations, history and holidays."""

import dataclasses
from collections.abc import Mapping

from fastcas._checks import warn
from fastcas.book.table import Table
from fastcas.book.trades import columns, parsing, unread
from fastcas.book.trades.columns import Naming
from fastcas.book.trades.parsing import Conventions
from fastcas.book.trades.sheet import Sheet

# The columns that each table must have, and those that it may.
_REQUIRED = {
    "market": ("underlying",),
    "correlations": ("first", "second", "correlation"),
    "history": ("underlying", "date", "value"),
    "holidays": ("date",),
}
NAMES = tuple(_REQUIRED)


def naming_of(name: str, book: Naming) -> Naming:
    """How one of the tables' headers is read. The book's `ignored` and `strict` apply to it too."""
    optional = {"market": ("expiry", "calendar", *columns.of_models()), "holidays": ("calendar",)}
    known = (*_REQUIRED[name], *optional.get(name, ()))
    return Naming({}, book.ignored, book.strict, known=known, required=_REQUIRED[name])


@dataclasses.dataclass
class Desk:
    """Each table that was given, read."""

    market: Sheet | None = None
    correlations: Sheet | None = None
    history: Sheet | None = None
    holidays: Sheet | None = None


def _read(name: str, table: Table, conventions: Conventions, naming: Naming) -> Sheet:
    layout = columns.layout(table, naming_of(name, naming))
    if name == "market" and (notice := unread.notice(table, layout, of_trades=False)):
        warn(f"in the market, {notice}", UserWarning)
    sheet = parsing.parse(table, layout, conventions)
    sheet.fail_unreadable()
    return sheet


def read_desk(tables: Mapping[str, Table], conventions: Conventions, naming: Naming) -> Desk:
    """Read the tables. A fault of a header refuses the book, and one of a row fails its trades."""
    sheets = {}
    for name, table in tables.items():
        try:
            sheets[name] = _read(name, table, conventions, naming)
        except ValueError as error:
            raise ValueError(f"in the {name} table, {error}") from None
    return Desk(**sheets)
