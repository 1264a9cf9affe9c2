"""Say which unread columns may state a term of the trade, and what was assumed in their place."""

import itertools
import re

from fastcas.book.table import Table, as_text, distinct, is_empty
from fastcas.book.trades import columns, vocabulary
from fastcas.book.trades.columns import Layout
from fastcas.inputs.arguments import defaults_of


def _all(topics: dict[str, str]) -> set[str]:
    return set(" ".join(topics.values()).split())


_LABEL_ENDINGS = set(vocabulary.LABEL_ENDINGS.split())
_STEMS, _WORDS = _all(vocabulary.TERM_STEMS), _all(vocabulary.TERM_WORDS)
_VALUES, _FLAGS = _all(vocabulary.TERM_VALUES), set(vocabulary.FLAG_VALUES.split())
_ORDINARY = re.compile(
    f"(?:{'|'.join([*vocabulary.ORDINARY_WORDS.split(), *_LABEL_ENDINGS])}){{1,4}}[0-9]*"
)
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
# A number, a date, a list of either, or a tenor such as 3M.
_FIGURES = re.compile(
    r"[-+\u2212(\[$€£¥ .]*[0-9][^A-Za-z]*(?:[TEe][^A-Za-z]+)*(?:[DWMYZdwmy]|bps?)?"
)
_MONTH_NAME = re.compile(r"(?i)(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*[0-9]{2}")
_MOST_VALUES = 2000  # The distinct cells of a column that are looked at.


def _words(text: str) -> list[str]:
    """The words of `AveragingDates`, `start_date` or `FX Rate`."""
    return [word.lower() for word in _WORD.findall(text[:200])]


def _holds_terms(texts: list[str]) -> bool:
    if any(_FIGURES.fullmatch(text) or _MONTH_NAME.search(text) for text in texts):
        return True
    if {text.casefold() for text in texts} <= _FLAGS:
        return True
    # "Up-and-Out" is listed as `upout`.
    spellings = (
        [*words, "".join(word for word in words if word != "and"), columns.squash(text)]
        for text, words in zip(texts, map(_words, texts), strict=True)
    )
    return not _VALUES.isdisjoint(itertools.chain.from_iterable(spellings))


def _may_state_a_term(table: Table, column: int) -> bool:
    name, cells = table.names[column], table.columns[column]
    words, squashed = _words(as_text(name)), columns.squash(name)
    if (words and words[-1] in _LABEL_ENDINGS) or columns.is_unnamed_index(table, column):
        return False
    by_name = any(stem in squashed for stem in _STEMS) or not _WORDS.isdisjoint(words)
    if not by_name and _ORDINARY.fullmatch(squashed):
        return False
    filled = itertools.islice(itertools.filterfalse(is_empty, distinct(cells)), _MOST_VALUES)
    texts = [as_text(cell).strip()[:200] for cell in filled]
    if not texts or (column == 0 and not squashed and all(map(str.isdigit, texts))):
        return False  # It is empty, or it only numbers the rows.
    alike = columns.looks_like(name, cells, columns.of_trades())
    return by_name or alike is not None or _holds_terms(texts)


def _defaults(table: Table, layout: Layout) -> list[str]:
    """The arguments that some row leaves to their defaults, each with its value."""
    values: dict[str, object] = {"model": columns.DEFAULT_MODEL}
    for kind in columns.classes():
        for name, default in defaults_of(kind).items():
            values.setdefault(name, vocabulary.DEFAULTS_IN_WORDS.get(name, default))
    taken, unused = [], {*columns.dormant(layout.arguments), "average", "basket"}
    for name, value in values.items():
        if value is None or name.startswith("quanto") or name in unused:
            continue
        shown = f"{name}={value:g}" if isinstance(value, float) else f"{name}={value}"
        if name not in layout.arguments:
            taken.append(shown)
        elif any(map(is_empty, distinct(table.columns[layout.arguments[name]]))):
            taken.append(f"{shown} (where empty)")
    return taken


def notice(table: Table, layout: Layout, of_trades: bool = True) -> str | None:
    """The one warning for a book's unread columns, if it needs any."""
    terms = [i for i in layout.unread if _may_state_a_term(table, i)]
    if not terms:
        return None
    titles = ", ".join(columns.title(table, i) for i in terms)
    subject = f"columns {titles} are" if len(terms) > 1 else f"column {titles} is"
    parts = [f"{subject} not read, and may state a term of the trade"]
    if not of_trades:
        return f"{parts[0]}. Rename a column, or pass it through (--ignore)"
    if defaults := _defaults(table, layout):
        parts.append(f"These arguments took their defaults: {', '.join(defaults)}")
    parts.append("Read a column as an argument (--column), or pass it through (--ignore)")
    return ". ".join(parts)
