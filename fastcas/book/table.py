"""A book as named columns of cells, and the kinds of table that it can come from and go back to."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fastcas import _checks

MAX_ROWS, MAX_COLUMNS, MAX_CELL = 2_000_000, 1000, 8_000_000


@dataclasses.dataclass
class Table:
    """Cells are text, or whatever a frame or a workbook holds. None is an empty cell."""

    names: list[Any]
    columns: list[list[Any]]
    # What a message calls each row: its line in a file, or its place in a frame, from 1.
    lines: Sequence[int]
    # The frame or Arrow table that this was made from, whose column types the output keeps.
    source: Any = None
    # The separator of a text file, or none for a workbook. A comma hints at decimal points.
    delimiter: str = ","
    # For rows that could not be split into the columns: why.
    faults: dict[int, str] = dataclasses.field(default_factory=dict)


def check_size(rows: int, columns: int) -> None:
    """Refuse a book that is past the limits."""
    if rows > MAX_ROWS:
        raise ValueError(f"the book has more than the limit of {MAX_ROWS:,} rows: split it")
    if columns > MAX_COLUMNS:
        raise ValueError(f"the book has {columns:,} columns; the limit is {MAX_COLUMNS:,}")


def _library(book: Any) -> str:
    """Which library a table is from, told without importing any."""
    roots = {kind.__module__.partition(".")[0] for kind in type(book).__mro__}
    is_table = hasattr(book, "columns") and hasattr(book, "__len__")
    return next(
        (name for name in ("pandas", "polars", "pyarrow") if name in roots and is_table), ""
    )


def from_object(book: Any) -> Table:
    """Read a pandas or Polars frame, an Arrow table, or a dict of columns."""
    library = _library(book)
    if not library:
        kinds = "a path, a pandas or Polars DataFrame, an Arrow table or a dict of columns"
        _checks.instance("book", book, Mapping, kinds)
        return _from_mapping(book)
    check_size(len(book), len(book.columns))
    if library == "pandas":
        names, series = list(book.columns), (series for _, series in book.items())
        columns = [s.astype(object).where(s.notna(), None).tolist() for s in series]
    elif library == "polars":
        names, columns = book.columns, [series.to_list() for series in book]
    else:
        names, columns = book.column_names, [column.to_pylist() for column in book.columns]
    return Table(list(names), columns, range(1, len(book) + 1), book)


def _from_mapping(book: Mapping[Any, Any]) -> Table:
    """A value that is not a sequence is repeated down its column."""
    lengths = {name: len(cells) for name, cells in book.items() if _checks.is_sequence(cells)}
    rows = max(lengths.values(), default=1)
    if set(lengths.values()) - {rows}:
        raise ValueError(f"the book's columns must have one length, got {lengths}")
    check_size(rows, len(book))
    columns = [list(cells) if name in lengths else [cells] * rows for name, cells in book.items()]
    return Table(list(book), columns, range(1, rows + 1))


def as_text(cell: Any) -> str:
    """A cell as a book's text would have it."""
    if cell is None or (isinstance(cell, float) and cell != cell):
        return ""
    if _checks.is_sequence(cell):
        return " ".join(map(as_text, cell))
    if isinstance(cell, bool | np.bool_):
        return str(bool(cell))
    return str(cell).removesuffix(" 00:00:00") if hasattr(cell, "hour") else str(cell)


def one_type(cells: Any) -> Any:
    """A column for a typed table: as it is if its cells are of one type, else as text."""
    if isinstance(cells, np.ndarray) or len({type(c) for c in cells if c is not None}) <= 1:
        return cells
    return [None if cell is None else as_text(cell) for cell in cells]


def with_results(table: Table, kept: list[int], results: dict[str, Any]) -> Any:
    """A table of the kind that `table` came from: its `kept` columns, then the results."""
    source, library = table.source, _library(table.source)
    if library == "pandas":
        return source.iloc[:, kept].assign(**results)
    if library == "polars":
        import polars

        added = (polars.Series(name, one_type(cells)) for name, cells in results.items())
        return source.select(polars.nth(kept)).with_columns(
            *(s.fill_nan(None) if s.dtype.is_float() else s for s in added)
        )
    if library == "pyarrow":
        return to_arrow(table, kept, results)
    return {**{table.names[i]: table.columns[i] for i in kept}, **results}


def to_arrow(table: Table, kept: list[int], results: dict[str, Any]) -> Any:
    """The `kept` columns and the results as an Arrow table."""
    pyarrow = _checks.optional("pyarrow", "parquet", "Parquet")
    typed = _library(table.source) == "pyarrow"
    columns = [table.source.column(i) if typed else one_type(table.columns[i]) for i in kept]
    columns += [pyarrow.array(one_type(cells), from_pandas=True) for cells in results.values()]
    return pyarrow.table(columns, names=[*(as_text(table.names[i]) for i in kept), *results])
