"""A program written against release 1.0.0, which uses the whole of its public interface.

It passes on that release, and must pass on every later one. Never change it: add another.
Numbers are compared loosely, so that a more accurate one is no break. Run it in an empty folder.
"""

import concurrent.futures
import contextlib
import csv
import dataclasses
import datetime
import importlib.metadata
import io
import math
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import distributed
import matplotlib.pyplot as plt
import numba
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import qmcpy
from scipy.stats import lognorm, norm

import fastcas as fc
import fastcas.plot
from fastcas.cli import main
from fastcas.kernels.diffusion import euler_move
from fastcas.kernels.special import exp
from fastcas.pricing.stochastic import StochasticVolatility

NAMES = """BlackScholes ConvergenceWarning Curve Estimate Fixed GarchDiffusion Heston HullWhite
LognormalSum Option ReactionNetwork Rotation Signs SteinStein Support __version__ fit_rotation
greeks integrate price price_book"""
PLOTS = "contours convergence density directions spectrum"
PAPER = ("mc", "rqmc-std", "rqmc-pca", "rqmc-as", "preint-std", "preint-pca", "preint-cas")
GREEKS = ("delta", "gamma", "vega", "rho", "theta", "maturity_theta")
RESULTS = ("price", "stderr", "bias", "converged", "error")
SETTINGS = {
    "n": 64,
    "replicates": 8,
    "abs_tol": 0.05,
    "rel_tol": 0.01,
    "max_n": 2**14,
    "seed": 3,
    "method": "auto",
    "sampler": qmcpy.Lattice(1, seed=7),
}

MODEL = fc.BlackScholes(100, 0.2, rate=0.05)
EUROPEAN, ASIAN = fc.Option(100, 1), fc.Option(100, 1, fixings=32)
CALL, PUT, ASIAN_CALL = 10.450584, 5.573526, 5.910568
# The call's Greeks, by Black and Scholes's formula.
SLOPES = dict(zip(GREEKS, (0.636831, 0.018762, 37.52403, 53.23248, -6.41403, 6.41403), strict=True))


def near(found, expected, slack=1e-5):
    """An estimate may be off by its own error bar too."""
    if isinstance(found, fc.Estimate):
        found, slack = found.value, slack + 6 * found.stderr + 2 * found.bias
    assert np.shape(found) == np.shape(expected), (found, expected)
    assert np.all(np.abs(np.asarray(found, float) - expected) <= slack), (found, expected)


@contextlib.contextmanager
def raises(kind):
    try:
        yield
    except kind:
        return
    raise AssertionError(f"no {kind.__name__}")


def value_object(kind, /, *positional, **arguments):
    """Build an object by name and by position; check its attributes, equality and pickle."""
    thing = kind(**arguments)
    rest = {name: value for name, value in arguments.items() if name not in positional}
    assert thing == kind(*(arguments[name] for name in positional), **rest)
    for name, value in arguments.items():
        assert np.array_equal(getattr(thing, name), value), (kind, name)
    restored = pickle.loads(pickle.dumps(thing))
    assert (restored, hash(restored)) == (thing, hash(thing))
    assert dataclasses.replace(thing) == thing
    assert repr(thing).startswith(kind.__name__ + "(")
    with raises(AttributeError):
        setattr(thing, positional[0], None)
    return thing


def names():
    assert set(NAMES.split()) <= set(fc.__all__) <= set(dir(fc))
    assert set(PLOTS.split()) <= set(fastcas.plot.__all__)
    assert fc.__version__[0].isdigit()


def contracts():
    spread = value_object(
        fc.Option,
        "strike",
        "maturity",
        strike=(0, 5),
        maturity=1,
        fixings=(0.5, 1),
        weights=(1, -1),
        kind="put",
        payoff="vanilla",
        past_fixings=(3,),
    )
    curve = value_object(fc.Curve, "times", "values", times=(0.5, 1), values=(0.04, 0.06))
    pair = value_object(
        fc.BlackScholes,
        "spot",
        "vol",
        spot=(100, 96),
        vol=(fc.Curve([1], [0.3]), 0.2),
        correlation=((1, 0.5), (0.5, 1)),
        rate=curve,
        dividend=(0.01, curve),
    )
    near(fc.price(spread, pair), [3.01105, 5.13220], 1e-3)
    near(fc.price(EUROPEAN, fc.BlackScholes(100, 0.2, rate=curve)), CALL)
    near(fc.price(fc.Option(100, 1, kind="put"), MODEL), PUT)
    near(fc.price(fc.Option(100, 1, payoff="digital"), MODEL), math.exp(-0.05) * norm.cdf(0.15))
    near(fc.price(fc.Option(100, 1, fixings="continuous"), MODEL), 5.763088, 1e-3)
    floating = fc.Option(None, 0.5, fixings=6, past_fixings=[98, 101], payoff="average_strike")
    near(fc.price(floating, fc.BlackScholes(100, 0.2)), 3.45, 0.01)
    near(fc.price(EUROPEAN, fc.BlackScholes([100, 100], 0.2, correlation=1, rate=0.05)), CALL)
    with raises(ValueError):
        fc.Option(100, -1)
    with raises(TypeError):
        fc.price(MODEL, EUROPEAN)


def stochastic_volatility():
    """With a volatility that hardly moves, each is Black and Scholes's model."""
    reverting = {"v0": 0.04, "kappa": 1, "theta": 0.04, "sigma": 1e-3}
    for kind, own in (
        (fc.Heston, reverting),
        (fc.GarchDiffusion, reverting),
        (fc.HullWhite, {"v0": 0.04, "nu": 0, "xi": 1e-3}),
        (fc.SteinStein, {"vol0": 0.2, "kappa": 1, "theta": 0.2, "sigma": 1e-3}),
    ):
        given = {"spot": 100, **own, "rho": -0.5}
        model = value_object(kind, *given, **given, rate=0.05, dividend=0)
        for scheme in ("auto", "euler"):
            near(fc.price(EUROPEAN, model, steps=8, scheme=scheme, n=256), CALL, 0.02)
    grid = {"steps": 8, "scheme": "euler"}
    rotation = fc.fit_rotation(EUROPEAN, model, **grid)
    delta = fc.greeks(EUROPEAN, model, which="delta", rotation=rotation, **grid)["delta"]
    near(delta, SLOPES["delta"], 0.01)


def estimates():
    estimate = fc.price(option=ASIAN, model=MODEL, **SETTINGS)
    near(estimate, ASIAN_CALL)
    assert (estimate.seed, estimate.converged, estimate.bias) == (3, True, 0)
    assert (estimate.replicates.shape, estimate.method) == ((8,), "preint-auto")
    assert estimate.n >= 64
    low, high = estimate.interval(level=0.99)
    assert low < estimate.interval()[0] < float(estimate) < estimate.interval(0.95)[1] < high
    assert f"{estimate:.1f}" == "5.9"
    assert "±" in str(estimate)
    fields = {"value": 1.5, "stderr": 0.5, "bias": 0.25, "replicates": np.array([1.0, 2.0])}
    fields |= {"n": 8, "seed": 7, "method": "mc", "converged": True}
    value_object(fc.Estimate, *fields, **fields)
    for method in PAPER:
        estimate = fc.price(ASIAN, MODEL, method=method, n=256)
        near(estimate, ASIAN_CALL)
        assert (estimate.method, estimate.n) == (method, 256)
    drawn = fc.price(ASIAN, MODEL, seed=None)
    assert fc.price(ASIAN, MODEL, seed=drawn.seed) == drawn
    near(fc.price(ASIAN, MODEL, sampler=qmcpy.DigitalNetB2), ASIAN_CALL)
    assert fc.price(EUROPEAN, MODEL).method == "exact"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert not fc.price(ASIAN, MODEL, abs_tol=1e-14, max_n=64).converged
    assert any(issubclass(warning.category, fc.ConvergenceWarning) for warning in caught)
    assert issubclass(fc.ConvergenceWarning, UserWarning)


def greeks():
    assert tuple(fc.greeks(EUROPEAN, MODEL)) == GREEKS[:5]
    for name, found in fc.greeks(option=EUROPEAN, model=MODEL, which=GREEKS, **SETTINGS).items():
        near(found, SLOPES[name], 1e-4)
    pair = fc.BlackScholes([100, 90], [0.2, 0.3], correlation=0.4)
    ladder = fc.greeks(fc.Option([90, 95, 100], 1, fixings=4), pair, which=["delta", "gamma"])
    assert (ladder["delta"].value.shape, ladder["gamma"].stderr.shape) == ((3, 2), (3, 2, 2))


def rotations():
    fitted = fc.fit_rotation(option=ASIAN, model=MODEL, constrained=True, samples=64, seed=1)
    assert (fitted.dim, type(fitted.constraint)) == (32, fc.Signs)
    near(fitted.direction, fitted.matrix[:, 0])
    near(fitted.apply(z=np.eye(32)), fitted.matrix.T)
    near(fc.price(ASIAN, MODEL, rotation=fitted, method="preint-cas"), ASIAN_CALL)
    assert fc.fit_rotation(ASIAN, MODEL, constrained=False, seed=None).constraint is None
    fixed = value_object(fc.Fixed, "columns", columns=[[0], [1]])
    support = value_object(fc.Support, "indices", indices=(1,))
    signs = value_object(fc.Signs, "factor", "signs", factor=np.eye(2), signs=(1, 1))
    value_object(fc.Rotation, "matrix", matrix=np.eye(2), eigenvalues=(2, 1), constraint=fixed)

    def plane(x):
        return 4 * x[:, 0] - 3 * x[:, 1]

    for constraint, direction in ((fixed, [0, 1]), (support, [0, 1]), (signs, [1, 0])):
        near(np.abs(fc.Rotation.fit(plane, 2, constraint=constraint).direction), direction)
    free = fc.Rotation.fit(f=plane, dim=2, gradient=lambda x: 0 * x + [4, -3], samples=32, seed=2)
    near(free.eigenvalues, [25, 0])


def integrals():
    def growth(x):
        return np.exp(0.3 * x[:, 0] + 0.4 * x[:, 1])

    near(fc.integrate(growth, 2), math.exp(0.125))
    near(fc.integrate(numba.njit(lambda x: x[0] * x[0]), 2), 1)
    rotation = fc.Rotation.fit(growth, 2)
    cut = fc.integrate(
        f=growth, dim=2, rotation=rotation, boundary=lambda x: growth(x) - 1, **SETTINGS
    )
    near(cut, math.exp(0.125) * norm.cdf(0.5))


def distributions():
    given = {"mean": (0, 0), "cov": np.full((2, 2), 0.25), "weights": (1, 2)}
    total, law = value_object(fc.LognormalSum, "mean", "cov", **given), lognorm(0.5, scale=3)
    for name in ("pdf", "cdf", "sf"):
        near(getattr(total, name)(x=[2, 4], **SETTINGS), getattr(law, name)([2, 4]))
    near(total.ppf(q=0.3, **SETTINGS), law.ppf(0.3), 1e-3)
    near(fc.LognormalSum([0, 0], [[1, 0.5], [0.5, 1]]).cdf([1, 5]), [0.1794, 0.82], 1e-3)

    given = {"reactions": {"A -> B": 1.0, "B -> A": 1e-4}, "initial": {"A": 100, "B": 1e6}}
    network = value_object(fc.ReactionNetwork, *given, **given)
    assert network.species == ("A", "B")
    step, gaussian = {"time": 0.1, "steps": 1, **SETTINGS}, norm(100, 20**0.5)
    near(network.cdf(species="A", level=[95, 105], **step), gaussian.cdf([95, 105]))
    near(network.pdf(species="A", level=105, **step), gaussian.pdf(105))
    near(network.mean(species="A", **step), 100)
    near(network.std(species="A", **step), 20**0.5)
    near(network.std("A", time=1.6, n=256), 9.8, 0.1)
    near(network.cdf("A", 100, time=1.6, steps=8), 0.51, 0.01)


def plots():
    plt.switch_backend("agg")
    rotation, total = fc.fit_rotation(ASIAN, MODEL), fc.LognormalSum(0, np.eye(2))
    heston, grid = fc.Heston(100, 0.04, 1, 0.04, 0.3, -0.5), {"steps": 4, "scheme": "euler"}
    for draw, positional, named in (
        (fastcas.plot.spectrum, {"rotation": rotation}, {}),
        (fastcas.plot.directions, {"rotation": rotation}, {"count": 2}),
        (
            fastcas.plot.convergence,
            {"option": ASIAN, "model": MODEL},
            {"methods": ["mc", "auto"], "sizes": [16, 64], "seed": 1},
        ),
        (fastcas.plot.contours, {"option": ASIAN, "model": MODEL}, {"rotation": rotation}),
        (fastcas.plot.contours, {"option": EUROPEAN, "model": heston}, {**grid, "seed": 1}),
        (fastcas.plot.density, {"total": total, "x": [1, 2, 3]}, {"level": 0.9, "n": 64}),
    ):
        ax = plt.subplots()[1]
        assert draw(**positional, **named, ax=ax) is ax
        assert ax.has_data()
        assert draw(*positional.values(), **named).has_data()
        plt.close("all")


# A book that needs --decimal, --date-order, --encoding and --valuation-date.
FOREIGN = "id;strike;maturity;spot;vol;rate\nZoë;100,000;01/02/2027;100;20%;5%\n".encode("cp850")
BOOK = {
    "id": ["a", "b", "c"],
    "kind": ["call", "put", "call"],
    "strike": [100, 100, 100],
    "maturity": [1, 1, -1],
    "spot": [100, 100, 100],
    "vol": [0.2, 0.2, 0.2],
    "rate": [0.05, 0.05, 0.05],
}


def books():
    for make in (dict, pd.DataFrame, pl.DataFrame, pa.table):
        book = make(BOOK)
        priced = fc.price_book(book, greeks=["delta", "vega"], **SETTINGS)
        assert type(priced) is type(book)
        for name in (*BOOK, *RESULTS, "delta", "delta_stderr", "vega", "vega_stderr"):
            assert len(priced[name]) == 3
        near(np.asarray(priced["price"])[:2], [CALL, PUT])
        assert [bool(error) for error in np.asarray(priced["error"])] == [False, False, True]
    Path("foreign.csv").write_bytes(FOREIGN)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        priced = fc.price_book(
            book=Path("foreign.csv"),
            greeks="delta",
            valuation_date=datetime.date(2026, 2, 1),
            executor=pool,
            decimal=",",
            date_order="dmy",
            encoding="cp850",
        )
    near([priced["price"][0], priced["delta"][0]], [CALL, SLOPES["delta"]])
    assert priced["id"][0] == "Zoë"
    rows = {"strike": 100, "maturity": 1, "spot": 100, "rate": 0.05, "steps": 8, "scheme": "euler"}
    rows |= {
        "model": ["heston", "garch_diffusion", "hull_white", "stein_stein"],
        "v0": [0.04, 0.04, 0.04, None],
        "vol0": [None, None, None, 0.2],
        "kappa": [1, 1, None, 1],
        "theta": [0.04, 0.04, None, 0.2],
        "sigma": [0, 0, None, 0],
        "nu": [None, None, 0, None],
        "xi": [None, None, 0, None],
        "rho": 0,
        "abs_tol": 0.01,
        "rel_tol": 1e-3,
    }
    near(fc.price_book(rows)["price"], [CALL] * 4, 0.03)
    with raises(ValueError):
        fc.price_book({"strike": [100]})


def command(line):
    """The exit status and the standard output of `main`."""
    output = io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True)
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(io.StringIO()):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
    return status, output.buffer.getvalue().decode()


def first_row(text):
    return next(csv.DictReader(io.StringIO(text.lstrip("\ufeff"))))


def commands():
    assert command("--version") == (0, f"fastcas {fc.__version__}\n")
    for line in ("-h", "--help", "price --help", "warmup"):
        assert command(line)[0] == 0
    status, starter = command("example")
    Path("starter.csv").write_text(starter)
    assert (status, command("price starter.csv --abs-tol 0.05")[0]) == (0, 0)
    Path("foreign.csv").write_bytes(FOREIGN)
    flags = (
        "price foreign.csv --decimal , --date-order dmy --encoding cp850 --valuation-date "
        f"2026-02-01 --greeks {','.join(GREEKS)} --abs-tol 1e-3 --rel-tol 1e-3 --n 64 "
        "--replicates 8 --max-n 4096 --seed 3 --method auto"
    )
    status, printed = command(flags)
    row = first_row(printed)
    assert (status, row["id"], row["converged"], row["error"]) == (0, "Zoë", "True", "")
    near([float(row[name]) for name in ("price", *GREEKS)], [CALL, *SLOPES.values()], 1e-4)
    for output, read in (
        ("-o out.csv", pd.read_csv),
        ("--resume --output resumed.csv", pd.read_csv),
        ("-o out.xlsx", pd.read_excel),
        ("-o out.parquet", pd.read_parquet),
    ):
        assert command(f"{flags} {output}") == (0, "")
        near(read(output.split()[-1])["price"], [CALL])
    frame = pd.DataFrame(BOOK)
    frame.to_excel("book.xlsx", index=False)
    frame.to_parquet("book.parquet")
    for name in ("book.xlsx", "book.parquet"):
        status, printed = command(f"price {name} -o -")
        assert status == 1  # Its last row fails.
        near(float(first_row(printed)["price"]), CALL)
    assert command("price absent.csv")[0] == command("price book.xlsx --n 3")[0] == 2
    piped = subprocess.run(
        [sys.executable, "-m", "fastcas", "price", "-"],
        input=frame[:2].to_csv(index=False),
        capture_output=True,
        text=True,
        check=True,
    )
    near(float(first_row(piped.stdout)["price"]), CALL)
    assert main(arguments=["price", "book.xlsx", "-o", "named.csv"]) == 1
    for script in importlib.metadata.entry_points(group="console_scripts", name="fastcas"):
        assert script.load() is main


def clusters():
    pd.DataFrame(BOOK)[:2].to_csv("pair.csv", index=False)
    here = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with (
        distributed.LocalCluster(n_workers=1, processes=False, **here) as cluster,
        distributed.Client(cluster) as client,
    ):
        near(fc.price_book("pair.csv", executor=client)["price"], [CALL, PUT])
        status, printed = command(f"price pair.csv --scheduler {cluster.scheduler_address}")
    assert status == 0
    near(float(first_row(printed)["price"]), CALL)


@dataclasses.dataclass(frozen=True, repr=False)
class Sabr(StochasticVolatility, name="drifting_sabr"):
    vol0: float
    alpha: float
    drift: float
    rho: float

    _state_is_variance = False
    _signed = ("drift",)

    @staticmethod
    def _step(vol, normal, dt, rho, own):
        end = vol * exp(own[0] * dt**0.5 * normal + (own[1] - 0.5 * own[0] ** 2) * dt)
        return end, vol * vol * dt, euler_move(vol * vol * dt, normal, rho)

    @staticmethod
    def _euler(vol, normal, dt, rho, own):
        end = vol + vol * (own[0] * dt**0.5 * normal + own[1] * dt)
        return end, vol * vol * dt, euler_move(vol * vol * dt, normal, rho)


def a_model_of_ones_own():
    """Its variance is Hull and White's, with nu = alpha^2 + 2 drift and xi = 2 alpha."""
    given = {"spot": 100, "vol0": 0.2, "alpha": 0.3, "drift": -0.1, "rho": -0.5}
    model = value_object(Sabr, *given, **given, rate=0.05)
    twin, grid = fc.HullWhite(100, 0.04, -0.11, 0.6, -0.5, rate=0.05), {"steps": 16, "n": 256}
    expected = fc.price(EUROPEAN, twin, scheme="euler", **grid).value
    near(fc.price(EUROPEAN, model, **grid), expected, 0.03)
    near(fc.price(EUROPEAN, model, scheme="euler", **grid), expected, 0.06)
    vega = fc.greeks(EUROPEAN, twin, which="vega", scheme="euler", **grid)["vega"].value
    near(fc.greeks(EUROPEAN, model, which="vega", **grid)["vega"], vega, 0.3)
    row = {"model": ["drifting_sabr"], "strike": 100, "maturity": 1, "rate": 0.05, "steps": 16}
    near(fc.price_book(row | given)["price"], [expected], 0.03)
    with raises(ValueError):
        Sabr(**given | {"alpha": -0.3})


if __name__ == "__main__":
    for part in (
        names,
        contracts,
        stochastic_volatility,
        estimates,
        greeks,
        rotations,
        integrals,
        distributions,
        plots,
        books,
        commands,
        clusters,
        a_model_of_ones_own,
    ):
        part()
    print("the interface of 1.0.0 holds")
