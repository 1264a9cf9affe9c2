import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import fastcas as fc

ROOT = Path(__file__).parent.parent
METHODS = [
    "mc",
    "rqmc-std",
    "rqmc-pca",
    "rqmc-as",
    "preint-std",
    "preint-pca",
    "preint-cas",
    "auto",
]
ASIAN = fc.Option(100, 1, fixings=16)
BLACK_SCHOLES = fc.BlackScholes(100, 0.2, rate=0.05)
PAIR = fc.BlackScholes([100, 96], [0.3, 0.2], correlation=0.5, rate=0.05)
HESTON = fc.Heston(100, 0.04, 1.5, 0.04, 0.5, -0.7, rate=0.05)
STOCHASTIC = [
    HESTON,
    fc.HullWhite(100, 0.04, 0.1, 0.6, -0.5, rate=0.05),
    fc.GarchDiffusion(100, 0.04, 1.0, 0.06, 0.6, 0.4, rate=0.05),
    fc.SteinStein(100, 0.2, 4.0, 0.25, 0.2, -0.6, rate=0.05),
]


def assert_agrees(estimate, expected, slack=0.0):
    """The estimate's own 99.99% interval, with that of `expected` if it has one, holds it."""
    low, high = estimate.interval(0.9999)
    slack = slack + 1e-12 * np.abs(estimate.value)
    if isinstance(expected, fc.Estimate):
        slack, expected = slack + expected.interval(0.9999)[1] - expected.value, expected.value
    assert np.all((low - slack <= expected) & (expected <= high + slack)), (estimate, expected)


def python(*arguments, environment=None, check=True, **options):
    """Run a new interpreter."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)],
        env={**os.environ, **(environment or {})},
        capture_output=True,
        text=True,
        timeout=600,
        **options,
    )
    assert not check or done.returncode == 0, done.stdout + done.stderr
    return done
