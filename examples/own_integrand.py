"""A Gaussian integral of your own, and a fitted rotation driving QMCPy's stopping criteria."""

import numpy as np
import qmcpy

import fastcas as fc

DIM = 16


def excess(x):
    """The mean of a geometric random walk, less 1."""
    return np.exp(0.05 * np.cumsum(x, axis=-1)).mean(axis=-1) - 1


# Loadings of one sign make `excess` monotone along the first direction.
rotation = fc.Rotation.fit(excess, DIM, constraint=fc.Signs(np.tri(DIM), np.ones(DIM)))
ours = fc.integrate(excess, DIM, boundary=excess, rotation=rotation)
print("pre-integrated:", ours)

for name, rotate in (("as it is", np.asarray), ("rotated", rotation.apply)):
    normals = qmcpy.Gaussian(qmcpy.DigitalNetB2(DIM, seed=1), decomp_type="Cholesky")
    integrand = qmcpy.CustomFun(normals, lambda z, rotate=rotate: excess(rotate(z)).clip(0))
    value, data = qmcpy.CubQMCNetG(integrand, abs_tol=2e-5).integrate()
    print(f"QMCPy, {name}: {float(value):.6f} from {int(data.n_total):,} points")
    assert abs(value - ours.value) < 1e-4
