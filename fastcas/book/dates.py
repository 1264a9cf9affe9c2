"""Read dates, and count Act/365 from the valuation date."""

import dataclasses
import datetime
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from fastcas import _checks

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"({'|'.join(_MONTHS)})[a-z]{{0,6}}\.?"
_YEAR = "([0-9]{4}|[0-9]{2})(?![0-9])"
_CLOCK = re.compile(
    r"(?<=[0-9])[T ][0-9]{1,2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]+)?)?"
    r"(?: ?[AP]M|Z|[-+][0-9]{2}:[0-9]{2})?"
)
_DAY_FIRST = re.compile(rf"\b([0-9]{{1,2}})[- ]?{_MONTH}[- ]?{_YEAR}", re.IGNORECASE | re.ASCII)
_MONTH_FIRST = re.compile(rf"\b{_MONTH} ([0-9]{{1,2}}),? {_YEAR}", re.IGNORECASE | re.ASCII)
_YEAR_FIRST = re.compile(
    r"([0-9]{4})[-/.]([0-9]{1,2})[-/.]([0-9]{1,2})|(20[0-9]{2})([01][0-9])([0-3][0-9])"
)
_YEAR_LAST = re.compile(rf"([0-9]{{1,2}})([-/.])([0-9]{{1,2}})\2{_YEAR}")


def _year(digits: str) -> int:
    return int(digits) + 2000 * (len(digits) == 2)


def tidy(text: str) -> str:
    """Drop times of day, and rewrite dates with a month's name so that they hold no space."""

    def iso(day: str, month: str, year: str) -> str:
        return f"{_year(year)}-{_MONTHS.index(month.lower()) + 1}-{day}"

    text = _DAY_FIRST.sub(lambda m: iso(m[1], m[2], m[3]), _CLOCK.sub("", text))
    return _MONTH_FIRST.sub(lambda m: iso(m[2], m[1], m[3]), text)


@dataclasses.dataclass(frozen=True)
class Calendar:
    """How one book writes dates, and the day that they are counted from."""

    order: str  # "dmy", "mdy", or "" if the book does not show which
    valuation: datetime.date | None

    @classmethod
    def infer(cls, texts: Iterable[str], order: str | None, valuation: Any) -> "Calendar":
        """Take the order as given, or from the dates with a day past the twelfth."""
        if order:
            _checks.choice("date_order", order, ("dmy", "mdy"))
        else:
            found = [
                (int(m[1]), int(m[3]))
                for t in texts
                for m in re.finditer(rf"\b{_YEAR_LAST.pattern}", t)
            ]
            shown = {
                "dmy" if first > 12 else "mdy" for first, second in found if max(first, second) > 12
            }
            order = shown.pop() if len(shown) == 1 else ""
        if valuation is None:
            return cls(order, None)
        try:
            day = cls("", None).date(
                tidy(valuation.strip()) if isinstance(valuation, str) else valuation
            )
        except ValueError:
            day = None
        if day is None:
            raise _checks.refuse("valuation_date", "be a date, such as 2026-01-31", valuation)
        return cls(order, day)

    def date(self, token: Any) -> datetime.date | None:
        """The date that a token holds, or None if it is not written as one."""
        if isinstance(token, np.datetime64):
            token = token.astype("datetime64[D]").item()
        if isinstance(token, datetime.date):
            return datetime.date(token.year, token.month, token.day)
        if not isinstance(token, str):
            return None
        if match := _YEAR_FIRST.fullmatch(token):
            year, month, day = (int(part) for part in match.groups() if part)
        elif match := _YEAR_LAST.fullmatch(token):
            day, month, year = int(match[1]), int(match[3]), _year(match[4])
            order = self.order or ("dmy" if match[2] == "." or day == month else "")
            if not order:
                raise ValueError(
                    f"{token!r} could be day first or month first: give the order (--date-order), "
                    "or write year-month-day"
                )
            day, month = (day, month) if order == "dmy" else (month, day)
        else:
            return None
        try:
            return datetime.date(year, month, day)
        except ValueError:
            raise ValueError(f"{token!r} is not a day of the calendar") from None

    def years(self, day: datetime.date) -> float:
        """Act/365 from the valuation date."""
        if self.valuation is None:
            raise ValueError(f"the date {day} needs a valuation date (--valuation-date)")
        return (day - self.valuation).days / 365
