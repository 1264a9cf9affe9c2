"""Complete a book's trades, until each row is the arguments of one contract and one model."""

from typing import NamedTuple

import numpy as np

from fastcas._checks import warn
from fastcas.book.desk import lookup, past, windows
from fastcas.book.desk.holdings import Holdings
from fastcas.book.desk.market import read_correlations, read_market
from fastcas.book.desk.tables import Desk
from fastcas.book.trades import columns
from fastcas.book.trades.parsed import Kind, Parsed
from fastcas.book.trades.sheet import Sheet
from fastcas.inputs.arguments import Dates, Times


class Positions(NamedTuple):
    """What is held of each row."""

    quantities: np.ndarray | None  # negative if sold; None if the book does not say
    holdings: Holdings


def _quantities(trades: Sheet) -> np.ndarray | None:
    present = [name for name in ("quantity", "side") if name in trades.columns]
    if not present:
        return None
    for name, default in (("quantity", "1"), ("side", "buy")):
        if name in present and len(empty := np.flatnonzero(~trades.given(name) & trades.live())):
            others = f" and {len(empty) - 1:,} more" if len(empty) > 1 else ""
            where = f"row {trades.lines[empty[0]]}{others}"
            warn(f"{name} is empty in {where}, and is taken as {default}", UserWarning)
    sizes = np.where(trades.given("quantity"), trades["quantity"].firsts(), 1.0)
    # Some systems sign a sale's quantity as well, and others would mean a purchase by that.
    doubled = np.flatnonzero((sizes < 0) & trades.given("side"))
    trades.fail(
        doubled, lambda row: f"quantity must not be negative beside a side, got {sizes[row]:g}"
    )
    return np.where(trades["side"].is_name("sell"), -sizes, sizes)


def _choose_black(trades: Sheet) -> None:
    """With a forward and no spot, the model is Black's. Beside a spot, a forward is only a note."""
    if "forward" not in trades.columns:
        return
    forwards, spots = trades.given("forward"), trades.given("spot")
    black = trades["model"].is_name("black")
    rows = np.flatnonzero(forwards & ~spots & ~trades.given("model"))
    trades.put("model", [rows], Parsed.of_values(["black"]))
    trades["forward"].kinds[spots & ~black] = Kind.EMPTY
    trades["spot"].kinds[forwards & black] = Kind.EMPTY
    if len(both := np.flatnonzero(forwards & spots & ~trades.given("model"))):
        warn(
            f"row {trades.lines[both[0]]} and any like it have a spot and a forward, and are "
            "priced from the spot: to price from the forward, give the model black",
            UserWarning,
        )


def _check_watched_dates(trades: Sheet) -> None:
    """What happened on a past date of a barrier or a note cannot be told from the book."""
    for name, column in trades.columns.items():
        if name != "fixings" and isinstance(columns.forms()[name], Dates | Times):
            rows = np.flatnonzero(column.kinds == Kind.DATED)
            trades.fail(
                rows[column.take(rows).count(column.numbers < 0) > 0],
                f"{name} has dates before the valuation date: give only those to come, and "
                "state the trade as it now stands",
            )


def _mature_at_last_observation(trades: Sheet) -> None:
    """A note's maturity is its last observation. The market's futures are chosen by it."""
    rows = np.flatnonzero(trades.given("observations") & trades.live())
    lasts, given = trades["observations"].lasts(), trades["maturity"].firsts()
    trades.fail(
        rows[trades.given("maturity")[rows] & (np.abs(given - lasts)[rows] >= 1 / 365 - 1e-9)],
        "maturity must be empty or be the last of the observations, on which a note pays",
    )
    trades["maturity"].put(rows, Parsed.of_numbers(lasts[rows], np.ones(len(rows), int)))


def complete(trades: Sheet, desk: Desk) -> Positions:
    """Apply the book's own columns and the desk's tables. A row that they cannot complete fails."""
    market = read_market(desk.market) if desk.market else None
    known = [*(market or ()), *(desk.history["underlying"].details if desk.history else ())]
    holdings = Holdings(trades, {str(name) for name in known}, market is not None)
    windowed = windows.has_window(trades)
    for name in ("frequency", "calendar"):
        if name in trades.columns:  # With no window they say nothing that a price depends on.
            trades[name].kinds[~windowed] = Kind.EMPTY
    if market is not None:
        lookup.fill_calendars(trades, holdings, market, np.flatnonzero(windowed))
    _choose_black(trades)
    trades.fail_unreadable()
    _check_watched_dates(trades)
    if "observations" in trades.columns:
        _mature_at_last_observation(trades)
    quantities = _quantities(trades)
    windows.expand(trades, desk.holidays)
    past.drop_past_dates(trades, holdings, desk.history)
    if market is not None:
        lookup.fill(trades, holdings, market, read_correlations(desk.correlations))
        trades.fail_unreadable()
    for name in list(trades.columns):
        if name in columns.OF_DESKS or not (name == "maturity" or trades.given(name).any()):
            del trades.columns[name]
    return Positions(quantities, holdings)
