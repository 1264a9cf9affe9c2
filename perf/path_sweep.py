"""Random path-dependent contracts against plain NumPy: coverage, Greeks included, and the worst miss.

    python perf/path_sweep.py [--contracts N] [--seed N] [--points N]

Prices, deltas and vegas are run to a tolerance, and gammas at a fixed n. The plain Greeks are wide
bumps on common points, extrapolated to no bump. The exit status is 1 if 95% intervals cover under
93% in all, or if a converged result is 3 tolerances off.
"""

import argparse
import dataclasses
import sys
import warnings

import numpy as np
import plain_payoffs
import scipy.stats
from awkward import RESOLUTION, Verdict, correlation_matrix, print_table

import fastcas as fc

REPLICATES, GREEK_N = 16, 64


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def draw_model(rng, assets):
    _, correlation = correlation_matrix(rng, assets)
    correlation = pick(rng, correlation.tolist(), rng.uniform(0, 0.9))
    spots, vols = rng.uniform(90, 110, assets), rng.uniform(0.1, 0.5, assets)
    return fc.BlackScholes(spots, vols, correlation=correlation, rate=0.04, dividend=0.01)


def draw_schedule(rng, end):
    return pick(rng, 1, 3, 12, np.sort(rng.uniform(0, end, 4)), [0, end / 2, end])


def draw_note(rng, model, end):
    count = pick(rng, 2, 4, 8)
    levels = [pick(rng, None, 1.0, 1.0, 0.9) for _ in range(count)]
    memory, knock_in = pick(rng, True, False), pick(rng, None, 0.6, 0.8)
    return fc.Autocallable(
        end * np.arange(1, count + 1) / count,
        100,
        autocall_levels=levels,
        autocall_amounts=100 + 2.0 * np.arange(count),
        coupon=pick(rng, 0, 2),
        coupon_level=pick(rng, 0, 0.7, 0.95),
        memory=memory,
        missed_coupons=memory * pick(rng, 0, 2),
        knock_in_level=knock_in,
        knock_in_monitoring=knock_in and pick(rng, None, 16),
        knocked_in=pick(rng, False, False, False, True),
        put_strike=pick(rng, 1.0, 0.8),
    )


def draw_option(rng, model, end):
    assets, spread = len(model.spot), 0.25 * end**0.5
    basket = pick(rng, "sum", "worst", "best") if assets > 1 else "sum"
    nested = {"sum": [], "worst": ["min"], "best": ["max"]}[basket]
    average = pick(rng, "arithmetic", *(nested if assets > 1 else ["geometric", "max", "min"]))
    weights, centre = None, 100.0
    if assets > 1 and basket == "sum" and rng.random() < 0.5:
        weights, centre = [1.0] + [-1 / (assets - 1)] * (assets - 1), 0.0
    low, high = (centre + 100 * spread * rng.uniform(0.2, 1.5) * way for way in (-0.7, 1))
    barrier = fc.Barrier(
        *pick(rng, (low, None), (None, high), (low, high)),
        knock=pick(rng, "out", "in"),
        monitoring=draw_schedule(rng, end),
        rebate=pick(rng, 0, 3),
    )
    payoff = pick(
        rng, "vanilla", "vanilla", "digital", "average_strike" if assets == 1 else "vanilla"
    )
    return fc.Option(
        None if payoff == "average_strike" else centre + 100 * spread * rng.uniform(-1, 1),
        end,
        fixings=draw_schedule(rng, end),
        weights=weights,
        kind=pick(rng, "call", "put"),
        payoff=payoff,
        past_fixings=pick(rng, (), (), (centre - 3, centre + 4)),
        average=average,
        basket=basket,
        barrier=barrier
        if (basket, average) == ("sum", "arithmetic") or rng.random() < 0.5
        else None,
    )


def draw(rng):
    """A contract and a model."""
    model, end = draw_model(rng, pick(rng, 1, 1, 2, 3)), pick(rng, 0.25, 1.0, 3.0)
    return pick(rng, draw_option, draw_option, draw_note)(rng, model, end), model


def plain_values(contract, model, points):
    """Replicates of the price, and of the first asset's delta, gamma and vega."""
    dates, first = plain_payoffs.dates_of(contract), np.eye(len(model.spot))[0]
    bump, step = 0.15 * model.vol[0] * dates[0] ** 0.5, 0.1 * model.vol[0]
    factors, spot_bump = [1 + k * bump * first for k in range(-2, 3)], bump * model.spot[0]
    slope, bend = np.array([1, -8, 0, 8, -1]) / 12, np.array([-1, 16, -30, 16, -1]) / 12
    found = []
    for seed in range(REPLICATES):
        by_spot = plain_payoffs.on_principal_components(contract, model, points, seed, factors)
        by_vol = [
            plain_payoffs.on_principal_components(contract, moved, points, seed)[0]
            for moved in (
                dataclasses.replace(model, vol=model.vol + k * step * first) for k in (-2, -1, 1, 2)
            )
        ]
        greeks = (slope @ by_spot / spot_bump, bend @ by_spot / spot_bump**2)
        found.append([by_spot[2], *greeks, slope[[0, 1, 3, 4]] @ by_vol / step])
    return dict(zip(("price", "delta", "gamma", "vega"), np.transpose(found), strict=True))


def reads_today(contract):
    """Whether today's price is read, so that a wide bump could cross a kink or a level."""
    schedules = [
        getattr(contract, "fixings", 1),
        getattr(getattr(contract, "barrier", 0), "monitoring", 1),
    ]
    return any(isinstance(times, tuple) and 0 in times for times in schedules)


def judge(contract, model, name, replicates, seed):
    value, stderr = replicates.mean(), scipy.stats.sem(replicates)
    tolerance = max(
        {"price": 2e-2, "delta": 2e-3, "gamma": np.inf, "vega": 0.2}[name], RESOLUTION * stderr
    )
    settings = {"seed": seed, **({"n": GREEK_N} if name == "gamma" else {"abs_tol": tolerance})}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fc.ConvergenceWarning)
        if name == "price":
            estimate = fc.price(contract, model, **settings)
        else:
            estimate = fc.greeks(contract, model, which=name, **settings)[name]
    gap = abs(np.ravel(estimate.value)[0] - value)
    half = np.ravel(estimate.interval()[1] - estimate.value)[0] + 1e-9
    plain = scipy.stats.t.ppf(0.975, REPLICATES - 1) * stderr
    return Verdict(estimate.converged, gap / tolerance, gap <= np.hypot(half, plain))


def sweep(contracts, seed, points):
    """The verdicts on each output."""
    families = {}
    for index in range(contracts):
        contract, model = draw(np.random.default_rng([seed, index]))
        for name, replicates in plain_values(contract, model, points).items():
            if name in ("price", "vega") or not reads_today(contract):
                verdict = judge(contract, model, name, replicates, index)
                families.setdefault(name, []).append(verdict)
                if verdict.miss > 3 or not verdict.converged:
                    print(f"contract {index}, {name}: {verdict}")
    return families


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--contracts", type=int, default=600)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--points", type=int, default=2**14, help="in each plain replicate")
    arguments = parser.parse_args()
    _, worst, covered = print_table(
        "output", sweep(arguments.contracts, arguments.seed, arguments.points)
    )
    return worst > 3 or covered < 0.93


if __name__ == "__main__":
    sys.exit(int(main()))
