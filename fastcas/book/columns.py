"""Which column is which: the arguments, their look-alikes, and the names of the results."""

import dataclasses
import difflib
import functools
import re
from typing import Any

from fastcas.book.table import Table, as_text
from fastcas.pricing.black_scholes import BlackScholes
from fastcas.pricing.option import Option
from fastcas.pricing.stochastic import MODELS

KINDS = {"call": "call", "c": "call", "put": "put", "p": "put"}
RESULTS = ("price", "stderr", "bias", "converged")
_PREFIX = "fastcas_"
# Names that desks use for an argument. They are reported, since a default would misprice the book.
_OTHER_NAMES = {
    "vol": ("volatility", "impliedvol"),
    "rate": ("r", "rfr", "interestrate", "riskfreerate", "riskfree"),
    "dividend": ("q", "div", "divyield", "dividendyield"),
    "correlation": ("corr", "correl"),
    "maturity": ("expiry", "expiration", "maturitydate", "expirydate"),
    "fixings": ("nfixings", "numfixings", "fixingdates", "fixingtimes"),
}


def models() -> dict[str, Any]:
    """The classes that the `model` column can name."""
    return {"black_scholes": BlackScholes, **MODELS}


@functools.cache
def parameters(kind: Any) -> dict[str, bool]:
    """A class's arguments, and whether each is required."""
    return {field.name: field.default is dataclasses.MISSING for field in dataclasses.fields(kind)}


def squash(name: Any) -> str:
    """A name without case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", as_text(name)[:200].casefold())


def arguments() -> dict[str, str]:
    """The columns that a book may set, by their squashed names."""
    of_classes = [name for kind in (Option, *models().values()) for name in parameters(kind)]
    return {squash(n): n for n in ("model", *of_classes, "steps", "scheme", "abs_tol", "rel_tol")}


def recognised(row: list[Any]) -> int:
    """How many of a row's cells name an argument."""
    return len(arguments().keys() & {squash(cell) for cell in row if isinstance(cell, str)})


def _resembles(name: str, argument: str) -> bool:
    if name in _OTHER_NAMES.get(argument, ()):
        return True
    argument = squash(argument)
    if name in (argument + "s", argument + "pct"):
        return True
    if len(argument) <= 5:
        # One changed letter makes another word of a short name (date, mode), so only slips count.
        doubled = re.sub(r"(.)\1", r"\1", name) == argument
        return len(argument) > 2 and (
            doubled or (name[:1] == argument[0] and sorted(name) == sorted(argument))
        )
    return difflib.SequenceMatcher(None, name, argument).ratio() >= 0.8


def _earlier_results(names: list[str]) -> range:
    """The columns that an earlier run added, which a new run replaces."""
    bare = [name.removeprefix(_PREFIX) for name in names]
    for start in range(len(bare)):
        if tuple(bare[start : start + len(RESULTS)]) == RESULTS and "error" in bare[start:]:
            return range(start, bare.index("error", start) + 1)
    return range(0)


@dataclasses.dataclass
class Layout:
    """Where each argument is, and which columns the output keeps."""

    arguments: dict[str, int]
    kept: list[int]
    _taken: set[str]

    def result_name(self, name: str) -> str:
        """The output's name for a result: Heston's `rho` or a desk's `price` is kept."""
        while name in self._taken:
            name = _PREFIX + name
        return name


def layout(table: Table) -> Layout:
    """Find the arguments among a table's columns, and refuse a header that would misprice."""
    names, known = [as_text(name).strip() for name in table.names], arguments()
    earlier = _earlier_results(names)
    kept = [i for i in range(len(names)) if i not in earlier]
    found: dict[str, int] = {}
    for i in kept:
        argument = known.get(squash(names[i]))
        if argument and "%" in names[i]:
            raise ValueError(f"column {names[i]!r}: put the % sign in the cells, not in the header")
        if argument and found.setdefault(argument, i) != i:
            first = found[argument]
            raise ValueError(f"columns {first + 1} and {i + 1} are both {argument!r}: keep one")
    for i in sorted(set(kept) - set(found.values())):
        absent = (a for a in known.values() if a not in found and _resembles(squash(names[i]), a))
        meant = next(absent, None)
        if not meant and "kind" not in found:
            values = {squash(cell) for cell in table.columns[i][:1000]} - {""}
            meant = "kind" if values & {"put", "p"} and values <= set(KINDS) else None
        if meant:
            raise ValueError(
                f"column {names[i]!r} looks like {meant!r}: rename it or, to pass it through, "
                f"add an empty {meant!r} column"
            )
    if missing := [name for name in ("maturity", "spot") if name not in found]:
        raise ValueError(f"the book has no {' or '.join(missing)} column; its columns are {names}")
    return Layout(found, kept, {names[i].casefold() for i in kept})
