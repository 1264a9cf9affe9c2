"""Write a priced book: CSV, xlsx or Parquet, or a table for a terminal."""

import csv
import datetime
import io
import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from fastcas import _checks
from fastcas.book.table import Table, as_text, to_arrow

_PLAIN_NUMBER = r"[-+]?[0-9.,]+(?:[eE][-+]?[0-9]+)?%?"
_NUMBERS = re.compile(rf"{_PLAIN_NUMBER}(?:[ |]+{_PLAIN_NUMBER})*\s*")
_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_SHEET_ROWS, _SHEET_CELL = 1_048_575, 32_767
_SHOWN = 22  # Characters of an input cell that a terminal shows.


def _rows(table: Table, kept: list[int], results: dict[str, Any]) -> Iterator[Any]:
    yield [*(table.names[i] for i in kept), *results]
    added = (
        cells.tolist() if isinstance(cells, np.ndarray) else cells for cells in results.values()
    )
    yield from zip(*(table.columns[i] for i in kept), *added, strict=True)


def _inert(cell: Any) -> str:
    """A cell's text, behind an apostrophe if a spreadsheet would take it for a formula."""
    text = cell if type(cell) is str else as_text(cell)
    risky = text.lstrip()[:1] in ("=", "+", "-", "@") and not _NUMBERS.fullmatch(text.lstrip())
    return "'" + text if risky else text


def write_csv(file: BinaryIO, table: Table, kept: list[int], results: dict[str, Any]) -> None:
    """Write UTF-8 with commas and decimal points, whatever the input had."""
    buffer = io.StringIO()
    # The writer quotes the characters of its line end, and both kinds must be quoted.
    writer = csv.writer(buffer, lineterminator="\r\n")
    for row in _rows(table, kept, results):
        writer.writerow(map(_inert, row))
        file.write(buffer.getvalue()[:-2].encode(errors="replace") + b"\n")
        buffer.seek(0)
        buffer.truncate()
    file.flush()


def _write_parquet(file: BinaryIO, table: Table, kept: list[int], results: dict[str, Any]) -> None:
    parquet = _checks.optional("pyarrow.parquet", "parquet", "Parquet")
    parquet.write_table(to_arrow(table, kept, results), file)


def _write_workbook(file: BinaryIO, table: Table, kept: list[int], results: dict[str, Any]) -> None:
    openpyxl = _checks.optional("openpyxl", "xlsx", "An xlsx file")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("prices")

    def cell(value: Any) -> Any:
        naive_date = isinstance(value, datetime.date) and not getattr(value, "tzinfo", None)
        if naive_date or (isinstance(value, int | float) and abs(value) < 1e15):
            return value
        text = _CONTROL.sub("\ufffd", as_text(value))
        if len(text) > _SHEET_CELL:
            raise ValueError(f"an xlsx cell holds {_SHEET_CELL:,} characters: write CSV or Parquet")
        written = openpyxl.cell.WriteOnlyCell(sheet, text or None)
        if text:
            written.data_type = "s"  # Or text that starts with = would be stored as a formula.
        return written

    for row in _rows(table, kept, results):
        sheet.append(list(map(cell, row)))
    whole = io.BytesIO()  # A zip file that meets a full disk raises again when it is collected.
    book.save(whole)
    file.write(whole.getbuffer())


_WRITERS = {".xlsx": _write_workbook, ".parquet": _write_parquet, ".pq": _write_parquet}


def check_output(path: Path, rows: int) -> None:
    """Refuse, before any pricing, an output that could not be written."""
    writer = _WRITERS.get(path.suffix.lower())
    if path.suffix.lower() in (".xls", ".xlsm", ".ods", ".json") or path.is_dir():
        raise _checks.refuse("the output", "be a .csv, .xlsx or .parquet file", path.name)
    if writer is _write_parquet:
        _checks.optional("pyarrow.parquet", "parquet", "Parquet")
    elif writer is _write_workbook:
        _checks.optional("openpyxl", "xlsx", "An xlsx file")
        _checks.integer("the number of rows of an xlsx file", rows, 0, _SHEET_ROWS)


def is_stream(path: Path) -> bool:
    """Whether the path is a device or a pipe, which cannot be replaced."""
    return path.exists() and not path.is_file()


def write_file(path: Path, table: Table, kept: list[int], results: dict[str, Any]) -> None:
    """Write beside `path` and rename, so that the output is whole or absent."""
    writer = _WRITERS.get(path.suffix.lower(), write_csv)
    if is_stream(path):
        with path.open("wb") as stream:
            return writer(stream, table, kept, results)
    path = path.resolve()
    draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        with draft.open("wb") as file:
            writer(file, table, kept, results)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def terminal_table(table: Table, kept: list[int], results: dict[str, Any]) -> str:
    """Aligned columns. Input columns are dropped from the right until the table fits."""

    def show(name: str, cell: Any, added: bool) -> str:
        digits = 2 if name.endswith(("stderr", "bias")) else 9
        if added and cell and not name.endswith(("error", "converged")):
            return " ".join(f"{float(value):.{digits}g}" for value in as_text(cell).split())
        text = "".join(c if c.isprintable() else " " for c in as_text(cell))
        return text if added or len(text) <= _SHOWN else text[: _SHOWN - 3] + "..."

    header, *rows = _rows(table, kept, results)
    shown = [
        [show("error", name, False), *(show(name, row[i], i >= len(kept)) for row in rows)]
        for i, name in enumerate(header)
    ]
    inputs = [column for column in shown[: len(kept)] if any(column[1:])]
    *numbers, errors = shown[len(kept) :]
    inputs, numbers = _padded(inputs, str.ljust), _padded(numbers, str.rjust)
    room = shutil.get_terminal_size().columns
    while len(inputs) > 1 and sum(len(column[0]) + 2 for column in inputs + numbers) + 5 > room:
        inputs.pop()
    return "".join(
        "  ".join(cells).rstrip() + "\n" for cells in zip(*inputs, *numbers, errors, strict=True)
    )


def _padded(columns: list[list[str]], justify: Any) -> list[list[str]]:
    widths = [max(map(len, column)) for column in columns]
    return [[justify(cell, width) for cell in c] for c, width in zip(columns, widths, strict=True)]
