"""Read a book from a file's bytes: delimited text as people save it, xlsx, or Parquet."""

import codecs
import csv
import io
import itertools
import os
import re
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO

from fastcas import _checks
from fastcas.book import columns
from fastcas.book.table import MAX_CELL, Table, as_text, check_size, from_object

MAX_BYTES = 2**30
_HEADER_WITHIN = 100  # Rows of titles and notes that may come before the header.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Windows-1252, with its five unassigned bytes read as Latin-1 so that none is lost.
_WINDOWS = {byte: ord(bytes([byte]).decode("cp1252", "ignore") or chr(byte)) for byte in range(256)}
_NO_HEADER = (
    f"no header row found: one of the first {_HEADER_WITHIN} rows must name the columns, "
    "such as strike, maturity, spot and vol"
)

_Rows = Iterable[tuple[int, list[Any]]]


def read_bytes(file: BinaryIO) -> bytes:
    """All of a file or a stream, if it is within the limit."""
    size = os.fstat(file.fileno()).st_size
    parts, total = [], 0
    while max(size, total) <= MAX_BYTES and (part := file.read(2**24)):
        parts.append(part)
        total += len(part)
    if max(size, total) > MAX_BYTES:
        raise ValueError(f"the file is larger than the limit of {MAX_BYTES >> 30} GiB: split it")
    return b"".join(parts)


def _decode(data: bytes, encoding: str | None) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    if not encoding and data[:200].count(0) > len(data[:200]) // 4:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise _checks.refuse("encoding", "be a known one, such as cp1250", encoding) from None
    except UnicodeError as error:
        line = data[: getattr(error, "start", 0)].count(b"\n") + 1
        if encoding:
            raise ValueError(f"row {line} is not valid {encoding} text") from None
    # Numbers read the same in every code page, so only text that passes through is at stake.
    warnings.warn(
        f"row {line} is not UTF-8, so the file is read as Windows-1252; "
        "give the encoding (--encoding) if names look wrong",
        stacklevel=2,
    )
    return codecs.charmap_decode(data, "strict", _WINDOWS)[0]


def _lines(text: str) -> Iterator[str]:
    """Lines with their ends. `str.splitlines` would also break at characters inside cells."""
    return (match[0] for match in re.finditer(r"[^\r\n]*(?:\r\n?|\n)|[^\r\n]+", text))


def _split(lines: Iterable[str], delimiter: str, skipped: int) -> _Rows:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line, limit = skipped + 1, csv.field_size_limit(MAX_CELL)
    try:
        for row in reader:
            yield line, row
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        too_long = "field limit" in str(error)
        cause = f"a cell is longer than the limit of {MAX_CELL:,} characters" if too_long else None
        raise ValueError(
            f"row {line}: {cause or 'a quotation mark is stray or never closed'}"
        ) from None
    finally:
        csv.field_size_limit(limit)


def _read_text(text: str) -> Table:
    if not text.strip():
        raise ValueError("the file is empty")
    # The header is the line, under the delimiter, that names the most arguments.
    top = itertools.islice(_lines(text), _HEADER_WITHIN)
    tries = [
        (columns.recognised(line[:100_000].split(mark)), -skipped, mark)
        for skipped, line in enumerate(top)
        for mark in ",;\t|"
    ]
    count, minus_skipped, delimiter = max(tries, key=lambda found: found[:2])
    if count < 2:
        raise ValueError(_NO_HEADER)
    lines = itertools.islice(_lines(text.rstrip("\x1a\0")), -minus_skipped, None)
    return _collect(_split(lines, delimiter, -minus_skipped), delimiter)


def _is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _collect(rows: _Rows, delimiter: str) -> Table:
    """Make a table of rows, the first of which is the header. Empty rows are left out."""
    rows = iter(rows)
    _, header = next(rows)
    check_size(0, sum(not _is_blank(name) for name in header))
    width = max(i + 1 for i, name in enumerate(header) if not _is_blank(name))
    kept: list[list[Any]] = []
    seen: dict[str, str] = {}
    lines, faults = [], {}
    for line, row in rows:
        if all(map(_is_blank, row)) or row[:width] == header[:width]:
            continue
        if extra := [as_text(cell) for cell in row[width:] if not _is_blank(cell)]:
            faults[len(kept)] = (
                f"row {line} has cells past the header's {width} columns ({extra[:20]}): "
                "is a separator inside a cell that is not quoted?"
            )
        # Books repeat themselves, and one copy of each text is much less memory.
        cells = [seen.setdefault(c, c) if type(c) is str else c for c in row[:width]]
        kept.append(cells + [None] * (width - len(cells)))
        lines.append(line)
        check_size(len(kept), width)
    by_column = [[row[i] for row in kept] for i in range(width)]
    used = [i for i in range(width) if not all(map(_is_blank, [header[i], *by_column[i]]))]
    return Table(
        [header[i] for i in used], [by_column[i] for i in used], lines, None, delimiter, faults
    )


def _workbook_cell(value: Any, formula: Any) -> Any:
    """A cell's value. A formula that was never calculated is kept as text, not taken as empty."""
    if value.value is None:
        return formula.value if formula.data_type == "f" and value.data_type != "str" else None
    if type(value.value) is int and re.fullmatch("00+", value.number_format or ""):
        return str(value.value).zfill(len(value.number_format))
    return value.value


def _read_workbook(data: bytes) -> Table:
    openpyxl = _checks.optional("openpyxl", "xlsx", "An xlsx file")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of styles and extensions, which do not matter here.
        books = [
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=only)
            for only in (True, False)
        ]
    for sheets in zip(*(book.worksheets for book in books), strict=True):
        for sheet in sheets:
            sheet.reset_dimensions()  # Some writers state a wrong size, which would cut rows off.
        pairs = zip(*(sheet.iter_rows() for sheet in sheets), strict=True)
        rows = enumerate((list(map(_workbook_cell, *pair)) for pair in pairs), 1)
        top = list(itertools.islice(rows, _HEADER_WITHIN))
        counts = [columns.recognised(row) for _, row in top]
        if max(counts, default=0) >= 2:
            return _collect(itertools.chain(top[counts.index(max(counts)) :], rows), "")
    raise ValueError(_NO_HEADER)


def _read_parquet(data: bytes) -> Table:
    file = _checks.optional("pyarrow.parquet", "parquet", "Parquet").ParquetFile(io.BytesIO(data))
    check_size(file.metadata.num_rows, file.metadata.num_columns)
    return from_object(file.read())


def read_table(data: bytes, encoding: str | None = None) -> Table:
    """Read a book, telling its format from its first bytes and not from its name."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old .xls or an encrypted workbook: save it as plain .xlsx")
    if not data.startswith((b"PAR1", b"PK\x03\x04")):
        return _read_text(_decode(data, encoding))
    kind, read = ("Parquet", _read_parquet) if data[1:2] == b"A" else ("xlsx", _read_workbook)
    try:
        return read(data)
    except ImportError:
        raise
    except Exception as error:  # These libraries raise all kinds on a damaged file.
        raise ValueError(f"cannot read this {kind} file: {error}") from error
