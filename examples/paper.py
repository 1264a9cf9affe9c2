"""Reproduce the seven tables and two figures of the paper, with our figures beside its own.

    python examples/paper.py [--figures FOLDER] [--quick]

The paper is Sifan Liu, "Conditional Quasi-Monte Carlo with Constrained Active Subspaces",
arXiv:2212.13232. Its figures are in paper_tables.csv. Each cell reads `ours (paper's)`.
Progress goes to standard error.
"""

import argparse
import csv
import functools
import sys
import time
from pathlib import Path

import numpy as np

import fastcas as fc
import fastcas.plot

METHODS = ("rqmc-std", "rqmc-pca", "rqmc-as", "preint-std", "preint-pca", "preint-cas")
EULER = {"steps": 32, "scheme": "euler"}
GRID = np.linspace(0.1, 50, 200)
VOLATILITY_MODELS = {
    "hull_white": lambda rho: fc.HullWhite(100, 0.2, 0.0, 0.5, rho, rate=0.05),
    "heston": lambda rho: fc.Heston(100, 0.2, 1.0, 0.2, 0.05, rho, rate=0.05),
    "stein_stein": lambda rho: fc.GarchDiffusion(100, 0.2, 1.0, 0.2, 0.1, rho, rate=0.05),
}


def lognormal_sum(rho):
    lags = np.abs(np.subtract.outer(np.arange(10), np.arange(10)))
    return fc.LognormalSum(np.zeros(10), rho**lags)


def estimator(table, case, level):
    """Return the function of settings that estimates one row."""
    if table == "cle":
        net = fc.ReactionNetwork({"S1 -> S2": 1.0, "S2 -> S1": 1e-4}, {"S1": 100, "S2": 1e6})
        return functools.partial(net.cdf, "S1", level, time=1.6, steps=8)
    if table == "spread":
        pair = fc.BlackScholes([100, 100], 0.2, correlation=float(case), rate=0.05)
        return functools.partial(fc.price, fc.Option(level, 1, fixings=32, weights=[1, -1]), pair)
    asian = fc.Option(level, 1, fixings=32)
    if table == "greeks":
        name = "maturity_theta" if case == "theta" else case
        model = fc.BlackScholes(100, 0.2, rate=0.05)
        return lambda **settings: fc.greeks(asian, model, which=name, **settings)[name]
    return functools.partial(fc.price, asian, VOLATILITY_MODELS[table](float(case)), **EULER)


def measure(row, methods, n, replicates, seed):
    """Return each method's error reduction factor or, for the lognormal sum, -log2(MISE)."""
    settings = {"replicates": replicates, "seed": seed}
    if row["table"] == "lognormal":
        total = lognormal_sum(float(row["case"]))
        errors = [total.pdf(GRID, method=m, n=min(n, 1024), **settings).stderr for m in methods]
        return [-np.log2(replicates * np.mean(error**2) * np.ptp(GRID)) for error in errors]
    estimate = estimator(row["table"], row["case"], float(row["level"]))
    # Plain Monte Carlo's error is known far better from many short replicates than from 50.
    plain = estimate(method="mc", n=max(n // 64, 1), replicates=1024, seed=seed).stderr
    plain *= np.sqrt(max(n // 64, 1) * 1024 / (n * replicates))
    return [plain / estimate(method=m, n=n, **settings).stderr for m in methods]


def cell(ours, theirs, table):
    digits = 1 if table == "lognormal" or ours < 100 else 0
    return f"{ours:,.{digits}f}" + ("" if np.isnan(theirs) else f" ({theirs:,.{digits}f})")


def reproduce(table, rows, settings):
    """Print one table in Markdown; return each row's "auto" against the paper's CAS column."""
    methods = [*(m for m in METHODS if rows[0][m]), "auto"]
    theirs = np.array([[float(row.get(m, "nan")) for m in methods] for row in rows])
    ours = []
    for count, row in enumerate(rows, 1):
        print(f"{table}: row {count} of {len(rows)}", file=sys.stderr, flush=True)
        # Rows with one seed would share their points, and so their luck.
        ours.append(measure(row, methods, **{**settings, "seed": 100 * settings["seed"] + count}))
    labels = [f"{row['case']} {row['level']}".strip() for row in rows]
    lines = list(zip(labels, ours, theirs, strict=True))
    if table != "lognormal":
        lines.append(("geometric mean", *(np.exp(np.log(a).mean(axis=0)) for a in (ours, theirs))))
    print(f"\n### {table}\n\n| case | " + " | ".join(methods) + " |")
    print("| --- " * (len(methods) + 1) + "|")
    for label, our, their in lines:
        cells = (cell(*pair, table) for pair in zip(our, their, strict=True))
        print(f"| {label} | " + " | ".join(cells) + " |")
    return np.array(ours)[:, -1] / theirs[:, -2]


def draw_figures(folder):
    import matplotlib.pyplot as plt

    folder.mkdir(parents=True, exist_ok=True)
    asian, heston = fc.Option(100, 1, fixings=32), VOLATILITY_MODELS["heston"](0.5)
    rotations = {
        "standard construction": None,
        "active subspace": fc.fit_rotation(asian, heston, constrained=False, **EULER),
        "constrained active subspace": fc.fit_rotation(asian, heston, **EULER),
    }
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="tight")
    for ax, (title, rotation) in zip(axes, rotations.items(), strict=True):
        fc.plot.contours(asian, heston, rotation=rotation, ax=ax, **EULER).set_title(title)
    figure.savefig(folder / "contours.png", dpi=80)

    figure, axes = plt.subplots(1, 2, figsize=(10, 3.4), layout="tight")
    for ax, rho in zip(axes, (-0.5, 0.5), strict=True):
        for method, style in (("preint-std", "C1--"), ("preint-cas", "C0-")):
            one_replicate = lognormal_sum(rho).pdf(GRID, method=method, n=1024).replicates[0]
            ax.plot(GRID, one_replicate, style, label=method)
        ax.set(title=f"rho = {rho}", xlabel="sum", ylabel="density, from 1,024 points")
        ax.legend()
    figure.savefig(folder / "densities.png", dpi=80)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--figures", type=Path, default=Path("figures"))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that it runs")
    arguments = parser.parse_args()
    started = time.perf_counter()
    n, replicates = (64, 4) if arguments.quick else (2**14, 50)
    with Path(__file__).with_name("paper_tables.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    gains = []
    for table in dict.fromkeys(row["table"] for row in rows):
        own = [row for row in rows if row["table"] == table]
        gain = reproduce(table, own, {"n": n, "replicates": replicates, "seed": arguments.seed})
        gains += [] if table in ("lognormal", "cle") else list(gain)
    print(
        f"\nOver the {len(gains)} option and Greek rows, auto's ERF is "
        f"{np.exp(np.log(gains).mean()):.0f} times that of the paper's CAS column in geometric "
        f"mean, and at least {min(gains):.1f} times."
    )
    draw_figures(arguments.figures)
    print(f"figures in {arguments.figures}; {time.perf_counter() - started:.0f} s", file=sys.stderr)


if __name__ == "__main__":
    main()
