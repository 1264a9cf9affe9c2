"""Threads, forks, and the cache of compiled kernels."""

import os
import shutil
import sys
from pathlib import Path

import pytest
from helpers import python

import fastcas as fc

NUMBERS = """
import concurrent.futures as futures, hashlib, multiprocessing, sys
import fastcas as fc

def numbers(_=None):
    asian = fc.Option([95, 105], 1, fixings=24)
    pair = fc.BlackScholes([100, 96], 0.3, correlation=0.5)
    runs = [fc.price(asian, pair, method=method) for method in ("auto", "preint-cas", "mc")]
    runs += [fc.price(asian, fc.Heston(100, 0.04, 1.5, 0.04, 0.5, -0.7), n=256)]
    runs += fc.greeks(asian, pair, n=256).values()
    return hashlib.sha256(b"".join(run.replicates.tobytes() for run in runs)).hexdigest()

if __name__ == "__main__":
    results = {numbers()}
    for way in sys.argv[1:]:
        pool = (
            futures.ThreadPoolExecutor(3) if way == "threads"
            else futures.ProcessPoolExecutor(2, multiprocessing.get_context(way))
        )
        with pool:
            results |= set(pool.map(numbers, range(3)))
    print(*results)
"""


@pytest.fixture(scope="module")
def script(tmp_path_factory):
    path = tmp_path_factory.mktemp("numbers") / "script.py"
    path.write_text(NUMBERS)
    one_thread = dict.fromkeys(("NUMBA_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
    return path, python(path, environment=one_thread).stdout


@pytest.mark.parametrize("layer", ["workqueue", "omp", "tbb"])
def test_the_same_bits_from_threads_forks_and_spawns(script, layer):
    environment = {"NUMBA_THREADING_LAYER": layer, "NUMBA_NUM_THREADS": "3"}
    if python(
        "-c", "import numba; numba.get_num_threads()", environment=environment, check=False
    ).returncode:
        pytest.skip(f"the {layer} layer is not installed")
    ways = ["threads", "spawn", *(["fork"] if sys.platform == "linux" else [])]
    assert python(script[0], *ways, environment=environment).stdout == script[1]


PROBE = """
import numpy as np
from fastcas.kernels.algebra import decompose
values = np.empty(3)
decompose(np.ones((3, 3)), values, np.empty((3, 3)))
print(sum(decompose.stats.cache_hits.values()), round(values[0], 6))
"""


@pytest.fixture
def copy(tmp_path):
    shutil.copytree(
        Path(fc.__file__).parent, tmp_path / "fastcas", ignore=shutil.ignore_patterns("__pycache__")
    )
    return tmp_path


def test_an_edit_to_another_file_retires_the_cache(copy):
    def probe():
        return python("-c", PROBE, cwd=copy, environment={"NUMBA_CACHE_DIR": ""}).stdout.split()

    assert [probe(), probe()] == [["0", "3.0"], ["1", "3.0"]]
    other = copy / "fastcas/kernels/special.py"
    stamp = other.stat()
    other.write_text(other.read_text().replace("39.0", "38.9"))
    os.utime(other, ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    assert probe() == ["0", "3.0"]


def test_nowhere_to_write_a_cache(copy):
    """Files stand where the cache folders would go, which stops even the superuser."""
    for folder in [copy / "fastcas", *(copy / "fastcas").glob("*/")]:
        if folder.is_dir():
            (folder / "__pycache__").touch()
    blocked = str(copy / "fastcas/__pycache__")
    environment = {"HOME": blocked, "XDG_CACHE_HOME": blocked, "NUMBA_CACHE_DIR": ""}
    code = (
        "import fastcas as fc;"
        "print(fc.price(fc.Option(1, 1), fc.Heston(1, 0.04, 1, 0.04, 0, 0)).value)"
    )
    assert float(python("-c", code, cwd=copy, environment=environment).stdout) == pytest.approx(
        0.0796556745
    )
    assert not list(copy.rglob("*.nbi"))
