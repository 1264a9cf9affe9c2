"""The record of finished rows that `--resume` reads.

It is JSON, one value to a line. The first is `{"format": 1, "book": SHA-256 of the input's bytes,
"settings": the flags that were given, "versions": those of fastcas that wrote it}`. Each other is a
list of `[row, result]`, with the result as `results.Entry` describes it.

A run with totals writes format 2, whose results end in their replicates. The first release wrote
no "versions". It reads as `[null]`, and that release ignores the key.
"""

import contextlib
import hashlib
import json
import os
import shutil
import tempfile
import warnings
from pathlib import Path

from fastcas._version import __version__
from fastcas.book.results import Entry

FORMAT, _WITHOUT_REPLICATES = 2, 1


def _line(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":")).encode() + b"\n"


class Journal:
    """The journal beside an output file. `done` holds the rows of the run that it resumes."""

    def __init__(
        self, output: Path, book: bytes, settings: dict[str, object], resume: bool
    ) -> None:
        self.path = output.with_name(output.name + ".partial")
        self._header: dict[str, object] = {
            "format": FORMAT if settings.get("totals") else _WITHOUT_REPLICATES,
            "book": hashlib.sha256(book).hexdigest(),
            "settings": settings,
            "versions": [__version__],
        }
        self._writers: list[str | None] = []
        self.done: dict[int, Entry] = {}
        whole = self._read() if resume and self.path.exists() else 0
        if not resume and self.path.exists():
            warnings.warn(
                "starting again; --resume would have continued the last run", stacklevel=2
            )
        if whole:
            self._warn_of_other_versions()
            if __version__ not in self._writers:
                whole = self._sign(whole)
        self._file = self.path.open("ab", buffering=0)
        self._file.truncate(whole)
        if not whole:
            self.append(self._header)

    def _warn_of_other_versions(self) -> None:
        others = [
            f"fastcas {version}" if version else "an earlier fastcas that did not note its version"
            for version in self._writers
            if version != __version__
        ]
        if others and self.done:
            warnings.warn(
                f"resuming {len(self.done):,} rows from a run by {' and '.join(others)}. They keep "
                f"their numbers; run without --resume to price all with fastcas {__version__}",
                stacklevel=3,
            )

    def _sign(self, whole: int) -> int:
        """Add this version to the header, by one rename; return the new length of what is whole."""
        rows = self.path.read_bytes()[:whole].partition(b"\n")[2]
        versions = [*self._writers, __version__] if self.done else [__version__]
        data = _line({**self._header, "versions": versions}) + rows
        descriptor, name = tempfile.mkstemp(dir=self.path.parent, prefix=self.path.name)
        try:
            with open(descriptor, "wb") as draft:
                draft.write(data)
                draft.flush()
                os.fsync(descriptor)
            shutil.copymode(self.path, name)
            os.replace(name, self.path)
        except OSError as error:
            raise OSError(error.errno, error.strerror, str(self.path)) from error
        finally:
            Path(name).unlink(missing_ok=True)
        return len(data)

    def _read(self) -> int:
        """Load the finished rows; return the length of what is whole. A kill can tear the end."""
        whole = 0
        with self.path.open("rb") as file:
            for line in file:
                if not line.endswith(b"\n"):
                    break
                if not whole:
                    self._check(line)
                else:
                    try:
                        self.done.update(dict(json.loads(line)))
                    except (ValueError, TypeError):
                        break
                whole += len(line)
        return whole

    def _check(self, line: bytes) -> None:
        try:
            header = json.loads(line)
            newer, book, settings = (
                header["format"] > FORMAT,
                header.get("book"),
                header.get("settings"),
            )
            self._writers = list(header.get("versions", [None]))
        except (ValueError, TypeError, KeyError):
            raise ValueError(f"cannot resume: {self.path} is not a journal of fastcas") from None
        if newer:
            cause = f"{self.path} is in format {header['format']}, from a later fastcas"
        elif book != self._header["book"]:
            cause = "the book has changed since that run"
        elif settings != self._header["settings"]:
            cause = f"the settings have changed, from {settings} to {self._header['settings']}"
        else:
            return
        raise ValueError(f"cannot resume: {cause}; run without --resume to start again")

    def append(self, value: object) -> None:
        """Add a line, unbuffered, so that it outlives a kill."""
        data = memoryview(_line(value))
        while data:
            data = data[self._file.write(data) :]

    def remove(self) -> None:
        """Delete the journal, once the output is in place."""
        self._file.close()
        with contextlib.suppress(FileNotFoundError):
            self.path.unlink()
