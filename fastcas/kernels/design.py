"""Set `method="auto"` up for Gaussian terms, from the model alone: direction, order and controls.

Let t_j be the terms' means given z, taken where their sum meets the level.

- z points along sum_j t_j grad X_j. The conditional payoff is then flat to first order in the other
  variables, however far away the level is.
- To second order it moves with sum_j t_j X_j^2, whose eigenvectors order the leading variables.
- The controls are sums of the conditional forwards, tilted to match the payoff's Taylor expansion
  in them. Their means and second moments are lognormal moments.
"""

import math

import numpy as np

from fastcas.kernels.algebra import add_multiple, dot, eigen
from fastcas.kernels.frame import Frame, bridge_turns, orient
from fastcas.kernels.gaussian import LINEAR, Conditioning, Market, exponents
from fastcas.simd.jit import inner, on_lanes
from fastcas.simd.lanes import WIDTH, fma, lane_sum, load, splat, store
from fastcas.simd.special import exp

# Columns of `summary`. LEFT_OVER is the largest variance that z leaves in a term. STRAIN is how
# much of a leading variable's Gaussian decay the payoff's growth cancels, at the furthest level: at
# 1 the mass has left the origin. WIDTHS are the standard deviations to sample those variables with.
# STEEPNESS bounds how fast the crossing moves with the other variables; see `_steepness`.
LEFT_OVER, STRAIN, STEEPNESS, WIDTHS = range(4)
# The widest variable is sampled this much wider. What the controls leave grows like a power of it,
# and the weight then takes the integrand to zero at the faces of the cube, as Sobol' points need.
_WIDENING = 0.6
_HELD = np.False_  # As a literal, Numba would compile a second copy of `_aim` for it.


@inner
def _load_onto_terms(market: Market, problem: int, direction: np.ndarray, out: np.ndarray) -> None:
    """out_j = X_j at the increments `direction`."""
    scales, factors = market.scales[problem], market.factors[problem]
    steps, (varying, assets, count) = len(scales), factors.shape
    for asset in range(assets):
        total = 0.0
        for step in range(steps):
            for f in range(count):
                factor = factors[min(step, varying - 1), asset, f]
                total += scales[step] * factor * direction[f * steps + step]
            out[asset * steps + step] = total


@inner
def _add_gradient(market: Market, problem: int, weights: np.ndarray, out: np.ndarray) -> None:
    """out += sum_j weights_j grad X_j: the transpose of `_load_onto_terms`."""
    scales, factors = market.scales[problem], market.factors[problem]
    steps, (varying, assets, count) = len(scales), factors.shape
    for asset in range(assets):
        later = 0.0
        for step in range(steps - 1, -1, -1):
            later += weights[asset * steps + step]
            for f in range(count):
                factor = factors[min(step, varying - 1), asset, f]
                out[f * steps + step] += later * scales[step] * factor


@inner
def _normalise(vector: np.ndarray) -> float:
    """Scale a vector to unit length, unless it is zero, and return its length."""
    length = dot(vector, vector) ** 0.5
    if length > 0.0:
        for i in range(len(vector)):
            vector[i] /= length
    return length


@inner
def _shares(
    forwards: np.ndarray, loadings: np.ndarray, level: float, z: float, out: np.ndarray
) -> float:
    """Set `out` to each term's signed share of its side at z; return the sides' log ratio."""
    positive, negative = max(-level, 1e-300), max(level, 1e-300)
    for j in range(len(forwards)):
        out[j] = forwards[j] * math.exp(min(loadings[j] * (z - 0.5 * loadings[j]), 600.0))
        positive += max(out[j], 0.0)
        negative -= min(out[j], 0.0)
    for j in range(len(forwards)):
        out[j] /= positive if out[j] > 0.0 else negative
    return math.log(positive) - math.log(negative)


@inner
def _aim(
    market: Market,
    problem: int,
    level: float,
    free: bool,
    direction: np.ndarray,
    vectors: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> float:
    """Find the crossing, turning `direction` to the gradient there if it is `free`.

    If the level cannot be reached, settle for the gradient at z = 0.
    """
    loadings, shares, gradient = vectors
    forwards = market.forwards[problem]
    z, giving_up = 0.0, 40
    _load_onto_terms(market, problem, direction, loadings)
    for iteration in range(giving_up + 2):
        if iteration >= giving_up:
            z = 0.0
        gap = _shares(forwards, loadings, level, z, shares)
        turned = 0.0
        if free:
            for i in range(len(gradient)):
                gradient[i] = 0.0
            _add_gradient(market, problem, shares, gradient)
            if _normalise(gradient) < 1e-12:  # The terms' moves cancel: any direction will do.
                for i in range(len(gradient)):
                    gradient[i] = 0.0 if i else 1.0
            turned = 1.0 - dot(gradient, direction)
            # Averaging with the last direction damps the swing that large loadings cause.
            add_multiple(direction, 1e6 if iteration == giving_up else 2.0, gradient)
            _normalise(direction)
            _load_onto_terms(market, problem, direction, loadings)
            gap = _shares(forwards, loadings, level, z, shares)
        slope = dot(shares, loadings)
        step = min(max(-gap / slope, -8.0), 8.0) if slope else 0.0
        moved = min(max(z + step, -37.0), 37.0) - z
        if iteration > giving_up or (abs(moved) < 1e-2 and turned < 1e-5):
            break
        z += moved
    return z


@inner
def _control_means(
    market: Market,
    conditioning: Conditioning,
    problem: int,
    history: np.ndarray,
    scratch: tuple[np.ndarray, np.ndarray],
) -> None:
    """Fill in the convexity, and the means of the controls.

    For tilts u and v, the covariance of two controls is sum_jl u_j F_j v_l F_l (exp(C_jl) - 1),
    with C the covariance of the exponents given z. `history` (assets, steps) is scratch too;
    `scratch` is three padded rows of terms, seen as lanes and flat.
    """
    forwards, scales = market.forwards[problem], market.scales[problem]
    factors, loadings = market.factors[problem], conditioning.loadings[problem]
    tilts, means = conditioning.tilts[problem], conditioning.means[problem]
    steps, (varying, assets, _) = len(scales), factors.shape
    rows, flat = scratch
    for j in range(flat.shape[1]):
        for i in range(3):
            flat[i, j] = tilts[i, j] * forwards[j] if i < 2 and j < len(forwards) else 0.0
    for i in range(len(means)):
        means[i] = dot(tilts[i], forwards) if i < LINEAR else 0.0
    for asset in range(assets):
        for other in range(asset + 1):
            total, rate = 0.0, 0.0
            for step in range(steps):
                if step < varying:
                    rate = dot(factors[step, asset], factors[step, other])
                total += scales[step] * scales[step] * rate
                history[other, step] = total
        for step in range(steps):
            j = asset * steps + step
            for other in range(asset + 1):
                for k in range(steps if other < asset else step + 1):
                    shared = history[other, min(k, step)]
                    flat[2, other * steps + k] = shared - loadings[j] * loadings[other * steps + k]
            conditioning.convexity[problem, j] = 0.5 * flat[2, j]
            # Entries past j are zero, so this sums one triangle; the diagonal is halved below.
            first, second = splat(0.0), splat(0.0)
            for block in range(j // WIDTH + 1):
                excess = exp(load(rows[2], block)) - 1.0
                first = fma(excess, load(rows[0], block), first)
                second = fma(excess, load(rows[1], block), second)
            u, v, own = flat[0, j], flat[1, j], 0.5 * math.expm1(flat[2, j])
            with_u, with_v = lane_sum(first) - own * u, lane_sum(second) - own * v
            means[LINEAR] += 2.0 * u * with_u
            means[LINEAR + 1] += u * with_v + v * with_u
            means[LINEAR + 2] += 2.0 * v * with_v


@inner
def _steepness(
    market: Market,
    conditioning: Conditioning,
    problem: int,
    level: float,
    z: float,
    reach: float,
    vectors: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> float:
    """Bound the crossing's slope in the other variables: infinite if two crossings may merge.

    The slope is the gradient of the sides' log ratio across z, over its gradient along z. A side's
    gradient is the mean of its terms' gradients v_j, weighted by their shares. Within `reach` of
    the crossing a share grows at most by exp(reach |v_j - mean|), which gives one bound. If the
    loadings of one side all lie above the other's there is a second, which holds everywhere.
    """
    shares, overlaps, gradient = vectors
    forwards, loadings = market.forwards[problem], conditioning.loadings[problem]
    convexity, way = conditioning.convexity[problem], math.copysign(1.0, dot(shares, loadings))
    along, across = abs(dot(shares, loadings)), 0.0
    # The rising side's least loading, and the falling side's greatest and its largest deviation.
    least = 0.0 if way * level < 0.0 else np.inf
    most, wander = 0.0 if way * level > 0.0 else -np.inf, 0.0
    for j in range(len(forwards)):
        if way * forwards[j] > 0.0:
            least = min(least, loadings[j])
        elif forwards[j]:
            most, wander = max(most, loadings[j]), max(wander, abs(2.0 * convexity[j]) ** 0.5)
    # A second crossing would be on the far side of the origin.
    reach += 0.0 if least > most else abs(z)
    for part in range(3):  # The falling side, both together, and the rising side.
        side = way * (part - 1.0)
        rest = 1.0  # The level's share.
        for j in range(len(forwards)):
            overlaps[j] = shares[j] if not side else max(side * shares[j], 0.0)
            rest -= overlaps[j]
        for i in range(len(gradient)):
            gradient[i] = 0.0
        _add_gradient(market, problem, overlaps, gradient)
        centre = dot(overlaps, loadings)
        square = max(dot(gradient, gradient) - centre * centre, 0.0)
        if not side:
            across += square**0.5
            continue
        _load_onto_terms(market, problem, gradient, overlaps)
        for j in range(len(forwards) + 1):
            share, offset, apart = rest if side * level < 0.0 else 0.0, -centre, square
            if j < len(forwards):
                share, offset = max(side * shares[j], 0.0), loadings[j] - centre
                apart = abs(square + 2.0 * (convexity[j] - overlaps[j] + centre * loadings[j]))
            growth = math.exp(min(reach * (apart + offset * offset) ** 0.5, 600.0))
            gain = min(share * growth, 1.0) - share
            across += gain * apart**0.5
            along -= gain * max(-way * side * offset, 0.0)
    bound = across / along if along > 0.0 else np.inf
    if least - most > 1e-9 * abs(least):
        everywhere = 0.0
        for j in range(len(forwards)):
            if way * forwards[j] > 0.0:
                deviation = abs(2.0 * convexity[j]) ** 0.5
                everywhere = max(everywhere, (deviation + wander) / (loadings[j] - most))
        bound = min(bound, everywhere)
    return bound


@inner
def _choose_tilts(forwards: np.ndarray, loadings: np.ndarray, z: float, tilts: np.ndarray) -> None:
    """Fill `tilts` (LINEAR, terms), each scaled so that sum_j |tilt_j F_j| is 1."""
    size, centre = 1e-300, 0.0
    for j in range(len(forwards)):
        tilts[0, j] = math.exp(min(loadings[j] * (z - 0.5 * loadings[j]), 600.0))
        size += abs(tilts[0, j] * forwards[j])
        centre += abs(tilts[0, j] * forwards[j]) * loadings[j]
    for j in range(len(forwards)):
        offset = loadings[j] - centre / size
        tilts[1, j] = tilts[0, j] * offset
        tilts[2, j] = math.erfc(math.copysign(0.5**0.5, z) * (z - loadings[j]))
        tilts[3, j] = tilts[1, j] * offset
        tilts[4, j] = 1.0
    for i in range(LINEAR):
        tilt, size = tilts[i], 1e-300
        for j in range(len(forwards)):
            size += abs(tilt[j] * forwards[j])
        for j in range(len(forwards)):
            tilt[j] = tilt[j] / size if forwards[j] else 0.0


@inner
def _lay_bridge(
    market: Market, frame: Frame, problem: int, direction: np.ndarray, elapsed: np.ndarray
) -> None:
    """Set the bridge's turns, and the mirror that takes its first coordinate to `direction`."""
    scales, factors = market.scales[problem], market.factors[problem]
    elapsed[0] = 0.0
    for i in range(len(direction)):
        step = i % len(scales)
        # A factor that varies carries its own scale, which its first asset stands in for.
        rate = dot(factors[step, 0], factors[step, 0]) if len(factors) > 1 else 1.0
        elapsed[i + 1] = elapsed[i] + scales[step] * scales[step] * rate
    mirror, turns = frame.mirror[problem], frame.turns[problem]
    bridge_turns(elapsed, frame.splits, turns)
    for i in range(len(direction)):
        mirror[i] = direction[i]
    for i in range(len(turns) - 1, -1, -1):
        left, right = frame.splits[i, 0], frame.splits[i, 1]
        a, b, cosine, sine = mirror[left], mirror[right], turns[i, 0], turns[i, 1]
        mirror[left], mirror[right] = cosine * a + sine * b, sine * a - cosine * b
    mirror[0] += math.copysign(1.0, mirror[0])
    _normalise(mirror)


@on_lanes
def design(
    market: Market,
    levels: np.ndarray,
    reaches: np.ndarray,
    aimed: bool,
    frame: Frame,
    conditioning: Conditioning,
    summary: np.ndarray,
) -> None:
    """Fill in `conditioning` and `summary`, aiming at the middle of each row of `levels`.

    A frame with a mirror, and a head that is zero, is filled in too. A frame without one is a given
    rotation, and is kept. Unless z is to be `aimed`, `conditioning.loadings` holds its direction on
    entry.
    """
    terms, increments = market.forwards.shape[1], len(frame.slots)
    free = frame.mirror.shape[1] > 0
    leading = summary.shape[1] - WIDTHS
    direction, gradient = np.empty(increments), np.empty(increments)
    elapsed, shares, overlaps = np.empty(increments + 1), np.empty(terms), np.empty(terms)
    history = np.empty((market.factors.shape[2], market.scales.shape[1]))
    rows = np.empty((3, terms // WIDTH + 1, WIDTH))
    flat = rows.reshape(3, rows.shape[1] * WIDTH)
    y, x = np.empty((increments, WIDTH)), np.empty((increments, WIDTH))
    spare, residuals = np.empty((increments, WIDTH)), np.empty((terms, WIDTH))
    curvature, axes = np.empty((leading, leading)), np.empty((leading, leading))
    for problem in range(len(levels)):
        loadings, head = conditioning.loadings[problem], frame.head[problem]
        for i in range(increments):
            direction[i] = 0.0 if aimed else loadings[i]
        vectors, count = (loadings, shares, gradient), levels.shape[1]
        z = _aim(market, problem, levels[problem, count // 2], aimed, direction, vectors)
        _choose_tilts(market.forwards[problem], loadings, z, conditioning.tilts[problem])
        _control_means(market, conditioning, problem, history, (rows, flat))
        largest, left_over = 0.0, 0.0
        for j in range(terms):
            if market.forwards[problem, j]:
                largest = max(largest, abs(loadings[j]))
                left_over = max(left_over, 2.0 * conditioning.convexity[problem, j])
        if free:
            _lay_bridge(market, frame, problem, direction, elapsed)
            for i in range(leading):
                head[i + 1, i] = 1.0
        # Lane i carries a unit of leading variable i through to the exponents.
        for i in range(increments):
            for lane in range(WIDTH):
                y[i, lane] = 1.0 if i == lane else 0.0
        orient(frame, problem, y, spare, x)
        exponents(market, problem, x, residuals)
        # The crossing falls by y' curvature y / 2.
        slope, bends = dot(shares, loadings), summary[problem, WIDTHS:]
        slope = math.copysign(max(abs(slope), 1e-3 * largest, 1e-100), slope)
        for i in range(leading):
            total = splat(0.0)
            for j in range(terms):
                total = fma(load(residuals, j), shares[j] * residuals[j, i], total)
            store(spare, 0, total / slope)
            for k in range(leading):
                curvature[i, k] = spare[0, k]
            bends[i] = spare[0, i]
        if free and leading:
            eigen(curvature, bends, axes)
            for i in range(leading):
                for k in range(leading):
                    head[i + 1, k] = axes[k, i]
        strain, steepness = 0.0, 0.0
        for k in range(count):
            level = levels[problem, k]
            if count > 1:
                z = _aim(market, problem, level, _HELD, direction, vectors)
            for i in range(leading):
                strain = max(strain, z * bends[i])
            reach, scratch = reaches[problem], (shares, overlaps, gradient)
            bound = _steepness(market, conditioning, problem, level, z, reach, scratch)
            steepness = max(steepness, bound)
        summary[problem, STEEPNESS] = steepness
        summary[problem, LEFT_OVER], summary[problem, STRAIN] = left_over, strain
        _normalise(bends)
        for i in range(leading):
            bends[i] = 1.0 + _WIDENING * abs(bends[i])


@on_lanes
def mark_one_sided(forwards: np.ndarray, levels: np.ndarray, mask: np.ndarray) -> None:
    """Set `mask` (problems, levels) where the sum, less the level, has terms of only one sign."""
    for problem in range(len(levels)):
        positive, negative = False, False
        for j in range(forwards.shape[1]):
            positive |= forwards[problem, j] > 0.0
            negative |= forwards[problem, j] < 0.0
        for k in range(levels.shape[1]):
            level = levels[problem, k]
            mask[problem, k] = not ((positive or level < 0.0) and (negative or level > 0.0))
