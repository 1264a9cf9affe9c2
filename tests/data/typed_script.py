"""A user's script, for mypy. A line that ends in `# wrong` must be an error, and no other."""

import numpy as np

import fastcas as fc

asian = fc.Option([90, 100], 1.0, fixings=12)
model = fc.BlackScholes(100, fc.Curve([1], [0.2]), rate=0.05)
estimate: fc.Estimate = fc.price(asian, model, abs_tol=1e-4, seed=None)
delta: fc.Estimate = fc.greeks(asian, fc.Heston(100, 0.04, 1, 0.04, 0.5, -0.7), n=64)["delta"]
rotation: fc.Rotation = fc.Rotation.fit(lambda x: x[:, 0], 2, constraint=fc.Fixed([1, 0]))
chance: float = float(fc.LognormalSum(0, np.eye(2)).cdf(1.0, rel_tol=0.01))
prices = fc.price_book({"strike": 1, "maturity": 1, "spot": 1, "vol": 0.2}, n=64)["price"]

fc.price(asian, model, abs_toll=1e-4)  # wrong
fc.price_book("book.csv", abs_toll=1e-4)  # wrong
fc.integrate(np.sum, 2, n="64")  # wrong
fc.price(model, asian)  # wrong
fc.Option("100", 1.0)  # wrong
fc.BlackScholes(100, 0.2, rate="5%")  # wrong
name: str = estimate.value  # wrong
