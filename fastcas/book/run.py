"""Take a table through parsing, planning and pricing."""

import functools
from collections.abc import Generator

import numpy as np

from fastcas._checks import warn
from fastcas.book import executors, planning
from fastcas.book.chunks import Job, Piece
from fastcas.book.files.dataframes import Added
from fastcas.book.planning import Ladders
from fastcas.book.results import Finished, Results
from fastcas.book.table import Table
from fastcas.book.trades import parsing, seasoning, unread
from fastcas.book.trades.columns import Naming, layout
from fastcas.book.trades.parsed import Kind, Unreadable
from fastcas.book.trades.parsing import Conventions


class Run:
    """A book on its way to being priced. `results` holds each row that is done."""

    def __init__(self, table: Table, job: Job, conventions: Conventions, naming: Naming) -> None:
        self.table, self.job, self.layout = table, job, layout(table, naming)
        if notice := unread.notice(table, self.layout):
            warn(notice, UserWarning)
        self.results = Results(len(table.lines), job.greeks)
        self.results.add(Finished([], table.faults))
        self._parsed = parsing.parse(table, self.layout, conventions)
        for name, column in self._parsed.items():
            causes = {}
            for row in np.flatnonzero(column.kinds == Kind.UNREADABLE).tolist():
                detail = column.details[column.sizes[row]]
                assert isinstance(detail, Unreadable)
                causes[row] = f"row {table.lines[row]}, column {name}: {detail.cause}"
            self.results.add(Finished([], causes))
        self._add(Finished([], seasoning.drop_past_dates(self._parsed)))
        self._chunks = planning.make_plan(self._parsed, np.flatnonzero(~self.results.done), job)

    def _add(self, finished: Finished) -> Finished:
        causes = {i: f"row {self.table.lines[i]}: {why}" for i, why in finished.causes.items()}
        return self.results.add(finished._replace(causes=causes))

    def _load(self, chunk: list[Ladders]) -> list[Piece]:
        return [ladders.load(self._parsed) for ladders in chunk]

    def advance(self, executor: object) -> Generator[Finished, None, None]:
        """Price the chunks that are not done, and yield each one's rows as it finishes."""
        loaders = [
            functools.partial(self._load, chunk)
            for chunk in self._chunks
            if not all(self.results.done[ladders.rows].all() for ladders in chunk)
        ]
        for finished in executors.run(loaders, self.job, executor):
            yield self._add(finished)

    def added_columns(self, with_seed: bool = False) -> dict[str, Added]:
        """The output's own columns."""
        added = self.results.columns()
        if with_seed:
            added["seed"] = np.full(len(self.table.lines), self.job.settings.seed)
        added["error"] = self.results.error_column()
        return {self.layout.result_name(name): cells for name, cells in added.items()}
