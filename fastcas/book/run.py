"""Price a table."""

import datetime
import functools
import os
from collections.abc import Generator, Iterable, Mapping, Sequence
from typing import Any, TypeVar, Unpack

import numpy as np

from fastcas._checks import warn
from fastcas.book import executors, planning
from fastcas.book.chunks import Job, Piece
from fastcas.book.files import reading
from fastcas.book.files.dataframes import Added, from_object, with_results
from fastcas.book.planning import Ladders
from fastcas.book.results import Finished, Results
from fastcas.book.table import Table
from fastcas.book.trades import parsing, seasoning, unread
from fastcas.book.trades.columns import Naming, layout
from fastcas.book.trades.parsed import Kind, Unreadable
from fastcas.book.trades.parsing import Conventions
from fastcas.estimation.result import ConvergenceWarning
from fastcas.estimation.settings import Keywords, read
from fastcas.pricing.request import check_greeks

Book = TypeVar("Book")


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


def price_book(
    book: object,
    *,
    greeks: str | Sequence[str] = (),
    valuation_date: datetime.date | np.datetime64 | str | None = None,
    executor: object = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    columns: Mapping[str, str] | None = None,
    ignore: str | Iterable[str] | None = None,
    strict: bool = False,
    **settings: Unpack[Keywords],
) -> Any:
    """Price a table with one contract in each row.

    Parameters
    ----------
    book : DataFrame of pandas or Polars, Arrow table, dict of columns, or path
        A path is to a CSV, xlsx or Parquet file. Columns are ``model`` and the arguments of
        `Option` and of the models; any others pass through. A pandas index is read too.
    greeks : str or sequence of str
        As for `greeks`. They come from the price's paths, so a tolerance applies to the price.
    valuation_date : datetime.date, datetime.datetime or str, optional
        What dates are counted from, Act/365. Required if the book has any. Times of day count
        where both this and the book's date have one.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Spreads the work, and changes no number among like processors.
    decimal : {".", ","}, optional
    date_order : {"dmy", "mdy"}, optional
    encoding : str, optional
        These three settle what a book does not show by itself.
    columns : dict, optional
        Columns to read under other names, as ``{"Expiry": "maturity"}``.
    ignore : str or sequence of str, optional
        Columns to pass through unread, and without a warning.
    strict : bool
        Refuse a book with any other unread column but ``id``.
    **settings
        As for `price`. With ``seed=None``, the output's ``seed`` column has the one drawn.

    Returns
    -------
    table
        Of the kind that was given; a dict of columns for a path. It adds ``price``, ``stderr``,
        ``bias``, ``converged``, each Greek with its ``_stderr``, and ``error``, which is empty
        unless the row could not be priced.

    Raises
    ------
    ValueError
        If the table as a whole is unusable, as with a missing or misspelt column.

    Warns
    -----
    UserWarning
        Once, if columns go unread that may state a term of the trade.

    Examples
    --------
    >>> import fastcas as fc
    >>> book = {"strike": [90, 110], "maturity": 1, "spot": 100, "vol": ["20%", "20%"]}
    >>> fc.price_book(book)["price"].round(4)
    array([13.5891,  4.292 ])
    """
    job = Job(check_greeks("greeks", greeks), read(settings))
    naming = Naming.checked(columns, ignore, strict)
    if isinstance(book, str | os.PathLike):
        with open(book, "rb") as file:
            table = reading.read_table(reading.read_bytes(file), encoding, naming)
        table.source = None
    else:
        table = from_object(book)
    run = Run(table, job, Conventions(valuation_date, decimal, date_order), naming)
    for _ in run.advance(executor):
        pass
    if missed := run.results.missed():
        warn(f"{missed} rows missed their tolerance: see the converged column", ConvergenceWarning)
    drawn = settings.get("seed", 0) is None
    return with_results(table, run.layout.kept, run.added_columns(with_seed=drawn))
