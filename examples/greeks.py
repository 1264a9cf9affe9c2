"""The Greeks of an Asian basket, from one pass over the paths."""

import fastcas as fc

model = fc.BlackScholes([100, 90, 110], [0.2, 0.3, 0.25], correlation=0.4, rate=0.03)
for name, estimate in fc.greeks(fc.Option(100, 1.0, fixings=12), model).items():
    print(f"{name}:\n{estimate}")
