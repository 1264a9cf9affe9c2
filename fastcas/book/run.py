"""Price a table."""

import os
from collections.abc import Generator, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from fastcas.book import executors, planning
from fastcas.book.chunks import Job, Result
from fastcas.book.files import reading
from fastcas.book.files.dataframes import from_object, with_results
from fastcas.book.planning import Conventions
from fastcas.book.table import Table, as_text
from fastcas.book.trades import unread
from fastcas.book.trades.columns import RESULTS, Naming, layout
from fastcas.estimation.loop import warn
from fastcas.estimation.result import ConvergenceWarning
from fastcas.estimation.settings import read
from fastcas.pricing.api import check_greeks


class Run:
    """A book on its way to being priced. `results` holds each row that is done."""

    def __init__(self, table: Table, job: Job, conventions: Conventions, naming: Naming) -> None:
        self.table, self.job, self.layout = table, job, layout(table, naming)
        if notice := unread.notice(table, self.layout):
            warn(notice, UserWarning)
        self._plan = planning.make_plan(table, self.layout, conventions)
        self.results: dict[int, Result] = dict(self._plan.errors)

    def advance(self, executor: Any) -> Generator[list[tuple[int, Result]], None, None]:
        """Price the chunks that are not done, and yield each one's rows as it finishes."""
        chunks = [
            chunk
            for chunk in self._plan.chunks
            if any(
                row not in self.results for g in chunk for rows in g.rows.values() for row in rows
            )
        ]
        for finished in executors.run(chunks, self.job, executor):
            lines = self.table.lines
            rows = [(i, f"row {lines[i]}: {r}" if isinstance(r, str) else r) for i, r in finished]
            self.results.update(rows)
            yield rows

    def counts(self) -> tuple[int, int]:
        """How many rows failed, and how many others missed their tolerance."""
        failed = sum(isinstance(result, str) for result in self.results.values())
        return failed, sum(
            result[3] is False for result in self.results.values() if type(result) is list
        )

    def added_columns(self, with_seed: bool = False) -> dict[str, Any]:
        """The output's own columns. A failed row has NaN, and its cause under `error`."""
        results = [self.results[row] for row in range(len(self.table.lines))]
        names = [*RESULTS, *(g + end for g in self.job.greeks for end in ("", "_stderr"))]
        added: dict[str, Any] = {}
        for i, name in enumerate(names):
            cells = [None if isinstance(result, str) else result[i] for result in results]
            if list in map(type, cells):
                added[name] = [as_text(cell) if type(cell) is list else cell for cell in cells]
            else:
                added[name] = np.array(cells, bool if name == "converged" else float)
        if with_seed:
            added["seed"] = np.full(len(results), self.job.settings.seed)
        added["error"] = [result if isinstance(result, str) else "" for result in results]
        return {self.layout.result_name(name): cells for name, cells in added.items()}


def price_book(
    book: Any,
    *,
    greeks: str | Sequence[str] = (),
    valuation_date: Any = None,
    executor: Any = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    columns: Mapping[str, str] | None = None,
    ignore: str | Iterable[str] | None = None,
    strict: bool = False,
    **settings: Any,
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
    if missed := run.counts()[1]:
        warn(f"{missed} rows missed their tolerance: see the converged column", ConvergenceWarning)
    drawn = settings.get("seed", 0) is None
    return with_results(table, run.layout.kept, run.added_columns(with_seed=drawn))
