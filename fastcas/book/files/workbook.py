"""Read the sheet of an xlsx workbook that holds the book, as a person would see it."""

import bisect
import dataclasses
import functools
import io
import re
import warnings
from collections.abc import Iterator
from typing import Any

from fastcas import _checks
from fastcas._checks import warn
from fastcas.book.files.records import HEADER_WITHIN, Likeness, collect, is_blank, no_header
from fastcas.book.files.survey import SHEET_ROWS, Area, Part, survey
from fastcas.book.table import (
    CELL_BYTES,
    Cell,
    Doubtful,
    Percentage,
    Table,
    as_text,
    check_expansion,
    is_empty,
)
from fastcas.book.trades.columns import Naming
from fastcas.book.trades.vocabulary import MEANT_AS_PERCENT

_UNCALCULATED = (
    "it is a formula whose result is not stored in the file: open the workbook in a spreadsheet, "
    "calculate it and save it, or write values"
)
_MERGED_ACROSS = "it is merged with the column to its left: give each column a cell of its own"
_PAINTED_PERCENT = "its format adds a % sign without scaling it: format it as a percentage"
_LITERALS = re.compile(r'"[^"]*"|\\.')
_SPACING = re.compile(r"[_*].|\[[^\]]*\]")

# A sheet or a cell of openpyxl, which is optional and has no types.
_Openpyxl = Any
# The cells of the columns that are in use, by the number of their row.
_Grid = dict[int, list[Cell]]


@functools.lru_cache(maxsize=256)
def _percent_sign(number_format: str) -> str:
    """What a format's % sign does: "scales" the number, is only "painted" on, or "" if absent."""
    shown = _SPACING.sub("", number_format)
    return "" if "%" not in shown else "scales" if "%" in _LITERALS.sub("", shown) else "painted"


def _value(cell: _Openpyxl, argument: str | None) -> Cell:
    """A cell's value, with what its format adds: leading zeros, or the % sign of a rate."""
    value = cell.value
    if type(value) not in (int, float):
        return value
    number_format = cell.number_format or ""
    if argument in MEANT_AS_PERCENT and value and (sign := _percent_sign(number_format)):
        if sign == "painted":
            return Doubtful(f"{value}%").because(_PAINTED_PERCENT)
        return Percentage(value) if abs(value) >= MEANT_AS_PERCENT[argument] else value
    if type(value) is int and re.fullmatch("00+", number_format):
        return str(value).zfill(len(number_format))
    return value


def _is_a_result(value: Cell) -> bool:
    """Whether a result is other than the 0 of a placeholder, however its format shows that."""
    return bool(value) and bool(as_text(value).strip("0:"))


@dataclasses.dataclass
class _Sheet:
    """A worksheet, with its survey."""

    source: _Openpyxl
    part: Part
    uncalculated: bool
    stored: int  # the size of the file

    def __post_init__(self) -> None:
        self.source.reset_dimensions()  # Some writers state a wrong size, which would cut rows off.
        self.columns = sorted(self.part.columns)
        self.hidden: bool = self.source.sheet_state != "visible"

    def _cells(self, area: Area, last_row: int) -> Iterator[tuple[int, int]]:
        """The row's number and the place in the row of each cell of the grid that is in `area`."""
        rows, bottom = self.part.rows, min(area.bottom, last_row)
        places = range(
            bisect.bisect_left(self.columns, area.left), bisect.bisect(self.columns, area.right)
        )
        for row in rows[bisect.bisect_left(rows, area.top) : bisect.bisect(rows, bottom)]:
            yield from ((row, place) for place in places)

    def grid(self, last_row: int, arguments: list[str | None]) -> _Grid:
        """The rows that hold anything. `arguments` are those of the columns, once known."""
        filled = self.part.rows[: bisect.bisect(self.part.rows, last_row)]
        if not filled:
            return {}
        check_expansion(CELL_BYTES * len(filled) * len(self.columns), self.stored)
        meant = list(zip(self.columns, arguments or [None] * len(self.columns), strict=True))
        grid: _Grid = {number: [] for number in filled}
        rows = self.source.iter_rows(max_row=filled[-1], max_col=self.columns[-1])
        for number, row in enumerate(rows, 1):
            if number in grid:
                grid[number] = [_value(row[column - 1], argument) for column, argument in meant]
        self._mark_formulas(grid, last_row)
        self._fill_merged(grid, last_row, arguments)
        # A text is stored once, however many cells show it.
        texts = (cell for cells in grid.values() for cell in cells if isinstance(cell, str))
        check_expansion(sum(map(len, texts)), self.stored)
        return grid

    def _mark_formulas(self, grid: _Grid, last_row: int) -> None:
        """Programs that cannot calculate store no result, or a 0 and a mark on the workbook."""
        for formula in self.part.formulas:
            doubtful = Doubtful(formula.text).because(_UNCALCULATED)
            for row, place in self._cells(formula.area, last_row):
                value = grid[row][place]
                absent = value is None and not formula.gives_text
                if absent or (self.uncalculated and not _is_a_result(value)):
                    grid[row][place] = doubtful

    def _fill_merged(self, grid: _Grid, last_row: int, arguments: list[str | None]) -> None:
        """A merged cell holds for each of its rows, but only for its first column."""
        covered: set[tuple[int, int]] = set()
        for area in self.part.merged:
            first = bisect.bisect_left(self.columns, area.left)
            anchored = area.top in grid and area.left in self.part.columns
            value = grid[area.top][first] if anchored else None
            doubtful = Doubtful(as_text(value)).because(_MERGED_ACROSS)
            for row, place in self._cells(area, last_row):
                if (row, place) in covered:
                    raise ValueError(f"merged cells overlap in row {row}")
                covered.add((row, place))
                if place == first:
                    grid[row][place] = value
                elif arguments and arguments[place] and value != 0 and not is_empty(value):
                    grid[row][place] = doubtful


@dataclasses.dataclass
class _Header:
    """The row of a sheet that names the most arguments."""

    sheet: _Sheet
    row: int
    names: list[Cell]
    arguments: list[str | None]
    naming: Naming

    @classmethod
    def find(cls, sheet: _Sheet, naming: Naming) -> "_Header | None":
        top = sheet.grid(HEADER_WITHIN, [])
        likeness = {row: Likeness.of(cells, naming) for row, cells in top.items()}
        rows = [row for row in top if likeness[row].is_header]
        if not rows:
            return None
        row = max(rows, key=likeness.__getitem__)
        return cls(sheet, row, top[row], naming.read_as(top[row]), naming)

    def shortfall(self) -> tuple[int, bool]:
        """How far the sheet is from a whole book: the columns it lacks, and if it is empty."""
        return len(self.naming.absent(self.arguments)), self.sheet.part.rows[-1] == self.row

    def is_repeated_by(self, cells: list[Cell]) -> bool:
        """Whether a row holds only names, as the second does of a header merged over two."""
        return all(is_blank(c) or c == name for c, name in zip(cells, self.names, strict=True))

    def title(self) -> str:
        return repr(self.sheet.source.title) + " (hidden)" * self.sheet.hidden


def _read(data: bytes, naming: Naming) -> tuple[Table, _Header, list[_Header]]:
    """The table, the header that it is under, and those of the other sheets."""
    openpyxl = _checks.optional("openpyxl", "xlsx", "An xlsx file")
    parts = survey(data)
    book = openpyxl.load_workbook(
        io.BytesIO(data), read_only=True, data_only=True, keep_links=False
    )
    uncalculated = any(part.uncalculated for part in parts.values())
    sheets = (_Sheet(s, parts[s._worksheet_path], uncalculated, len(data)) for s in book.worksheets)
    headers = [header for sheet in sheets if (header := _Header.find(sheet, naming))]
    visible = [header for header in headers if not header.sheet.hidden]
    if not headers:
        raise no_header(naming)
    if not visible:
        raise ValueError(f"only sheet {headers[0].title()} has a header: unhide it to price it")
    chosen = min(visible, key=_Header.shortfall)
    grid = chosen.sheet.grid(SHEET_ROWS, chosen.arguments)
    below = (
        (row, cells)
        for row, cells in grid.items()
        if row > chosen.row and not chosen.is_repeated_by(cells)
    )
    table = collect([(chosen.row, chosen.names), *below], "", len(data))
    table.epoch = book.epoch.date()
    return table, chosen, [header for header in headers if header is not chosen]


def read_workbook(data: bytes, naming: Naming) -> Table:
    """Read the first visible sheet that is a whole book, or else the one that is nearest to it."""
    with warnings.catch_warnings():
        # Of styles and extensions, which do not matter here.
        warnings.filterwarnings("ignore", module="openpyxl")
        table, chosen, others = _read(data, naming)
    if others:
        skipped = ", ".join(header.title() for header in others)
        warn(f"sheet {chosen.title()} is read, and not {skipped}", UserWarning)
    return table
