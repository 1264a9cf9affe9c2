"""This code against an earlier release, side by side.

    python perf/releases.py [--before REVISION_OR_FOLDER] [--only TEXT] [--quick]

Each version runs in a process of its own, and the two take each workload in alternation.
"""

import argparse
import contextlib
import functools
import itertools
import os
import subprocess
import sys
import tempfile
from typing import NamedTuple

import numpy as np
from cases import distinct_asians, europeans, random_book
from timing import ratio, seconds, threads
from versions import ROOT, folder_of

FIRST_PRICE = "from fastcas import *; price(Option(100, 1, fixings=32), BlackScholes(100, 0.2){})"
# The settings of a first price, whether the cache is empty, and how many times it is taken.
STARTS = {
    "warm start": ("", False, 21),
    "first compile": ("", True, 3),
    "first compile, to a tolerance": (", abs_tol=1e-4", True, 3),
}
GREEKS = ["delta", "gamma", "vega"]


class Workload(NamedTuple):
    aim: float  # how many times as fast this code should be
    threads: int
    size: int  # rows, or prices
    make: object  # takes the size, and returns the function to time


def book(columns, convert=dict, **options):
    def make(size):
        import fastcas as fc

        table = convert(columns(size))
        return lambda: fc.price_book(table, **options)

    return make


def frame(columns):
    import pandas

    return pandas.DataFrame(columns)


def one_asian(rebuilt):
    """Each price has a new seed and, if `rebuilt`, a new option and model."""

    def make(size):
        import fastcas as fc

        def build():
            return fc.Option(100, 1, fixings=36), fc.BlackScholes(100, 0.3, rate=0.05)

        built, seeds = build(), itertools.count()
        return lambda: [
            fc.price(*(build() if rebuilt else built), abs_tol=1e-4, seed=next(seeds))
            for _ in range(size)
        ]

    return make


WORKLOADS = {
    "the mixed book to 1e-3": Workload(6, 2, 10_000, book(random_book, abs_tol=1e-3)),
    "distinct Asians to 1e-3": Workload(6, 2, 10_000, book(distinct_asians, abs_tol=1e-3)),
    "the mixed book with delta, gamma and vega": Workload(
        4, 2, 10_000, book(random_book, abs_tol=1e-3, greeks=GREEKS)
    ),
    "distinct Asians with delta, gamma and vega": Workload(
        4, 2, 10_000, book(distinct_asians, abs_tol=1e-3, greeks=GREEKS)
    ),
    "Europeans from arrays": Workload(50, 2, 20_000, book(europeans)),
    "Europeans from a frame": Workload(50, 2, 20_000, book(europeans, frame)),
    "one Asian to 1e-4, one thread": Workload(2.5, 1, 300, one_asian(False)),
    "the same, with building the Asian": Workload(2.5, 1, 300, one_asian(True)),
}


def serve():
    """Time each workload that standard input names."""
    made = {}
    for line in sys.stdin:
        size, name = line.strip().split(" ", 1)
        workload = WORKLOADS[name]
        with threads(workload.threads):
            if name not in made:
                made[name] = workload.make(int(size))
            print(seconds(made[name]), flush=True)


def environment(folder, **more):
    return {**os.environ, "PYTHONPATH": str(folder), "OPENBLAS_NUM_THREADS": "1", **more}


@contextlib.contextmanager
def server(folder):
    """A function that runs a workload under the package in `folder`."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, __file__, "--serve"]
    with subprocess.Popen(command, env=environment(folder), **pipes) as process:

        def run(name, size):
            print(size, name, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield run


def first_price(folder, settings, cold):
    with tempfile.TemporaryDirectory() as empty:
        more = {"NUMBA_CACHE_DIR": empty} if cold else {}
        command = [sys.executable, "-c", FIRST_PRICE.format(settings)]
        subprocess.run(command, env=environment(folder, **more), cwd=empty, check=True)


def compare(before, only, quick):
    print("| work | rows or prices a second | before | speed-up | aim |\n" + "| --- " * 5 + "|")
    with server(before) as old, server(ROOT) as new:
        for name, workload in WORKLOADS.items():
            if only in name:
                size, rounds = (
                    (4, 1) if quick else (workload.size, 5 if workload.threads > 1 else 25)
                )
                times = np.array([(old(name, size), new(name, size)) for _ in range(1 + rounds)])
                then, now = times[1:].T  # The first round compiles.
                rates = " | ".join(f"{size / np.median(each):,.0f}" for each in (now, then))
                print(f"| {name} | {rates} | {np.median(then / now):.1f} | {workload.aim} |")
    for name, (settings, cold, rounds) in STARTS.items():
        if only in name and not quick:
            both = (functools.partial(first_price, f, settings, cold) for f in (ROOT, before))
            share, taken = ratio(*both, rounds)
            print(f"| {name}: {taken:.2f} s | | | {1 / share:.2f} | 1 |")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--before", default="ec9d688", help="default: release 1.0.0")
    parser.add_argument("--only", default="", help="only the rows whose names hold this")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        return serve()
    with folder_of(arguments.before) as before:
        compare(before, arguments.only, arguments.quick)


if __name__ == "__main__":
    main()
