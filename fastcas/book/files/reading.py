"""Read a book from a file: delimited text, xlsx or Parquet."""

import os
from typing import BinaryIO

from fastcas.book.files.delimited import read_text
from fastcas.book.files.parquet import read_parquet
from fastcas.book.files.workbook import read_workbook
from fastcas.book.table import MAX_BYTES, Table
from fastcas.book.trades.columns import Naming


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


def read_table(data: bytes, encoding: str | None = None, naming: Naming | None = None) -> Table:
    """Read a book, telling its format from its first bytes and not from its name."""
    naming = naming or Naming()
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old .xls or an encrypted workbook: save it as plain .xlsx")
    if not data.startswith((b"PAR1", b"PK\x03\x04")):
        return read_text(data, encoding, naming)
    kind = "Parquet" if data.startswith(b"PAR1") else "xlsx"
    try:
        return read_parquet(data) if kind == "Parquet" else read_workbook(data, naming)
    except (ImportError, MemoryError, Warning):
        raise
    except Exception as error:  # These libraries raise all kinds on a damaged file.
        raise ValueError(f"cannot read this {kind} file: {error}") from error
