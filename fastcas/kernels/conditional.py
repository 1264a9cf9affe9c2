"""Closed forms for a sum of exponentials g(z) against a level K, integrated over z.

With crossings z_i, their turns s_i and o_i = sign(z_i), for any function f

    E f(z) 1{g >= K} = 1{g(0) >= K} E f  +  sum_i s_i o_i E f(z) 1{z beyond z_i, away from 0}.

Only outer tails appear, so a small result keeps its relative accuracy. The complementary event
(a put) subtracts 1 from the leading indicator.
"""

from typing import NamedTuple

import numpy as np

from fastcas.kernels.crossing import INSIDE, PLACE, TURN, find_crossings
from fastcas.kernels.terms import (
    COUNT,
    NEGATIVE,
    POSITIVE,
    TOTAL,
    Series,
    Terms,
    side_tail,
    side_value,
)
from fastcas.simd.jit import inline, inner
from fastcas.simd.lanes import Lanes, fma, load, maximum, splat, store, where
from fastcas.simd.special import DENSITY_AT_0, bell, ndtr, ndtr_given_bell

VANILLA, DIGITAL, DENSITY = 0, 1, 2

# A vanilla payoff is stationary in the crossing, so its root needs half the digits.
_LOOSE, _TIGHT = 1e-3, 1e-7

# Rows of the factor table that `sensitivities` multiplies in pairs. After the first three come
# FACTOR_GROUPS groups with a row for each (asset, node); see `Sensitivities`.
ONE, VALUE, BY_CONSTANT, FIRST_GROUP = range(4)  # BY_CONSTANT: the slope in an amount added to g.
SHARE, EDGE, RESIDUAL, LATER, LATER_BENT = range(5)
FACTOR_GROUPS = 5
OUTPUT, LEFT, RIGHT = range(3)  # Columns of `Sensitivities.entries`.


class Levels(NamedTuple):
    """What is asked of the sum, for each problem of a batch."""

    values: np.ndarray  # (problems, levels)
    below: np.ndarray  # (problems, levels): 1 for a put or a lower tail, else 0
    scales: np.ndarray  # (problems,): multiplies each payoff
    payout: int  # VANILLA, DIGITAL or DENSITY
    smooth: bool  # whether a variable is pre-integrated; if not, the loadings are zero


class Sensitivities(NamedTuple):
    """Outputs that are sums of `weight * factor[left] * factor[right]`.

    Each asset has a node for today and then one for each term. With F the node's forward, its
    factors are

    - SHARE: F dV/dF;
    - EDGE: the turn, times the term, times the density of z, at the crossing;
    - RESIDUAL: the term's Gaussian exponent at z = 0;
    - LATER and LATER_BENT: sums over this and the later nodes of its run, of two vectors q and r
      with F_j F_l d2V/dF_j dF_l = (q_j r_l + r_j q_l) / 2.
    """

    today: np.ndarray  # (problems, assets): each asset's part of the level that is fixed today
    starts: np.ndarray  # (assets, nodes): the nodes at which a track rolls to another asset
    entries: np.ndarray  # (entries, 3), sorted by output
    weights: np.ndarray  # (problems, entries)
    outputs: int  # per level


@inline
def total_forward(terms: Terms) -> Lanes:
    """The mean of the sum over z."""
    return load(terms.sides[POSITIVE], TOTAL) - load(terms.sides[NEGATIVE], TOTAL)


@inner
def locate(
    terms: Terms, series: Series, levels: Levels, level: float, exact: bool, found: np.ndarray
) -> tuple[int, int]:
    """Fill `found` for one level, starting from the last crossing that it holds."""
    if not levels.smooth:
        store(found, INSIDE, where(total_forward(terms) >= level, 1.0, 0.0))
        return 0, 0
    tolerance = _TIGHT if exact or levels.payout != VANILLA else _LOOSE
    return find_crossings(terms, series, level, load(found, PLACE), tolerance, found)


@inner
def paid(
    terms: Terms, order: int, payout: int, level: float, below: float, count: int, found: np.ndarray
) -> Lanes:
    """The conditional payoff, probability or density, on the event that `found` describes."""
    inside = load(found, INSIDE) - below
    value = inside * (total_forward(terms) - level) if payout == VANILLA else inside
    if payout == DENSITY:
        value = 0.0 * inside
    for i in range(count):
        z, turn = load(found, PLACE + 2 * i), load(found, TURN + 2 * i)
        if payout == DENSITY:
            _, rising = side_value(terms, POSITIVE, order, z)
            _, falling = side_value(terms, NEGATIVE, order, z)
            value += abs(turn) * DENSITY_AT_0 * bell(z) / maximum(abs(rising - falling), 1e-300)
            continue
        outward = where(z > 0.0, 1.0, -1.0)
        tail = ndtr(-abs(z))
        if payout == VANILLA:
            tail = fma(tail, -level, side_tail(terms, POSITIVE, order, z, outward))
            if terms.members[NEGATIVE, COUNT]:
                tail -= side_tail(terms, NEGATIVE, order, z, outward)
        value = fma(turn * outward, tail, value)
    return -value if payout == DIGITAL and below else value


@inner
def payoffs(
    terms: Terms, series: Series, levels: Levels, problem: int, found: np.ndarray, out: np.ndarray
) -> None:
    """Write the conditional payoff, probability or density at each level to a row of `out`."""
    store(found, PLACE, 0.0)
    for k in range(levels.values.shape[1]):
        level, below = levels.values[problem, k], levels.below[problem, k]
        count, order = locate(terms, series, levels, level, False, found)
        value = paid(terms, order, levels.payout, level, below, count, found)
        store(out, k, levels.scales[problem] * value)


@inner
def _fill_factors(
    terms: Terms,
    today: np.ndarray,
    starts: np.ndarray,
    digital_sign: float,
    level: float,
    crossing: tuple[Lanes, Lanes, Lanes],
    table: np.ndarray,
) -> None:
    """Fill the factor table for one crossing. `digital_sign` is 0 for a vanilla payoff.

    With q_j = a_j phi(z - c_j) and B = sum_j c_j q_j, a vanilla payoff has r = q / |B|. A digital
    is its derivative in the level, and dz/dK = phi(z) / B.
    """
    inside, z, turn = crossing
    size = (len(table) - FIRST_GROUP) // FACTOR_GROUPS
    nodes = size // len(today)
    outward = where(z > 0.0, 1.0, -1.0)
    height = bell(z)
    chance = fma(turn * outward, ndtr_given_bell(-abs(z), height), inside)
    value, slope, bend = -level * chance, splat(0.0), splat(0.0)
    for asset in range(len(today)):
        row = FIRST_GROUP + asset * nodes
        store(table, row + SHARE * size, today[asset] * chance)
        store(table, row + EDGE * size, turn * today[asset] * DENSITY_AT_0 * height)
        for node in range(1, nodes):
            j = asset * (nodes - 1) + node - 1
            forward, loading = load(terms.forwards, j), load(terms.loadings, j)
            term_height = bell(z - loading)
            beyond = ndtr_given_bell(outward * (loading - z), term_height)
            share = forward * fma(turn * outward, beyond, inside)
            edge = turn * forward * (DENSITY_AT_0 * term_height)
            store(table, row + node + SHARE * size, share)
            store(table, row + node + EDGE * size, edge)
            value += share
            slope = fma(edge, loading, slope)
            bend = fma(edge * loading, loading, bend)
    # The turn is the sign of B, so `slope` is |B|, and the signs of q and r cancel in pairs.
    inverse = where(slope > 1e-300, 1.0 / slope, 0.0)
    shift = digital_sign * turn * DENSITY_AT_0 * height * inverse
    store(table, BY_CONSTANT, turn * DENSITY_AT_0 * height * shift if digital_sign else chance)
    store(table, VALUE, digital_sign * chance if digital_sign else value)
    for asset in range(len(today)):
        row = FIRST_GROUP + asset * nodes
        later, later_bent = splat(0.0), splat(0.0)
        for node in range(nodes - 1, -1, -1):
            edge = load(table, row + node + EDGE * size)
            bent = edge * inverse
            if digital_sign:
                loading = splat(0.0)
                if node:
                    loading = load(terms.loadings, asset * (nodes - 1) + node - 1)
                store(table, row + node + SHARE * size, edge * shift)
                bent *= shift * (fma(bend, inverse, z) - 2.0 * loading)
            later, later_bent = later + edge, later_bent + bent
            store(table, row + node + LATER * size, later)
            store(table, row + node + LATER_BENT * size, later_bent)
            if starts[asset, node]:
                later, later_bent = splat(0.0), splat(0.0)


@inner
def sensitivities(
    terms: Terms,
    series: Series,
    levels: Levels,
    wanted: Sensitivities,
    problem: int,
    found: np.ndarray,
    table: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write `wanted.outputs` rows of `out` for each level. RESIDUAL rows are the caller's."""
    entries, weights = wanted.entries, wanted.weights[problem]
    store(table, ONE, 1.0)
    store(found, PLACE, 0.0)
    for k in range(levels.values.shape[1]):
        level, below = levels.values[problem, k], levels.below[problem, k]
        count, _ = locate(terms, series, levels, level, True, found)
        sign = 1.0 - 2.0 * below if levels.payout == DIGITAL else 0.0
        first = k * wanted.outputs
        for output in range(wanted.outputs):
            store(out, first + output, 0.0)
        # The leading indicator rides with the first crossing, or alone if there is none.
        inside, z, turn = load(found, INSIDE) - below, splat(0.0), splat(0.0)
        for i in range(maximum(count, 1)):
            if count:
                z, turn = load(found, PLACE + 2 * i), load(found, TURN + 2 * i)
            _fill_factors(
                terms, wanted.today[problem], wanted.starts, sign, level, (inside, z, turn), table
            )
            inside, total = splat(0.0), splat(0.0)
            for e in range(len(entries)):
                pair = load(table, entries[e, LEFT]) * load(table, entries[e, RIGHT])
                total = fma(pair, weights[e], total)
                if e + 1 == len(entries) or entries[e + 1, OUTPUT] != entries[e, OUTPUT]:
                    row = first + entries[e, OUTPUT]
                    store(out, row, fma(total, levels.scales[problem], load(out, row)))
                    total = splat(0.0)
