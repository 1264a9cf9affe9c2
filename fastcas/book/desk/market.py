"""The market's tables: each underlying's quotes, and the correlations between underlyings."""

import dataclasses

import numpy as np

from fastcas._checks import warn
from fastcas.book.trades.columns import squash
from fastcas.book.trades.parsed import Dated, Unreadable, Value
from fastcas.book.trades.sheet import Sheet

# What each contract of a strip has its own of. Its rows must agree on the rest.
PER_ASSET = (
    "spot",
    "forward",
    "vol",
    "dividend",
    "quanto_rate",
    "quanto_vol",
    "quanto_correlation",
)
_SLACK = 1e-12

Quote = dict[str, Value]


@dataclasses.dataclass
class Underlying:
    """One quote, or a strip of futures in order of expiry."""

    name: str
    shared: Quote
    contracts: list[Quote]
    expiries: np.ndarray  # the last time that reads each contract; infinite for a lone quote
    labels: list[str]

    @property
    def model(self) -> str:
        """The model that its own columns name."""
        forwards = all("spot" not in quote for quote in self.contracts) and any(
            "forward" in quote for quote in self.contracts
        )
        return str(self.shared.get("model") or ("black" if forwards else "black_scholes"))


def _merge(into: Quote, origins: dict[str, int], cells: Quote, line: int, name: str) -> None:
    for argument, value in cells.items():
        if into.setdefault(argument, value) != value:
            rows = f"rows {origins[argument]} and {line} of the market"
            raise ValueError(f"{rows} disagree on the {argument} of {name}")
        origins.setdefault(argument, line)


def _underlying(name: str, market: Sheet, rows: np.ndarray) -> Underlying:
    shared: Quote = {}
    contracts: dict[Value, Quote] = {}
    origins: dict[object, dict[str, int]] = {}
    for row in rows.tolist():
        if row in market.causes:
            raise ValueError(f"in the market for {name}, {market.causes[row]}")
        cells = {argument: column.value(row) for argument, column in market.columns.items()}
        cells = {argument: value for argument, value in cells.items() if value is not None}
        expiry, line = cells.pop("expiry", None), market.lines[row]
        own = {argument: cells.pop(argument) for argument in PER_ASSET if argument in cells}
        if listed := [argument for argument, value in own.items() if isinstance(value, tuple)]:
            raise ValueError(
                f"row {line} of the market lists several values of {listed[0]} for {name}"
            )
        _merge(contracts.setdefault(expiry, {}), origins.setdefault(expiry, {}), own, line, name)
        _merge(shared, origins.setdefault("shared", {}), cells, line, name)
    if list(contracts) == [None]:
        return Underlying(name, shared, [contracts[None]], np.array([np.inf]), [""])
    if None in contracts or any("spot" in quote for quote in contracts.values()):
        raise ValueError(
            f"the market has a strip of {name}, so each of its rows needs an expiry and no spot"
        )
    calendar = market.calendar
    ends: dict[Value, tuple[float, str]] = {}
    for expiry in contracts:
        if isinstance(expiry, Dated):  # A fixing at any time of that day reads it.
            day = round(365 * expiry.times[0])
            ends[expiry] = calendar.end_of(day), str(calendar.today + day)
        elif isinstance(expiry, float):
            ends[expiry] = expiry + _SLACK, f"{expiry:g}"
    order = sorted(ends, key=ends.__getitem__)
    expiries, labels = zip(*map(ends.__getitem__, order), strict=True)
    return Underlying(name, shared, [contracts[e] for e in order], np.array(expiries), [*labels])


def read_market(market: Sheet) -> dict[str, Underlying | Unreadable]:
    """Each underlying, or why its rows cannot be used."""
    found: dict[str, Underlying | Unreadable] = {}
    for rows in market.alike(np.flatnonzero(market.given("underlying")), ["underlying"]):
        name = str(market["underlying"].value(rows[0]))
        try:
            found[name] = _underlying(name, market, rows)
        except ValueError as error:
            found[name] = Unreadable(str(error))
    _warn_of_strays(market, list(found))
    return found


def _warn_of_strays(market: Sheet, names: list[str]) -> None:
    """A row that has strayed from its strip would hand its fixings to the next contract."""
    if len(nameless := np.flatnonzero(~market.given("underlying"))):
        line = market.lines[nameless[0]]
        warn(f"row {line} of the market has no underlying, and is not read", UserWarning)
    firsts: dict[str, str] = {}
    for name in names:
        if (first := firsts.setdefault(squash(name), name)) != name:
            warn(f"the market's {first!r} and {name!r} are taken as two underlyings", UserWarning)


def read_correlations(table: Sheet | None) -> dict[frozenset[str], float | Unreadable]:
    """The correlation of each pair of names, or why it cannot be used."""
    found: dict[frozenset[str], float | Unreadable] = {}
    if table is None:
        return found
    for row in np.flatnonzero(table.given("correlation")).tolist():
        first, second, value = (
            table[name].value(row) for name in ("first", "second", "correlation")
        )
        pair = frozenset((str(first), str(second)))
        where = f"the correlation of {first} and {second}"
        if row in table.causes or not isinstance(value, float):
            cause = table.causes.get(row, f"row {table.lines[row]} must have one number")
            found[pair] = Unreadable(f"for {where}, {cause}")
        elif found.setdefault(pair, value) != value and isinstance(found[pair], float):
            found[pair] = Unreadable(f"two rows disagree on {where}: {found[pair]} and {value}")
    return found
