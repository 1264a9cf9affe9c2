"""The pickle format of the public objects."""

import dataclasses
from typing import Any

import numpy as np

from fastcas import _checks

FORMAT = 1


class Stored:
    """A frozen dataclass that pickles as its format version and its constructor's arguments.

    The pickle names only `fastcas._restore` and the class's public name, so modules may move.
    """

    def _arguments(self) -> dict[str, Any]:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return {field.name: getattr(self, field.name) for field in fields if field.init}

    def __reduce__(self) -> tuple[Any, ...]:
        kind = type(self)
        name = kind.__name__ if kind.__module__.startswith("fastcas.") else kind
        return _restore, (FORMAT, name, self._arguments())


class StoredArrays(Stored):
    """A `Stored` object that holds arrays, and compares them by value."""

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, StoredArrays) or type(other) is not type(self):
            return NotImplemented
        theirs = other._arguments()
        return all(np.array_equal(value, theirs[name]) for name, value in self._arguments().items())

    def __hash__(self) -> int:
        values = self._arguments().values()
        return hash(tuple((v + 0).tobytes() if isinstance(v, np.ndarray) else v for v in values))


def _subclasses(kind: type) -> list[type]:
    children: list[type] = kind.__subclasses__()
    return [found for child in children for found in (child, *_subclasses(child))]


def _restore(version: int, kind: str | type, arguments: dict[str, Any]) -> Any:
    if version > FORMAT:
        raise _checks.refuse("the stored format", f"be at most {FORMAT}: upgrade fastcas", version)
    if isinstance(kind, str):
        ours = (found for found in _subclasses(Stored) if found.__module__.startswith("fastcas."))
        kind = next(found for found in ours if found.__name__ == kind)
    return kind(**arguments)


_restore.__module__ = "fastcas"
