"""A table's arguments, read. The stages that complete a book's trades work on this."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from fastcas.book.trades.dates import Calendar
from fastcas.book.trades.parsed import Kind, Parsed, Unreadable
from fastcas.inputs.batch import groups


@dataclasses.dataclass
class Sheet:
    """Columns by argument, and the first cause of each row that has failed."""

    columns: dict[str, Parsed]
    lines: Sequence[int]  # what a message calls each row
    calendar: Calendar
    causes: dict[int, str] = dataclasses.field(default_factory=dict)

    def __getitem__(self, name: str) -> Parsed:
        """A column, which is added empty if the table lacks it."""
        if name not in self.columns:
            self.columns[name] = Parsed.of_numbers(np.empty(0), np.zeros(len(self.lines), int))
        return self.columns[name]

    def given(self, name: str) -> np.ndarray:
        """Mask of the rows whose cell is not empty."""
        if name not in self.columns:
            return np.zeros(len(self.lines), bool)
        return np.asarray(self.columns[name].kinds != Kind.EMPTY)

    def live(self) -> np.ndarray:
        """Mask of the rows that have not failed."""
        mask = np.ones(len(self.lines), bool)
        mask[list(self.causes)] = False
        return mask

    def fail(self, rows: np.ndarray, cause: str | Callable[[int], str]) -> None:
        """Fail some rows, for one cause or for each row's own."""
        for row in rows.tolist():
            if row not in self.causes:
                text = cause if isinstance(cause, str) else cause(row)
                self.causes[row] = f"row {self.lines[row]}: {text}"

    def fail_unreadable(self) -> None:
        """Fail the rows with a cell that could not be read."""
        for name, column in self.columns.items():
            for row in np.flatnonzero(column.kinds == Kind.UNREADABLE).tolist():
                detail = column.details[column.sizes[row]]
                assert isinstance(detail, Unreadable)
                self.causes.setdefault(row, f"row {self.lines[row]}, column {name}: {detail.cause}")

    def alike(self, rows: np.ndarray, names: Sequence[str], *more: np.ndarray) -> list[np.ndarray]:
        """Part `rows` into sets that agree in some columns, and in `more` arrays over the rows."""
        own = (self.columns[name].take(rows) for name in names if name in self.columns)
        keys = np.zeros(len(rows), int)
        for values in (*more, *(each for column in own for each in column.identity())):
            if len(rows) and values.min() != values.max():
                distinct, places = np.unique(values, return_inverse=True)
                keys = np.unique(keys * len(distinct) + places, return_inverse=True)[1]
        return [rows[places] for places in groups(keys)]

    def put(self, name: str, sets: Sequence[np.ndarray], values: Parsed) -> None:
        """Give each set of rows one of the `values`."""
        if sets:
            places = np.arange(len(sets)).repeat([len(rows) for rows in sets])
            self[name].put(np.concatenate(sets), values.take(places))
