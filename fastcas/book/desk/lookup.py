"""Fill in each trade's empty cells from the market. Trades with the same quotes go together."""

import dataclasses
import difflib
import itertools
from typing import cast

import numpy as np

from fastcas.book.desk.holdings import Asset, Holdings
from fastcas.book.desk.market import PER_ASSET, Quote, Underlying
from fastcas.book.trades import columns
from fastcas.book.trades.parsed import Kind, Parsed, Unreadable, Value
from fastcas.book.trades.sheet import Sheet
from fastcas.inputs.arguments import defaults_of, forms_of
from fastcas.inputs.curve import Curve

Market = dict[str, Underlying | Unreadable]
Correlations = dict[frozenset[str], float | Unreadable]


@dataclasses.dataclass
class _Leg:
    """The contracts of one underlying that a trade reads."""

    underlying: Underlying
    contracts: range


def underlyings(names: tuple[str, ...], market: Market) -> list[Underlying]:
    """The market's entries for some names."""
    found = []
    for name in names:
        if name not in market:
            close = "".join(
                f"; did you mean {c!r}?" for c in difflib.get_close_matches(name, market, 1)
            )
            raise ValueError(f"the market has no underlying {name!r}{close}")
        if isinstance(entry := market[name], Unreadable):
            raise ValueError(entry.cause)
        found.append(entry)
    return found


def _common(name: str, legs: list[_Leg]) -> Value:
    """What all the underlyings of a trade must agree on."""
    values = {leg.underlying.shared.get(name) for leg in legs}
    if len(values) > 1:
        names = " and ".join(leg.underlying.name for leg in legs)
        return Unreadable(f"the market's rows for {names} disagree: give the trade its own")
    return values.pop()


def _listed(name: str, legs: list[_Leg], default: object) -> Value:
    """A value for each asset. One that is absent takes the model's default, if it is a number."""
    pairs = [(leg.underlying, i) for leg in legs for i in leg.contracts]
    values = [underlying.contracts[i].get(name) for underlying, i in pairs]
    if name == "quanto_rate" and any(value is not None for value in values):
        values = [
            u.shared.get("rate") if v is None else v
            for v, (u, _) in zip(values, pairs, strict=True)
        ]
    if None in values and not isinstance(default, float):
        if default is None and not any(value is not None for value in values):
            return None
        underlying, i = pairs[values.index(None)]
        return Unreadable(
            f"the market has none for {underlying.name} {underlying.labels[i]}".strip()
        )
    filled = cast(tuple[float | Curve, ...], tuple(default if v is None else v for v in values))
    one_for_all = len(set(filled)) == 1 and name not in ("spot", "forward")
    return filled[0] if one_for_all or len(filled) == 1 else filled


def _within(leg: _Leg) -> np.ndarray:
    """The correlations between the contracts that a trade reads of one strip."""
    underlying, given = leg.underlying, leg.underlying.shared.get("correlation")
    size, own = len(underlying.contracts), slice(leg.contracts.start, leg.contracts.stop)
    if isinstance(given, tuple) and len(given) == size * size:
        return np.array(given, float).reshape(size, size)[own, own]
    if len(leg.contracts) > 1 and not isinstance(given, float):
        rule = f"1 entry or {size * size}" if given else "it"
        raise ValueError(f"the market needs {rule} for the contracts of {underlying.name}")
    return np.where(np.eye(len(leg.contracts)), 1.0, given if isinstance(given, float) else 1.0)


def _between(legs: list[_Leg], pair: tuple[int, int], own: Value, table: Correlations) -> float:
    """The correlation of two legs: the trade's own, or the table's."""
    if isinstance(own, tuple) and len(own) == len(legs) ** 2:
        return float(np.array(own, float).reshape(len(legs), -1)[pair])
    if isinstance(own, float):
        return own
    first, second = (legs[i].underlying.name for i in pair)
    found = 1.0 if first == second else table.get(frozenset((first, second)))
    if found is None:
        raise ValueError(f"there is none between {first} and {second} (--correlations)")
    if isinstance(found, Unreadable):
        raise ValueError(found.cause)
    return found


def _correlation(legs: list[_Leg], own: Value, table: Correlations) -> Value:
    """The matrix of all the contracts. A trade on several underlyings may give theirs."""
    sizes = [len(leg.contracts) for leg in legs]
    of_underlyings = not isinstance(own, tuple) or len(own) in (1, len(legs) ** 2)
    if own is not None and (len(legs) in (1, sum(sizes)) or not of_underlyings):
        return own
    if sum(sizes) == 1:
        return None
    try:
        blocks = [[np.empty(0)] * len(legs) for _ in legs]
        for i, j in itertools.product(range(len(legs)), repeat=2):
            same = legs[i].underlying is legs[j].underlying and own is None
            shape = (sizes[i], sizes[j])
            blocks[i][j] = (
                _within(legs[i])
                if i == j or same
                else np.full(shape, _between(legs, (i, j), own, table))
            )
    except ValueError as error:
        return Unreadable(str(error))
    return tuple(np.block(blocks).ravel().tolist())


def _model(trades: Sheet, row: int, legs: list[_Leg]) -> str:
    """The row's own model; or the market's, unless the row's own price is of the other kind."""
    if own := trades["model"].value(row):
        return str(own)
    models = {leg.underlying.model for leg in legs}
    if trades["spot"].value(row) is not None:
        models = {columns.DEFAULT_MODEL if model == "black" else model for model in models}
    elif trades["forward"].value(row) is not None:
        return "black"
    if len(models) > 1:
        raise ValueError(f"its underlyings have different models: {', '.join(sorted(models))}")
    return models.pop()


def _quote(trades: Sheet, row: int, legs: list[_Leg], table: Correlations) -> Quote:
    """All that the market says of a trade."""
    model = _model(trades, row, legs)
    kind, assets = columns.model_of(model), sum(len(leg.contracts) for leg in legs)
    quote: Quote = {"model": model}
    for name in forms_of(kind):
        if name == "correlation":
            quote[name] = _correlation(legs, trades[name].value(row), table)
        elif name in PER_ASSET:
            quote[name] = _listed(name, legs, defaults_of(kind).get(name, "required"))
        else:
            quote[name] = _common(name, legs)
    if assets > len(legs):
        spans = [
            (i, leg.underlying.expiries[c - 1] if c else -np.inf, leg.underlying.expiries[c])
            for i, leg in enumerate(legs)
            for c in leg.contracts
        ]
        quote.update(
            zip(
                columns.STRIP,
                (tuple(map(float, each)) for each in zip(*spans, strict=True)),
                strict=True,
            )
        )
    return quote


def _spans(trades: Sheet) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last time at which each row reads a price."""
    fixings, maturity = trades["fixings"], trades["maturity"].firsts()
    listed = (fixings.kinds == Kind.LIST) | (fixings.kinds == Kind.NUMBER)
    first = np.where(listed, fixings.firsts(), maturity / fixings.lengths().clip(1))
    last = np.where(listed, fixings.lasts(), maturity)
    fixed = (fixings.kinds != Kind.EMPTY) & (fixings.kinds != Kind.NAME) & (fixings.sizes == 0)
    floating = trades["payoff"].is_name("average_strike")
    first = np.where(fixed, maturity * floating, first * ~fixings.is_name("continuous"))
    return first, np.where(floating, maturity, np.where(fixed, -np.inf, last))


def _contracts_read(
    trades: Sheet, rows: np.ndarray, underlying: Underlying, spans: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last contract that each row reads. One that reads none takes any."""
    firsts, lasts = (underlying.expiries.searchsorted(times[rows]) for times in spans)
    trades.fail(
        rows[lasts == len(underlying.expiries)],
        lambda row: (
            f"a fixing at {trades.calendar.shown(spans[1][row])} is after the last expiry "
            f"of {underlying.name} in the market, {underlying.labels[-1]}"
        ),
    )
    firsts = firsts.clip(None, len(underlying.expiries) - 1)
    return firsts, np.maximum(firsts, lasts)


def fill(trades: Sheet, holdings: Holdings, market: Market, table: Correlations) -> None:
    """Give each row that names an underlying the market's values for its empty cells."""
    spans, sets, quotes = _spans(trades), [], []
    kinds = trades.given("spot") + 2 * trades.given("forward")
    for rows in trades.alike(
        np.flatnonzero(trades.given("underlying") & trades.live()), ["underlying"]
    ):
        try:
            named = underlyings(holdings.names(rows[0]), market)
        except ValueError as error:
            trades.fail(rows, str(error))
            continue
        read = np.array([_contracts_read(trades, rows, each, spans) for each in named])
        ends = read.reshape(-1, len(rows))
        for alike in trades.alike(rows, ["model", "correlation"], kinds[rows], *ends):
            if (row := alike.item(0)) in trades.causes:
                continue
            own = read[..., rows.searchsorted(row)].tolist()
            legs = [
                _Leg(each, range(first, last + 1))
                for each, (first, last) in zip(named, own, strict=True)
            ]
            try:
                quotes.append(_quote(trades, row, legs, table))
            except ValueError as error:
                trades.fail(alike, str(error))
                continue
            sets.append(alike)
            assets = (
                Asset(leg.underlying.name, leg.underlying.labels[i])
                for leg in legs
                for i in leg.contracts
            )
            holdings.resolve(alike, tuple(assets))
    for name in dict.fromkeys(itertools.chain(*quotes)):
        if any(values := [quote.get(name) for quote in quotes]) or 0.0 in values:
            # The correlation has already taken the trade's own cell into account.
            open_cells = ~trades.given(name) | (name == "correlation")
            chosen = [
                (rows[open_cells[rows]], v)
                for rows, v in zip(sets, values, strict=True)
                if v is not None
            ]
            trades.put(name, [rows for rows, _ in chosen], Parsed.of_values([v for _, v in chosen]))


def fill_calendars(trades: Sheet, holdings: Holdings, market: Market, rows: np.ndarray) -> None:
    """Give rows that have no calendar their underlyings'."""
    sets, values = [], []
    for alike in trades.alike(rows[~trades.given("calendar")[rows]], ["underlying"]):
        entries = [market.get(name) for name in holdings.names(alike[0])]
        if legs := [_Leg(entry, range(0)) for entry in entries if isinstance(entry, Underlying)]:
            sets.append(alike)
            values.append(_common("calendar", legs))
    trades.put("calendar", sets, Parsed.of_values(values))
