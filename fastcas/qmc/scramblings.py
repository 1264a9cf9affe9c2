"""QMCPy's Sobol' generating matrices, under a fixed set of its linear scramblings.

Importing QMCPy and scrambling take a thousand times as long as a price. So it is done once, in
fixed batches of coordinates, and the leading batches are kept beside the compiled kernels. That
cache can always be deleted: what it holds depends only on QMCPy's version.
"""

import contextlib
import importlib.metadata
import os
import zipfile
from pathlib import Path

import numpy as np

from fastcas.kernels.points import SCRAMBLINGS
from fastcas.kernels.sweep import sweep

MAX_DIMENSION = 21_201  # The size of QMCPy's table of direction numbers.
_FORMAT, _BATCH, _CACHED, _MANTISSA = 1, 32, 1024, 52

_known = np.empty((0, SCRAMBLINGS, 32))


def _scramble(first: int) -> np.ndarray:
    """A batch, with the leading 52 digits of each column in a double's mantissa."""
    import qmcpy

    coordinates = np.arange(first, min(first + _BATCH, MAX_DIMENSION))
    net = qmcpy.DigitalNetB2(coordinates, replications=SCRAMBLINGS, seed=first)
    digits = net.gen_mats.swapaxes(0, 1) >> np.uint64(net.t - _MANTISSA)
    return np.ascontiguousarray(digits).view(np.float64)


def _batch(first: int) -> np.ndarray:
    folder = sweep.stats.cache_path
    if folder is None or first >= _CACHED:
        return _scramble(first)
    path = Path(folder, f"sobol-{_FORMAT}-qmcpy{importlib.metadata.version('qmcpy')}-{first}.npz")
    # The archive's checksum turns a damaged file into an error, and it is then made again.
    damage = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)
    with contextlib.suppress(*damage), path.open("rb") as file:
        return np.asarray(np.load(file)["columns"])
    columns, draft = _scramble(first), path.with_suffix(f".{os.getpid()}.npz")
    with contextlib.suppress(OSError):
        np.savez(draft, columns=columns)
        draft.replace(path)
    return columns


def matrices(dim: int) -> np.ndarray:
    """The columns (at least `dim`, SCRAMBLINGS, bits), as `Points` holds them."""
    global _known
    known = _known
    if len(known) < dim:
        _known = known = np.concatenate([known, *map(_batch, range(len(known), dim, _BATCH))])
    return known
