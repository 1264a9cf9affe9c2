"""An Asian, a ladder of spreads, and a seasoned Asian under Heston."""

import fastcas as fc

model = fc.BlackScholes(spot=100, vol=0.2, rate=0.05)
print("Asian:", fc.price(fc.Option(strike=100, maturity=1.0, fixings=32), model))

pair = fc.BlackScholes(spot=[100, 100], vol=[0.2, 0.2], rate=0.05, correlation=-0.5)
spreads = fc.Option(strike=[-10, 0, 10], maturity=1.0, fixings=32, weights=[1, -1])
print("spreads:", fc.price(spreads, pair, abs_tol=1e-5))

heston = fc.Heston(spot=100, v0=0.04, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.7, rate=0.05)
seasoned = fc.Option(strike=100, maturity=0.75, fixings=9, past_fixings=[97, 101, 104])
print("Heston:", fc.price(seasoned, heston, abs_tol=5e-3))
