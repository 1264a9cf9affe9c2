"""Find where a rare event happens, for an integrand that can only be probed."""

from collections.abc import Callable

import numpy as np

from fastcas.paths import linear

# Maps points (n, variables) to the size of the integrand at each.
Probe = Callable[[np.ndarray], np.ndarray]

PILOT = 512
_RARE = 0.03  # An integrand is rare if it makes less than this share of the pilot count.
_ROUNDS, _ELITE = 8, 0.1
_SCALES = (2.0, 3.0, 4.0)  # How much wider the pilot is drawn, until it has `_HITS` in the event.
_HITS, _MOST_MODES = 48, 24


def effective_share(values: np.ndarray) -> np.ndarray:
    """mean^2 / mean square along the last axis: 1 for a constant, and small for a rare event."""
    scaled = values / np.maximum(np.abs(values).max(axis=-1, keepdims=True), 1e-300)
    return np.asarray(scaled.mean(axis=-1) ** 2 / np.maximum((scaled**2).mean(axis=-1), 1e-300))


def is_rare(sizes: np.ndarray) -> bool:
    """Whether few of the pilot's points, or none, carry the mean."""
    return bool(effective_share(sizes) < _RARE)


def _significant(mean: np.ndarray, count: float) -> np.ndarray:
    """A mean of `count` normals, less the entries within its noise, which would add variance."""
    return np.asarray(mean * (mean**2 * count > 6.0))


def climb(probe: Probe, normals: np.ndarray, drift: np.ndarray) -> np.ndarray | None:
    """The mean of the variables under the integrand near `drift`, by the cross-entropy method.

    It is None if the integrand is zero all around `drift`.
    """
    found = None
    for _ in range(_ROUNDS):
        exponents = -linear.multiply(normals, drift)
        weighted = probe(normals + drift) * np.exp(exponents - exponents.max())
        # Capping the weights spreads them over the best paths, so one path cannot set the drift.
        cap = np.quantile(weighted, 1 - _ELITE / 4) or weighted.max()
        if not 0 < cap < np.inf:
            break
        weights = np.minimum(weighted / cap, 1.0)
        move = linear.multiply(normals.T, weights) / weights.sum()
        found = drift = drift + _significant(move, effective_share(weights).item() * len(normals))
        if effective_share(weighted) > _ELITE:
            break
    return found


def modes(probe: Probe, normals: np.ndarray) -> np.ndarray | None:
    """A drift (modes, variables) for each place where the event happens, the origin first.

    A drift to one place would hide the others and still give a small error. So a wider pilot looks
    all around, and unless each point that it finds lies towards a drift, the result is None.
    """
    level, hits, scale = probe(normals[:PILOT]).max(), normals[:0], 1.0
    for wider in _SCALES:
        try:
            with np.errstate(all="ignore"):
                sizes = probe(wider * normals)
        except (ValueError, ArithmeticError):  # The function need not hold so far out.
            break
        hits, scale = wider * normals[(sizes >= level) & (sizes > 0)], wider
        if len(hits) >= _HITS:
            break
    drifts = [np.zeros(normals.shape[1])]
    while len(hits) and len(drifts) <= _MOST_MODES:
        nearest = hits[np.square(hits).sum(axis=1).argmin()]
        for start in (_significant(hits.mean(axis=0), len(hits) / scale**2), nearest):
            drift = climb(probe, normals[:PILOT], start)
            if drift is None:
                continue
            apart = linear.multiply(hits, drift) <= 0.45 * np.square(drift).sum()
            if apart.mean() < (0.2 if start is not nearest else 1.0):
                break
        else:
            return None
        drifts.append(drift)
        hits = hits[apart]
    return None if len(hits) or len(drifts) == 1 else np.array(drifts)
