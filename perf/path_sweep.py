"""Random path-dependent contracts: do the error bars hold, Greeks included? And the worst miss.

    python perf/path_sweep.py [--contracts N] [--seed N] [--points N]

Prices are judged against plain NumPy. Its Greeks are too noisy to judge ours, so a short run's are
judged against a run 64 times as long, and that against plain likelihood ratios where there are
any. The exit status is 1 if 95% intervals cover under 93% in a family, or if a converged price is
3 tolerances off.
"""

import argparse
import sys
import warnings

import numpy as np
import plain_payoffs
import scipy.stats
from awkward import RESOLUTION, Verdict, correlation_matrix, print_table, summary

import fastcas as fc

REPLICATES, GREEK_N = 16, 128
GREEKS = ("delta", "gamma", "vega", "rho", "theta")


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


def has_likelihood_ratios(contract, model):
    barrier = getattr(contract, "barrier", None)
    schedules = [getattr(contract, "fixings", 1), barrier and barrier.monitoring]
    covariance = plain_payoffs.lognormal(model, np.ones(1))[2]
    reads_today = any(isinstance(times, tuple) and 0 in times for times in schedules)
    return not reads_today and np.linalg.cond(covariance) < 1e6


def half_width(estimate):
    return estimate.interval()[1] - estimate.value + 1e-9


def plain_half_width(replicates):
    return scipy.stats.t.ppf(0.975, REPLICATES - 1) * scipy.stats.sem(replicates)


def judge(contract, model, points, seed):
    """Yield each family's name and its verdict on one contract."""
    plain = [plain_payoffs.plain_price(contract, model, points, r)[0] for r in range(REPLICATES)]
    tolerance = max(2e-2, RESOLUTION * scipy.stats.sem(plain))
    price = fc.price(contract, model, abs_tol=tolerance, seed=seed)
    gap, allowed = (
        abs(price.value - np.mean(plain)),
        np.hypot(half_width(price), plain_half_width(plain)),
    )
    yield "price", Verdict(price.converged, gap / tolerance, gap <= allowed)
    short, long = (
        fc.greeks(contract, model, which=GREEKS, n=n, seed=seed + n)
        for n in (GREEK_N, 64 * GREEK_N)
    )
    for name in GREEKS:
        gap = np.abs(short[name].value - long[name].value)
        covered = gap <= np.hypot(half_width(short[name]), half_width(long[name]))
        yield name, Verdict(True, 0.0, covered.mean())
    if has_likelihood_ratios(contract, model):
        ratios = [
            plain_payoffs.likelihood_ratios(contract, model, points, r) for r in range(REPLICATES)
        ]
        for name, replicates in zip(GREEKS, np.transpose(ratios), strict=False):
            gap = abs(long[name].value.flat[0] - replicates.mean())
            allowed = np.hypot(half_width(long[name]).flat[0], plain_half_width(replicates))
            yield "long runs' delta, gamma and vega", Verdict(True, 0.0, gap <= allowed)


def sweep(contracts, seed, points):
    """Each family's verdicts."""
    families = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fc.ConvergenceWarning)
        for index in range(contracts):
            contract, model = draw(np.random.default_rng([seed, index]))
            for name, verdict in judge(contract, model, points, index):
                families.setdefault(name, []).append(verdict)
    return families


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--contracts", type=int, default=600)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--points", type=int, default=2**14, help="in each plain replicate")
    arguments = parser.parse_args()
    families = sweep(arguments.contracts, arguments.seed, arguments.points)
    print_table("output", families)
    return any(each.miss > 3 or each.covered < 0.93 for each in map(summary, families.values()))


if __name__ == "__main__":
    sys.exit(int(main()))
