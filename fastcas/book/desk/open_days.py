"""The days on which an exchange is open, counted from the valuation date."""

import numpy as np

from fastcas import _checks
from fastcas.book.trades.parsed import Kind
from fastcas.book.trades.sheet import Sheet


class OutOfRecords(ValueError):
    """An exchange's holidays are not known for all of the days."""


def whole_days(years: np.ndarray) -> np.ndarray:
    """The days that a date's years from the valuation date stand for."""
    return np.rint(365 * years).astype(int)


def _closures(holidays: Sheet | None, name: str | None) -> tuple[np.ndarray, bool]:
    """The table's closed days for a calendar, and whether any of its rows names that calendar."""
    if holidays is None:
        return np.empty(0, int), False
    holidays.fail(np.flatnonzero(holidays["date"].kinds != Kind.DATED), "date must be a date")
    details = holidays["calendar"].details
    same = [
        text
        for text in details
        if isinstance(text, str) and text.casefold() == str(name).casefold()
    ]
    named = np.zeros(len(holidays.lines), bool)
    for text in same if name else ():
        named |= holidays["calendar"].is_name(text)
    applies = named | ~holidays.given("calendar")
    if len(broken := np.flatnonzero(applies & ~holidays.live())):
        raise ValueError(f"in the holidays table, {holidays.causes[broken[0]]}")
    return whole_days(holidays["date"].firsts()[applies]), bool(named.any())


def _sessions(name: str, dates: np.ndarray, known_by_holidays: bool) -> np.ndarray | None:
    """An exchange's open days between the first and the last of `dates`; None if it is our own."""
    try:
        library = _checks.optional("exchange_calendars", "calendars", f"The calendar {name!r}")
    except ImportError:
        if known_by_holidays:
            return None
        raise
    names = {known.casefold(): known for known in library.get_calendar_names()}
    if name.casefold() not in names:
        if known_by_holidays:
            return None
        raise ValueError(
            f"calendar {name!r} is in neither exchange_calendars nor the holidays: "
            "give an exchange, such as NYSE, NYMEX, ICE or XLON"
        )
    # It needs an open day in the range. Its years of records may end, which it reports itself.
    first, last = str(dates[0] - 10), str(dates[-1] + 10)
    try:
        calendar = library.get_calendar(names[name.casefold()], start=first, end=last)
    except ValueError as error:
        raise OutOfRecords(f"calendar {name!r} does not cover the window: {error}") from None
    return np.asarray(calendar.sessions.to_numpy("datetime64[D]"))


def open_days(
    name: str | None, first: int, last: int, today: np.datetime64, holidays: Sheet | None
) -> np.ndarray:
    """The open days from `first` to `last`. With no calendar, weekends and holidays are closed."""
    days = np.arange(first, last + 1)
    closed, listed = _closures(holidays, name)
    sessions = _sessions(name, today + days, listed) if name else None
    is_open = np.is_busday(today + days) if sessions is None else np.isin(today + days, sessions)
    return np.asarray(days[is_open & ~np.isin(days, closed)])
