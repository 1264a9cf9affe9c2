"""Arithmetic on intervals of z: the one evaluator of every path-dependent contract.

Given the other variables, each price on each date is a *line*, exp(height + slope z). Under the
sign constraint every value that a contract reads rises with z, so it passes a level at one
*threshold*. Events are intervals between thresholds, and a payment on one has a closed form.

A contract is a `Program`: a table of operations on thresholds, which `contracts.script` writes.
"""

import math
from typing import NamedTuple

import numpy as np

from fastcas.kernels.crossing import INSIDE, PLACE, TURN, find_crossings
from fastcas.kernels.sweep import Work
from fastcas.kernels.terms import prepare, sort_sides
from fastcas.simd.jit import inline, inner
from fastcas.simd.lanes import (
    Lanes,
    all_lanes,
    fma,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    where,
)
from fastcas.simd.special import exp, log, ndtr

# What an operation does. A *quantity* is the terms [FIRST, END) in groups of WIDE. It is the sum,
# over groups, of each one's greatest term if WAY is 1, and of its least if WAY is -1.
(
    COMBINE,  # line TARGET is the product of the terms, each to the power of its coefficient
    REACH,  # threshold TARGET is where the quantity reaches the number
    TOUCH,  # the same for a path between the terms' lines; WAY is 1 for a level above it
    LATER,  # threshold TARGET is the greater of LOW and HIGH
    EARLIER,
    PAY_CASH,  # output TARGET gains the number, on the interval from LOW to HIGH
    PAY_QUANTITY,  # the same, times the quantity
) = range(7)
COLUMNS = CODE, TARGET, LOW, HIGH, FIRST, END, WIDE, WAY = range(8)
ALWAYS, NEVER = range(2)  # The thresholds at either end of z.
UNIT = 0  # The line that is 1. Then each asset has one for today, and one for each date.

_FAR = 60.0  # Beyond this, nothing with a slope of up to 20 has any mass.
_SPAN = 7.6  # An envelope is followed this far from its mass, which leaves out 1e-13 of it.
_FLAT = 1e-150
_MOST_PICKS = 30


class Program(NamedTuple):
    """A contract's operations, with their numbers in each scenario."""

    operations: np.ndarray  # (operations, COLUMNS)
    numbers: np.ndarray  # (scenarios, operations): a level, or a discounted amount
    lines: np.ndarray  # (terms,): a term is its coefficient times its line
    variants: np.ndarray  # (scenarios,): the row of the next two that each takes
    coefficients: np.ndarray  # (variants, terms)
    logarithms: np.ndarray  # of their sizes
    all_lines: int
    thresholds: int
    outputs: int


class Lines(NamedTuple):
    """One block of paths, in rows of lanes."""

    heights: np.ndarray  # (lines,)
    slopes: np.ndarray
    # For continuous monitoring, of one asset: each step's variance, a jump in the logarithm at its
    # end, and the normal that decides how far the path strays within it.
    variances: np.ndarray
    jumps: np.ndarray
    strays: np.ndarray
    thresholds: np.ndarray  # two rows for each: its place, and the chance of being below it


class _Terms(NamedTuple):
    lines: np.ndarray
    coefficients: np.ndarray
    logarithms: np.ndarray


@inline
def _line(paths: Lines, terms: _Terms, i: int) -> tuple[Lanes, Lanes]:
    """The height and the slope of a term's size."""
    return load(paths.heights, terms.lines[i]) + terms.logarithms[i], load(
        paths.slopes, terms.lines[i]
    )


@inner
def _picked(
    paths: Lines, terms: _Terms, first: int, end: int, way: float, z: Lanes
) -> tuple[Lanes, Lanes]:
    """The line of a group that is greatest at `z`, or least."""
    height, slope = _line(paths, terms, first)
    for i in range(first + 1, end):
        other, other_slope = _line(paths, terms, i)
        better = way * fma(other_slope - slope, z, other - height) > 0.0
        height, slope = where(better, other, height), where(better, other_slope, slope)
    return height, slope


@inner
def _reach_of_group(paths: Lines, terms: _Terms, way: float, level: float) -> Lanes:
    """Where the greatest of some positive terms reaches a level, or the least does."""
    log_level, found = math.log(maximum(level, 1e-300)), splat(_FAR)
    for i in range(len(terms.lines)):
        height, slope = _line(paths, terms, i)
        found = minimum(found, way * (log_level - height) / maximum(slope, _FLAT))
    return way * found


@inner
def _reach_of_sum(
    paths: Lines, terms: _Terms, wide: int, way: float, level: float, work: Work
) -> Lanes:
    """Where a sum over groups reaches a level: Newton's method, until each group's pick holds."""
    sums, found, z = work.terms, work.found, splat(0.0)
    sort_sides(terms.coefficients[::wide], sums.members)
    for _ in range(_MOST_PICKS):
        for group in range(len(terms.lines) // wide):
            height, slope = _picked(paths, terms, group * wide, (group + 1) * wide, way, z)
            store(sums.forwards, group, exp(fma(slope, 0.5 * slope, height)))
            store(sums.loadings, group, slope)
        count, _order = find_crossings(sums, prepare(sums, True), level, z, 1e-7, found)
        before, z = z, where(load(found, INSIDE) > 0.0, -_FAR, _FAR)
        for i in range(count):
            z = where(load(found, TURN + 2 * i) > 0.0, load(found, PLACE + 2 * i), z)
        if wide == 1 or all_lanes(abs(z - before) < 1e-6):
            break
    return z


@inner
def _touch(paths: Lines, terms: _Terms, way: float, level: float) -> Lanes:
    """Where a path through the terms' lines just touches a level, on the side that `way` gives.

    A Brownian bridge whose ends are a and b from the level touches it with the chance
    exp(-2 a b / variance). Against a uniform draw, that is a quadratic in z. The two sides take
    opposite ends of one draw, so that no step touches both.
    """
    log_level, found = math.log(maximum(level, 1e-300)), splat(-_FAR)
    height, start_slope = _line(paths, terms, 0)
    start = way * (log_level - height)
    for i in range(1, len(terms.lines)):
        step = terms.lines[i] - UNIT - 2
        height, slope = _line(paths, terms, i)
        end, slope = way * (log_level - height), maximum(slope, 1e-30)
        unjumped = fma(load(paths.jumps, step), way, end)
        draw = maximum(ndtr(way * load(paths.strays, step)), 1e-300)
        product = -0.5 * load(paths.variances, step) * log(draw)
        # The least distance y of the end that clears: y (ratio y + offset) = product.
        ratio = maximum(start_slope, 0.0) / slope
        offset = fma(-ratio, unjumped, start)
        radical = sqrt(fma(offset, offset, 4.0 * ratio * product))
        clear = where(offset > 0.0, 2.0 * product, radical - offset) / maximum(
            where(offset > 0.0, offset + radical, 2.0 * ratio), _FLAT
        )
        found = maximum(found, maximum(clear - unjumped, -end) / slope)
        start, start_slope = end, slope
    return -way * found


@inner
def _mass(height: Lanes, slope: Lanes, low: Lanes, high: Lanes) -> Lanes:
    """The mean of a line on an interval. Its tails are taken on the side where they are small."""
    start, end = low - slope, maximum(high, low) - slope
    side = where(start > 0.0, -1.0, 1.0)
    return exp(fma(slope, 0.5 * slope, height)) * (side * (ndtr(side * end) - ndtr(side * start)))


@inner
def _mass_of_group(
    paths: Lines, terms: _Terms, first: int, end: int, way: float, low: Lanes, high: Lanes
) -> Lanes:
    """The mean of a group's greatest term on an interval, or of its least.

    The walk goes up the envelope, each time to the first line that overtakes the present one.
    """
    steepest = splat(0.0)
    for i in range(first, end):
        steepest = maximum(steepest, load(paths.slopes, terms.lines[i]))
    z = maximum(low, minimum(high, 0.0) - _SPAN)
    stop = maximum(minimum(high, maximum(low, steepest) + _SPAN), z)
    (height, slope), total = _picked(paths, terms, first, end, way, z), splat(0.0)
    for _ in range(first, end):
        # The place where a line overtakes is kept as a fraction, which spares a division for each.
        top, bottom, next_height, next_slope = stop, splat(1.0), height, slope
        for i in range(first, end):
            other, other_slope = _line(paths, terms, i)
            lead, gain = way * (height - other), way * (other_slope - slope)
            sooner = (gain > 1e-13) & (lead * bottom < top * gain)
            top, bottom = where(sooner, lead, top), where(sooner, gain, bottom)
            next_height = where(sooner, other, next_height)
            next_slope = where(sooner, other_slope, next_slope)
        reached = maximum(top / bottom, z)
        total += _mass(height, slope, z, reached)
        z, height, slope = reached, next_height, next_slope
        if all_lanes(z >= stop):
            break
    return total


@inner
def _mass_of_quantity(
    paths: Lines, terms: _Terms, wide: int, way: float, low: Lanes, high: Lanes
) -> Lanes:
    total = splat(0.0)
    for first in range(0, len(terms.lines), wide):
        if wide == 1:
            height, slope = _line(paths, terms, first)
            mass = _mass(height, slope, low, high)
        else:
            mass = _mass_of_group(paths, terms, first, first + wide, way, low, high)
        total += mass if terms.coefficients[first] > 0.0 else -mass
    return total


@inner
def _combine(paths: Lines, terms: _Terms, target: int) -> None:
    height, slope = splat(0.0), splat(0.0)
    for i in range(len(terms.lines)):
        height = fma(load(paths.heights, terms.lines[i]), terms.coefficients[i], height)
        slope = fma(load(paths.slopes, terms.lines[i]), terms.coefficients[i], slope)
    store(paths.heights, target, height)
    store(paths.slopes, target, slope)


@inner
def run(program: Program, scenario: int, paths: Lines, work: Work, out: np.ndarray) -> None:
    """Write the conditional value of each of a program's outputs to a row of `out`."""
    table, variant = paths.thresholds, program.variants[scenario]
    store(paths.heights, UNIT, 0.0)
    store(paths.slopes, UNIT, 0.0)
    for end in (ALWAYS, NEVER):
        store(table, 2 * end, (2 * end - 1) * _FAR)
        store(table, 2 * end + 1, end)
    for output in range(program.outputs):
        store(out, output, 0.0)
    for k in range(len(program.operations)):
        row, number = program.operations[k], program.numbers[scenario, k]
        code, target, low, high = row[CODE], row[TARGET], 2 * row[LOW], 2 * row[HIGH]
        if code in (LATER, EARLIER):
            for part in range(2):
                first, second = load(table, low + part), load(table, high + part)
                chosen = maximum(first, second) if code == LATER else minimum(first, second)
                store(table, 2 * target + part, chosen)
            continue
        if code == PAY_CASH:
            chance = maximum(load(table, high + 1) - load(table, low + 1), 0.0)
            store(out, target, fma(chance, number, load(out, target)))
            continue
        own, wide, way = slice(row[FIRST], row[END]), row[WIDE], float(row[WAY])
        terms = _Terms(
            program.lines[own], program.coefficients[variant][own], program.logarithms[variant][own]
        )
        if code == COMBINE:
            _combine(paths, terms, target)
        elif code == PAY_QUANTITY:
            mass = _mass_of_quantity(paths, terms, wide, way, load(table, low), load(table, high))
            store(out, target, fma(mass, number, load(out, target)))
        else:
            if code == TOUCH:
                z = _touch(paths, terms, way, number)
            elif wide == len(terms.lines) and terms.coefficients[0] > 0.0:
                z = _reach_of_group(paths, terms, way, number)
            else:
                z = _reach_of_sum(paths, terms, wide, way, number, work)
            z = minimum(maximum(z, -_FAR), _FAR)
            store(table, 2 * target, z)
            store(table, 2 * target + 1, ndtr(z))
