"""Turn averaging windows into fixings."""

import numpy as np

from fastcas.book.desk.open_days import OutOfRecords, open_days, whole_days
from fastcas.book.trades.parsed import Dated, Kind, Parsed
from fastcas.book.trades.sheet import Sheet
from fastcas.contracts.base import MAX_MATURITY

COLUMNS = ("averaging_start", "averaging_end", "frequency", "calendar")


def has_window(trades: Sheet) -> np.ndarray:
    """Mask of the rows that give either end of a window."""
    return trades.given("averaging_start") | trades.given("averaging_end")


def _evenly(last: float, count: int) -> np.ndarray:
    """`count` places from 0 to `last`, ends included. One alone is the last."""
    return np.linspace(last, 0, count)[::-1]


def _thinned(days: np.ndarray, today: np.datetime64, frequency: object, count: int) -> np.ndarray:
    """The last of the open `days` in each week or month, or `count` of them."""
    if count:
        return np.asarray(days[np.rint(_evenly(len(days) - 1, count)).astype(int)])
    dates = today + days
    # NumPy's weeks start on Thursdays, so the dates are moved to make that Monday.
    periods = (
        (dates + 3).astype("datetime64[W]")
        if frequency == "weekly"
        else dates.astype("datetime64[M]")
    )
    return np.asarray(days[np.append(periods[1:] != periods[:-1], True)])


def _on_open_days(trades: Sheet, rows: np.ndarray, holidays: Sheet | None) -> None:
    """The fixings of rows that have one calendar, and dates at both ends."""
    fixings, calendar = trades["fixings"], trades.calendar
    firsts, lasts = (whole_days(trades[name].firsts()[rows]) for name in COLUMNS[:2])
    name = str(trades["calendar"].value(rows[0]) or "") or None
    try:
        days = open_days(name, firsts.min(), lasts.max(), calendar.today, holidays)
    except ValueError as error:
        if isinstance(error, OutOfRecords) and (np.ptp(firsts) or np.ptp(lasts)):
            for half in np.array_split(rows[np.lexsort([firsts, lasts])], 2):
                _on_open_days(trades, np.sort(half), holidays)
        else:
            trades.fail(rows, str(error))
        return
    starts = days.searchsorted(firsts)
    sizes, counts = days.searchsorted(lasts, side="right") - starts, fixings.lengths()[rows]
    place = dict(
        zip(
            rows[sizes < np.maximum(counts, 1)].tolist(),
            np.flatnonzero(sizes < np.maximum(counts, 1)),
            strict=True,
        )
    )

    def cause(row: int) -> str:
        i = place[row]
        window = f"the window from {calendar.today + firsts[i]} to {calendar.today + lasts[i]}"
        return (
            f"{window} has {sizes[i]} open days, for {counts[i]} fixings"
            if sizes[i]
            else f"{window} has no open day"
        )

    trades.fail(np.array(list(place), int), cause)
    frequency = trades["frequency"].take(rows)
    whole = (counts == 0) & ((frequency.kinds == Kind.EMPTY) | frequency.is_name("daily"))
    # Every daily window is a stretch of the one list of open days.
    kinds = np.full(len(rows), Kind.DATED, np.int8)
    sets = trades.alike(rows[~whole & (sizes >= np.maximum(counts, 1))], [*COLUMNS, "fixings"])
    thinned = []
    for i in rows.searchsorted([each[0] for each in sets]):
        own = _thinned(
            days[starts[i] : starts[i] + sizes[i]], calendar.today, frequency.value(i), counts[i]
        )
        thinned.append(Dated(tuple((own / 365).tolist())))
    fixings.put(rows, Parsed(kinds, sizes.astype(np.int32), starts, days / 365))
    trades.put("fixings", sets, Parsed.of_values(thinned))


def _in_years(trades: Sheet, rows: np.ndarray) -> None:
    """The fixings of windows whose ends are not both dates, and so have no open days."""
    counted = trades["fixings"].lengths()[rows] > 0
    trades.fail(
        rows[~counted], "a window in years has no business days: give dates, or a count in fixings"
    )
    sets = trades.alike(rows[counted], [*COLUMNS[:2], "fixings"])
    starts, ends = (trades[name].firsts() for name in COLUMNS[:2])
    times = [
        Dated(tuple(starts[i] + _evenly(ends[i] - starts[i], trades["fixings"].sizes[i])))
        for i, *_ in sets
    ]
    trades.put("fixings", sets, Parsed.of_values(times))


def _continuous(trades: Sheet, rows: np.ndarray) -> None:
    """A continuous average runs to maturity, and its start gives the years that have passed."""
    starts, ends = (trades[name].firsts()[rows] for name in COLUMNS[:2])
    apart = np.abs(ends - trades["maturity"].firsts()[rows]) >= 1 / 365 - 1e-9
    rule = "a continuous average must have started and must end at maturity: give dates of fixings"
    trades.fail(rows[(starts > 0) | apart], rule)
    begun = rows[(starts < 0) & ~trades.given("past_time")[rows]]
    elapsed = -trades["averaging_start"].firsts()[begun]
    trades["past_time"].put(begun, Parsed.of_numbers(elapsed, np.ones(len(begun), int)))


def _end_at_maturity(trades: Sheet, rows: np.ndarray) -> None:
    """A window with no end runs to the day of maturity."""
    ends = trades["maturity"].take(rows)
    far = rows[np.abs(ends.firsts()) > MAX_MATURITY]
    trades.fail(far, f"maturity must be between 0 and {MAX_MATURITY:g} years")
    dated = trades["averaging_start"].kinds[rows] == Kind.DATED
    years = np.where(dated, trades.calendar.day_of(ends.firsts()) / 365, ends.firsts())
    filled = Parsed.of_numbers(years, np.ones(len(rows), int))
    filled.kinds[dated] = Kind.DATED
    trades["averaging_end"].put(rows, filled)


def expand(trades: Sheet, holidays: Sheet | None) -> None:
    """Give each row that has a window its fixings."""
    windowed = has_window(trades)
    if not windowed.any():
        return
    fixings = trades["fixings"]
    trades.fail(
        np.flatnonzero(windowed & ~trades.given("averaging_start")),
        "averaging_end needs an averaging_start",
    )
    _end_at_maturity(trades, np.flatnonzero(windowed & ~trades.given("averaging_end")))
    starts, ends = trades["averaging_start"], trades["averaging_end"]
    trades.fail(
        np.flatnonzero(windowed & (ends.firsts() < starts.firsts())),
        "averaging_end is before averaging_start",
    )
    counted, continuous = (
        (fixings.kinds == Kind.COUNT) & (fixings.sizes > 0),
        fixings.is_name("continuous"),
    )
    listed = windowed & trades.given("fixings") & ~counted & ~continuous
    trades.fail(
        np.flatnonzero(listed),
        "fixings must be empty or a count beside a window: give one or the other",
    )
    both = windowed & trades.given("fixings") & trades.given("frequency")
    trades.fail(
        np.flatnonzero(both),
        "fixings and frequency each say how often to fix: give one or the other",
    )
    windowed &= trades.live()
    dated = (starts.kinds == Kind.DATED) & (ends.kinds == Kind.DATED)
    if (windowed & continuous).any():
        _continuous(trades, np.flatnonzero(windowed & continuous))
    _in_years(trades, np.flatnonzero(windowed & ~dated & ~continuous))
    for rows in trades.alike(np.flatnonzero(windowed & dated & ~continuous), ["calendar"]):
        _on_open_days(trades, rows, holidays)
    if trades.calendar.counts_hours:
        # A last fixing on the day of maturity has no time of its own, and is not after it.
        rows = np.flatnonzero(windowed & dated & ~continuous & trades.live())
        last, maturity = fixings.lasts()[rows], trades["maturity"].firsts()
        late = rows[
            (last > maturity[rows]) & (whole_days(last) == trades.calendar.day_of(maturity[rows]))
        ]
        sets = trades.alike(late, ["fixings", "maturity"])
        times = [Dated(tuple(fixings.listed(i).clip(None, maturity[i]))) for i, *_ in sets]
        trades.put("fixings", sets, Parsed.of_values(times))
