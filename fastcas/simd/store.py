"""Files that save time and can always be made again. One that is damaged or absent is a miss.

Each is a checksum and then its content, and appears by one rename. Its name says all that the
content depends on, so there is no index, and processes that write at once cannot disagree.
"""

import contextlib
import hashlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

import numba

_CHECKSUM_BYTES = 32


def _candidates() -> Iterator[Path]:
    """The places that Numba would try, in its order."""
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR, "fastcas")
    yield Path(__file__).parent / "__pycache__"
    personal = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
    if personal.is_absolute():  # It is not for a user who has no home.
        yield personal / "numba" / "fastcas"


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK | os.X_OK)


def _checksum(name: str, content: bytes) -> bytes:
    """It covers the name too, so a whole file in another's place is damage like any other."""
    digest = hashlib.sha256(name.encode())
    digest.update(content)
    return digest.digest()


def read(name: str) -> bytes | None:
    """What was written under `name`, in the folder that is written to or a read-only one before."""
    for folder in _candidates():
        with contextlib.suppress(OSError), (folder / name).open("rb") as file:
            checksum, content = file.read(_CHECKSUM_BYTES), file.read()
            if checksum == _checksum(name, content):
                return content
        if _writable(folder):
            break
    return None


def write(name: str, content: bytes) -> None:
    """Keep `content`, if there is a folder to write to and room in it."""
    folder = next(filter(_writable, _candidates()), None)
    if folder is None:
        return
    draft = folder / f"{uuid.uuid4().hex}.tmp"
    with contextlib.suppress(OSError):
        try:
            draft.write_bytes(_checksum(name, content) + content)
            draft.replace(folder / name)
        finally:
            draft.unlink(missing_ok=True)
