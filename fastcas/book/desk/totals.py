"""Sum a priced book's positions, and spread its Greeks out by underlying.

Rows share their seed, so their errors add or cancel. Totals are therefore taken replicate by
replicate. What a row's error has beyond its replicates' spread, as under quadrature, adds in full.
"""

import collections
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from fastcas.book.desk.completion import Positions
from fastcas.book.desk.holdings import Asset
from fastcas.book.files.dataframes import Added
from fastcas.book.results import REPLICATES, Priced, Results, stderr_name
from fastcas.book.table import Cells, as_text
from fastcas.inputs.batch import groups
from fastcas.pricing.request import ASSET_AXES

WHOLE_BOOK, NO_NAME = "book", "(none)"
_ALL = Asset("")


class _Sum(NamedTuple):
    """Amounts that add up. Each has a first axis over rows, or none once they are summed."""

    value: np.ndarray
    replicates: np.ndarray
    beyond: np.ndarray  # the error that the replicates do not show
    bias: np.ndarray


def _spread(replicates: np.ndarray, axis: int) -> np.ndarray:
    return np.asarray(replicates.std(axis=axis, ddof=1) / np.sqrt(replicates.shape[axis]))


def _position(
    part: Priced, name: str, rows: np.ndarray, entries: np.ndarray, sizes: np.ndarray
) -> _Sum:
    """Some entries of an output, added up and times the quantity, for some of a part's rows."""
    count = len(rows)
    value, stderr = (
        part.numbers[n][rows].reshape(count, -1)[:, entries] for n in (name, stderr_name(name))
    )
    replicates = part.numbers[name + REPLICATES][rows]
    replicates = replicates.reshape(count, replicates.shape[1], -1)[..., entries]
    beyond = (stderr - _spread(replicates, 1)).clip(0).sum(axis=1)
    bias = part.numbers["bias"][rows] * (name == "price")
    return _Sum(
        sizes * value.sum(axis=1),
        sizes[:, None] * replicates.sum(axis=2),
        np.abs(sizes) * beyond,
        np.abs(sizes) * bias,
    )


def _lines(assets: tuple[Asset, ...], named: bool) -> Iterator[tuple[Asset, np.ndarray, bool]]:
    """The lines that a trade adds to: each one's assets, and whether it takes the trade's value."""
    everything = np.ones(len(assets), bool)
    yield _ALL, everything, True
    if not named:
        return
    names = [asset.underlying or NO_NAME for asset in assets] or [NO_NAME]
    distinct = list(dict.fromkeys(names))
    if len(distinct) > 1:  # A basket's value cannot be split between its underlyings.
        yield Asset(" ".join(distinct)), ~everything, True
    for name in distinct:
        yield Asset(name), np.array(names) == name, len(distinct) == 1
    for asset in dict.fromkeys(asset for asset in assets if asset.contract):
        yield asset, np.array([asset == other for other in assets]), False


def _entries(name: str, mask: np.ndarray, whole: bool) -> np.ndarray:
    """Which entries of an output a line takes."""
    axes = ASSET_AXES.get(name, 0)
    return np.flatnonzero(np.outer(mask, mask) if axes == 2 else mask if axes else [whole])


def _count(part: Priced, results: Results) -> int:
    """How many assets a part's rows have, or 0 if no output shows it."""
    for name in results.greeks:
        if axes := ASSET_AXES.get(name, 0):
            return round(part.numbers[name][0].size ** (1 / axes))
    return 0


def _by_holding(
    results: Results, positions: Positions
) -> Iterator[tuple[Priced, np.ndarray, tuple[Asset, ...]]]:
    """Each set of a part's rows that are on the same assets."""
    for part in results.priced:
        for rows in groups(positions.holdings.places[part.rows]):
            yield part, rows, positions.holdings.of(part.rows[rows[0]], _count(part, results))


class _Line:
    """One line of the totals."""

    def __init__(self) -> None:
        self.trades, self.failed, self.missed = 0, 0, 0
        self.parts: dict[str, list[tuple[np.ndarray, _Sum]]] = collections.defaultdict(list)

    def numbers(self, name: str) -> tuple[float, float]:
        """A total and its error; NaN if the line has none."""
        if name not in self.parts:
            return np.nan, np.nan
        rows, amounts = zip(*self.parts[name], strict=True)
        # In the book's order, so that the bits do not depend on which rows were priced together.
        order = np.concatenate(rows).argsort()
        fields = zip(*amounts, strict=True)
        total = _Sum(*(np.concatenate(field)[order].sum(axis=0) for field in fields))
        return float(total.value), float(_spread(total.replicates, 0) + total.beyond + total.bias)

    def error(self) -> str:
        """What the totals leave out."""
        faults = {"failed, and are left out": self.failed, "missed the tolerance": self.missed}
        return "; ".join(f"{n} of {self.trades} trades {what}" for what, n in faults.items() if n)


def _gather(
    results: Results, positions: Positions, codes: np.ndarray
) -> dict[tuple[int, Asset], _Line]:
    """The lines of each group, where `codes` numbers each row's group."""
    lines: dict[tuple[int, Asset], _Line] = collections.defaultdict(_Line)
    named = bool(positions.holdings.assets)
    for part, rows, assets in _by_holding(results, positions):
        sizes = (
            np.ones(len(rows))
            if positions.quantities is None
            else positions.quantities[part.rows[rows]]
        )
        own = codes[part.rows[rows]]
        sets = groups(own)
        for label, mask, whole in _lines(assets, named):
            taken = {name: _entries(name, mask, whole) for name in ("price", *results.greeks)}
            amounts = {
                name: _position(part, name, rows, e, sizes) for name, e in taken.items() if len(e)
            }
            for some in sets if amounts else ():
                line = lines[own.item(some[0]), label]
                line.trades += len(some)
                line.missed += int(np.count_nonzero(~part.numbers["converged"][rows[some]]))
                for name, amount in amounts.items():
                    own_amount = _Sum(*(field[some] for field in amount))
                    line.parts[name].append((part.rows[rows[some]], own_amount))
    for row in results.errors:
        assets = positions.holdings.of(row, 0)
        labels = [label for label, _, _ in _lines(assets, named)]
        # A trade that failed may have read any contract of its underlyings.
        names = {asset.underlying for asset in assets if not asset.contract}
        labels += [
            label
            for code, label in lines
            if code == codes[row] and label.contract and label.underlying in names
        ]
        for label in labels:
            lines[codes.item(row), label].trades += 1
            lines[codes.item(row), label].failed += 1
    return lines


def totals(results: Results, positions: Positions, by: Mapping[str, Cells]) -> dict[str, Added]:
    """The totals of the whole book, and then of each group of each column in `by`."""
    records = []
    for column, cells in [(WHOLE_BOOK, [""] * len(results.done)), *by.items()]:
        texts, codes = np.unique([as_text(cell).strip() for cell in cells], return_inverse=True)
        lines = _gather(results, positions, codes)
        records += [
            (column, str(texts[code]), label, lines[code, label]) for code, label in sorted(lines)
        ]
    table: dict[str, Added] = {
        "by": [column for column, _, _, _ in records],
        "group": [group for _, group, _, _ in records],
        "underlying": [label.underlying for _, _, label, _ in records],
        "contract": [label.contract for _, _, label, _ in records],
        "trades": np.array([line.trades for *_, line in records], int),
        "failed": np.array([line.failed for *_, line in records], int),
    }
    for name in ("price", *results.greeks):
        shown = "value" if name == "price" else name
        numbers = np.array([line.numbers(name) for *_, line in records]).reshape(-1, 2)
        table[shown], table[stderr_name(shown)] = numbers.T.copy()
    return {**table, "error": [line.error() for *_, line in records]}


def risk(results: Results, positions: Positions, labels: Mapping[str, Cells]) -> dict[str, Added]:
    """A line for each asset of each trade, with its Greeks per unit. Gamma is the diagonal's."""
    names = [name for name in results.greeks if name in ASSET_AXES]
    outputs = [shown for name in names for shown in (name, stderr_name(name))]
    rows, assets, numbers = [np.empty(0, int)], [], {name: [np.empty(0)] for name in outputs}
    for part, some, own in _by_holding(results, positions) if names else ():
        count = _count(part, results)
        rows.append(part.rows[some].repeat(count))
        # Assets that have no names of their own are numbered.
        numbered = len(set(own)) < count or not own[0].underlying
        assets += [
            Asset(f"{a.underlying} {i}".strip()) if numbered else a for i, a in enumerate(own, 1)
        ] * len(some)
        for name in outputs:
            values = part.numbers[name][some].reshape(len(some), -1)
            numbers[name].append(values[:, :: count + 1 if values.shape[1] > count else 1].ravel())
    order = np.argsort(np.concatenate(rows), kind="stable")
    trades = np.concatenate(rows)[order]
    table: dict[str, Added] = {
        name: [cells[row] for row in trades.tolist()] for name, cells in labels.items()
    }
    table["underlying"] = [assets[i].underlying for i in order]
    table["contract"] = [assets[i].contract for i in order]
    table["quantity"] = (
        np.ones(len(trades)) if positions.quantities is None else positions.quantities[trades]
    )
    return {**table, **{name: np.concatenate(numbers[name])[order] for name in outputs}}
