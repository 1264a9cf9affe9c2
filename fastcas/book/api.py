"""The public function for books."""

import datetime
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeVar, Unpack, overload

import numpy as np

from fastcas._checks import warn
from fastcas.estimation.result import ConvergenceWarning
from fastcas.estimation.settings import Keywords, read
from fastcas.pricing.request import check_greeks

Column = list[Any] | np.ndarray  # A column that passes through may hold anything.
Day = datetime.date | np.datetime64 | str


class Frame(Protocol):
    """A DataFrame of pandas or Polars, or an Arrow table."""

    @property
    def columns(self) -> object:
        """Its columns, or their names."""


_Frame = TypeVar("_Frame", bound=Frame)
_Plain = str | os.PathLike[str] | Mapping[str, object]


class _BookKeywords(Keywords, total=False):
    greeks: str | Sequence[str]
    valuation_date: Day | None
    executor: object
    decimal: str | None
    date_order: str | None
    encoding: str | None
    columns: Mapping[str, str] | None
    ignore: str | Iterable[str] | None
    strict: bool


@overload
def price_book(book: _Plain, **keywords: Unpack[_BookKeywords]) -> dict[str, Column]: ...
@overload
def price_book(book: _Frame, **keywords: Unpack[_BookKeywords]) -> _Frame: ...
def price_book(
    book: _Plain | Frame,
    *,
    greeks: str | Sequence[str] = (),
    valuation_date: Day | None = None,
    executor: object = None,
    decimal: str | None = None,
    date_order: str | None = None,
    encoding: str | None = None,
    columns: Mapping[str, str] | None = None,
    ignore: str | Iterable[str] | None = None,
    strict: bool = False,
    **settings: Unpack[Keywords],
) -> object:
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
    # Reading books takes a tenth of a second to import, which a single price need not wait for.
    from fastcas.book.chunks import Job
    from fastcas.book.files import reading
    from fastcas.book.files.dataframes import from_object, with_results
    from fastcas.book.run import Run
    from fastcas.book.trades.columns import Naming
    from fastcas.book.trades.parsing import Conventions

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
