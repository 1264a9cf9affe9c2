"""Write a priced book: CSV, xlsx or Parquet."""

import datetime
import io
import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from fastcas import _checks
from fastcas.book.files.dataframes import AddedColumns, to_arrow, unique_names
from fastcas.book.table import Cell, Cells, Percentage, Table, as_text

_PLAIN_NUMBER = r"[-+]?[0-9.,]+(?:[eE][-+]?[0-9]+)?%?"
_NUMBERS = re.compile(rf"{_PLAIN_NUMBER}(?:[ |]+{_PLAIN_NUMBER})*\s*")
_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_LIKE_A_FORMULA, _NEEDS_QUOTES = re.compile(r"\0\s*[-=+@]"), re.compile('[,"\r\n]')
_BLOCK = 8192
_SHEET_ROWS, _SHEET_CELL = 1_048_575, 32_767


def _blocks(table: Table, kept: list[int], results: AddedColumns) -> Iterator[list[Cells]]:
    """The header and then the rows, a few thousand at a time, as columns."""
    yield [[name] for name in (*(table.names[i] for i in kept), *results)]
    columns = [*(table.columns[i] for i in kept), *results.values()]
    for first in range(0, len(table.lines), _BLOCK):
        yield [column[first : first + _BLOCK] for column in columns]


def _inert(text: str) -> str:
    """A cell's text, behind an apostrophe if a spreadsheet would take it for a formula."""
    risky = text.lstrip()[:1] in ("=", "+", "-", "@") and not _NUMBERS.fullmatch(text.lstrip())
    return "'" + text if risky else text


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _csv_cells(cells: Cells) -> list[str]:
    """A column as CSV has it. Most hold nothing that needs a look at each cell."""
    if isinstance(cells, np.ndarray):
        return ["" if text == "nan" else text for text in map(str, cells.tolist())]
    texts = cells if set(map(type, cells)) == {str} else list(map(as_text, cells))
    whole = "\0" + "\0".join(texts)
    texts = list(map(_inert, texts)) if _LIKE_A_FORMULA.search(whole) else texts
    return list(map(_quoted, texts)) if _NEEDS_QUOTES.search(whole) else texts


def write_csv(file: BinaryIO, table: Table, kept: list[int], results: AddedColumns) -> None:
    """Write UTF-8 with commas and decimal points, whatever the input had."""
    for block in _blocks(table, kept, results):
        lines = map(",".join, zip(*map(_csv_cells, block), strict=True))
        file.write("\n".join(lines).encode(errors="replace") + b"\n")
    file.flush()


def _write_parquet(file: BinaryIO, table: Table, kept: list[int], results: AddedColumns) -> None:
    parquet = _checks.optional("pyarrow.parquet", "parquet", "Parquet")
    arrow = to_arrow(table, kept, results)
    names = unique_names(arrow.column_names)
    if names != arrow.column_names:  # Readers of Parquet refuse a name that is repeated.
        arrow = arrow.rename_columns(names).replace_schema_metadata(arrow.schema.metadata)
    parquet.write_table(arrow, file)


def _write_workbook(file: BinaryIO, table: Table, kept: list[int], results: AddedColumns) -> None:
    openpyxl = _checks.optional("openpyxl", "xlsx", "An xlsx file")
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("prices")

    def cell(value: Cell) -> object:
        if type(value) is Percentage:
            percentage = openpyxl.cell.WriteOnlyCell(sheet, float(value))
            percentage.number_format = "0.00%"
            return percentage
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

    for block in _blocks(table, kept, results):
        lists = (cells.tolist() if isinstance(cells, np.ndarray) else cells for cells in block)
        for row in zip(*lists, strict=True):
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


def write_file(path: Path, table: Table, kept: list[int], results: AddedColumns) -> None:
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
