"""Reference values that share no code with fastcas. The tests use them too."""

import numpy as np
import scipy.integrate
import scipy.special
import scipy.stats


def black_scholes(spot, strike, maturity, vol, rate=0.0, dividend=0.0, put=False, digital=False):
    """The closed form of a European option."""
    forward, deviation = spot * np.exp((rate - dividend) * maturity), vol * np.sqrt(maturity)
    sign = -1 if put else 1
    low = np.log(forward / strike) / deviation - deviation / 2
    chance = scipy.special.ndtr(sign * low)
    value = sign * (forward * scipy.special.ndtr(sign * (low + deviation)) - strike * chance)
    return np.exp(-rate * maturity) * (chance if digital else value)


def asian(spot, strike, maturity, fixings, vol, rate=0.0, digital=False, fineness=1.5):
    """An evenly fixed Asian call, by the density recursion of Carverhill and Clewlow (1990).

    The sum of the fixings is spot * exp(Y), with Y = R + log(1 + exp(Y')) for a normal return R.
    Each step is the trapezoidal rule on a Gaussian kernel, and the last is in closed form. The
    grid has `fineness` points to a step's deviation, and its reach grows with that.
    """
    dt = maturity / fixings
    drift, deviation = (rate - vol * vol / 2) * dt, vol * np.sqrt(dt)
    nodes, masses, reach = np.zeros(1), np.ones(1), 22 / 3 * fineness
    for _ in range(fixings - 1):
        spacing = min(deviation, 0.45) / fineness
        grid = np.arange(
            nodes[0] + drift - reach * deviation, nodes[-1] + drift + reach * deviation, spacing
        )
        kernel = np.exp(-0.5 * ((grid[:, None] - nodes - drift) / deviation) ** 2)
        masses = kernel @ masses * spacing / (deviation * np.sqrt(2 * np.pi))
        kept = masses * np.exp(np.maximum(grid, 0)) > np.exp(-0.57 * reach**2)
        nodes, masses = np.logaddexp(0, grid[kept]), masses[kept]
    last = black_scholes(spot * np.exp(nodes) / fixings, strike, dt, vol, rate, digital=digital)
    return np.exp(-rate * (maturity - dt)) * (masses @ last)


def two_assets(spots, vols, correlation, weights, strike, maturity, rate=0.0):
    """A European call on two assets, the first of positive weight: one adaptive integral."""
    root = np.sqrt(maturity)

    def given_second(z):
        other = (
            weights[1]
            * spots[1]
            * np.exp((rate - vols[1] ** 2 / 2) * maturity + vols[1] * root * z)
        )
        shared = correlation * vols[0] * root
        first, level = weights[0] * spots[0] * np.exp(shared * z - shared**2 / 2), strike - other
        if level <= 0:
            return (first - level * np.exp(-rate * maturity)) * scipy.stats.norm.pdf(z)
        own = vols[0] * np.sqrt(1 - correlation**2)
        return black_scholes(first, level, maturity, own, rate) * scipy.stats.norm.pdf(z)

    cuts = np.arange(-12, 12.0 + 2 * max(vols) * root)
    pieces = (
        scipy.integrate.quad(given_second, z, z + 1, epsabs=1e-13, epsrel=1e-12) for z in cuts
    )
    return sum(piece[0] for piece in pieces)


def heston_geometric(spot, strike, maturity, fixings, v0, kappa, theta, sigma, rho, rate=0.0):
    """A call on the geometric mean of even fixings (a European for one), by Lewis's integral."""
    dt = maturity / fixings

    def moment(power):
        constant, slope = 0j, 0j
        for remaining in range(1, fixings + 1):
            p = power * remaining / fixings
            pull = kappa - rho * sigma * p
            root = np.sqrt(pull**2 - sigma**2 * (p * p - p))
            low, high = (pull - root) / sigma**2, (pull + root) / sigma**2
            ratio, decay = (slope - low) / (slope - high), np.exp(-root * dt)
            logarithm = np.log((1 - ratio * decay) / (1 - ratio))
            constant += rate * p * dt + kappa * theta * (low * dt - 2 * logarithm / sigma**2)
            slope = (low - high * ratio * decay) / (1 - ratio * decay)
        return np.exp(constant + slope * v0)

    def integrand(u):
        return (moment(0.5 + 1j * u) * (spot / strike) ** (1j * u)).real / (u * u + 0.25)

    integral = scipy.integrate.quad(integrand, 0, np.inf, limit=2000, epsabs=1e-11)[0]
    mean = spot * moment(1 + 0j).real
    return np.exp(-rate * maturity) * (mean - np.sqrt(spot * strike) / np.pi * integral)


def heston_asian(spot, strikes, maturity, fixings, v0, kappa, theta, sigma, rho, rate, paths=2**21):
    """Arithmetic calls and their standard errors: the exact geometric price, plus the difference.

    The difference is simulated with the exact variance transition, four steps to a fixing.
    """
    rng, dt, strikes = np.random.default_rng(1), maturity / fixings / 4, np.asarray(strikes)
    scale = sigma**2 * -np.expm1(-kappa * dt) / (4 * kappa)
    variance, log_spot = np.full(paths, float(v0)), np.full(paths, np.log(spot))
    arithmetic, geometric = np.zeros(paths), np.zeros(paths)
    for step in range(1, 4 * fixings + 1):
        centre = variance * np.exp(-kappa * dt) / scale
        end = scale * rng.noncentral_chisquare(4 * kappa * theta / sigma**2, centre)
        integrated = (variance + end) * dt / 2
        shock = (end - variance - kappa * (theta * dt - integrated)) / sigma
        own = np.sqrt((1 - rho**2) * integrated) * rng.standard_normal(paths)
        log_spot, variance = log_spot + rate * dt - integrated / 2 + rho * shock + own, end
        if step % 4 == 0:
            arithmetic, geometric = arithmetic + np.exp(log_spot), geometric + log_spot
    means = (arithmetic / fixings, np.exp(geometric / fixings))
    gaps = np.subtract(*(np.maximum(mean - strikes[:, None], 0) for mean in means))
    gaps *= np.exp(-rate * maturity)
    model = (v0, kappa, theta, sigma, rho, rate)
    exact = [heston_geometric(spot, strike, maturity, fixings, *model) for strike in strikes]
    return exact + gaps.mean(axis=1), gaps.std(axis=1) / np.sqrt(paths)
