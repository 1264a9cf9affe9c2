"""A program that uses all that release 1.1.0 added to the public interface.

It passes on that release, and must pass on every later one. Never change it: add another.
Numbers are compared loosely, so that a more accurate one is no break. Run it in an empty folder.
"""

import csv
import math
from pathlib import Path

import fastcas as fc
from fastcas.cli import main


def near(value, expected, within=0.02):
    assert abs(value - expected) <= within, (value, expected)


def price(contract, model):
    return fc.price(contract, model, abs_tol=1e-2).value


call, plain = fc.Option(100, 1), fc.BlackScholes(100, 0.2, rate=0.05)
pair = fc.BlackScholes([100, 100], [0.2, 0.3], correlation=0.5, rate=0.05)
jumps = {"jump_intensity": 0.5, "jump_mean": -0.1, "jump_vol": 0.15}
quanto = {"quanto_vol": 0.1, "quanto_correlation": 0.3}

near(price(fc.Option(70, 1), fc.Black(forward=70, vol=0.3, correlation=None, rate=0.05)), 7.9394)
near(price(call, fc.Black(100, 0.2, **quanto)), 7.646)
near(price(call, fc.BlackScholes(100, 0.2, quanto_rate=0.02, **quanto)), 8.746)
near(price(call, fc.Merton(spot=100, vol=0.2, **jumps)), 9.165)
near(price(call, fc.Bates(100, v0=0.04, kappa=1, theta=0.04, sigma=0.3, rho=-0.5, **jumps)), 8.882)
for rate in (
    fc.Curve.from_zero_rates(times=[1], rates=[0.05]),
    fc.Curve.from_discounts(times=[1], factors=[math.exp(-0.05)]),
):
    vol = fc.Curve.from_implied_vols(times=[0.5, 1], vols=[0.15, 0.2])
    near(price(call, fc.BlackScholes(100, vol, rate=rate)), 10.4506)

near(price(fc.Option(100, 1, fixings=2, weights=[[1, 0], [0, 1]]), pair), 9.195)
near(price(fc.Option(100, 1, fixings=2, past_average=99, past_count=2), plain), 3.794)
near(price(fc.Option(100, 1, fixings="continuous", past_average=99, past_time=1), plain), 2.624)
near(price(fc.Option(100, 1, fixings=4, average="geometric"), plain), 6.733)
near(price(fc.Option(100, 1, fixings=4, average="max", basket="best"), pair), 24.069)
near(price(fc.Option(100, 1, fixings=4, average="min", basket="worst"), pair), 0.992)
barrier = fc.Barrier(lower=90, upper=130, knock="in", monitoring=4, rebate=1)
near(price(fc.Option(100, 1, barrier=barrier), plain), 6.559)
near(price(fc.Option(100, 1, barrier=fc.Barrier(90)), plain), 8.665)
note = fc.Autocallable(
    observations=[1, 2],
    reference=[100, 100],
    autocall_levels=[None, 1],
    autocall_amounts=[None, 100],
    notional=100,
    coupon=5,
    coupon_level=0.7,
    memory=True,
    knock_in_level=0.6,
    knock_in_monitoring=4,
    put_strike=0.9,
    knocked_in=False,
    missed_coupons=1,
)
near(price(note, pair), 97.138)
assert fc.greeks(note, pair, n=64)["gamma"].value.shape == (2, 2)
assert isinstance(fc.fit_rotation(note, pair), fc.Rotation)

TABLES = {
    "trades": "id,desk,memo,underlying,side,quantity,K,averaging_start,averaging_end,maturity\n"
    "1,oil,x,A B,sell,10,70,2025-02-07,2025-02-20,2025-02-25\n",
    "market": "underlying,expiry,forward,vol,correlation\n"
    "A,2025-02-14,72,0.3,0.9\nA,2025-03-14,71,0.3,\nB,2025-03-14,70,0.2,\n",
    "correlations": "first,second,correlation\nA,B,0.5\n",
    "history": "underlying,date,value\nA,2025-02-07,73\nB,2025-02-07,69\n",
    "holidays": "date\n2025-02-17\n",
}
for name, text in TABLES.items():
    Path(name).write_text(text)
others = {name: name for name in TABLES if name != "trades"}
keywords = {"columns": {"K": "strike"}, "ignore": ["memo", "desk"], "strict": True, **others}
keywords.update(valuation_date="2025-02-10", greeks=["delta"])
report = fc.book_report("trades", by="desk", **keywords)
assert isinstance(report, fc.BookReport)
near(report.totals["value"][0], -9.876)
assert report.trades["value"][0] == fc.price_book("trades", **keywords)["value"][0]
assert report.risk["underlying"] == ["A", "A", "B"]

flags = "--column K=strike --ignore memo --ignore desk --strict --valuation-date 2025-02-10"
flags += " --greeks delta --totals totals.csv --by desk --risk risk.csv -o out.csv"
flags += "".join(f" --{name} {name}" for name in others)
assert main(["price", "trades", *flags.split()]) == 0
for name, columns in {
    "out": "price value value_stderr",
    "totals": "by group underlying contract trades failed value value_stderr delta error",
    "risk": "underlying contract quantity delta delta_stderr",
}.items():
    header = next(csv.reader(Path(f"{name}.csv").read_text("utf-8-sig").splitlines()))
    assert set(columns.split()) <= set(header)
print("the interface of 1.1.0 holds")
