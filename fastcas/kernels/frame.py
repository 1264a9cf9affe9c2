"""From sampled normals to a model's increments: reweighting, rotation and the Brownian bridge."""

from typing import NamedTuple

import numpy as np

from fastcas.simd.jit import inner, serial
from fastcas.simd.lanes import Lanes, fma, load, minimum, splat, store
from fastcas.simd.special import exp

HERMITE_DEGREE = 4
FIRST, MIDDLE, END = range(3)  # Columns of `Frame.splits`.
COSINE, SINE = range(2)  # Columns of `Frame.turns`.


class Frame(NamedTuple):
    """An orthogonal map from variables `y` to increments, and the law that `y` is drawn from.

    The map is a dense `head` on the leading variables, then one reflection, then a bridge. Only the
    head is quadratic in its size. When a variable is pre-integrated, `head` has one more row than
    columns. The first axis of each float array runs over the problems of a batch.
    """

    drifts: np.ndarray  # (problems, components, w): means of an equal mixture of normals
    widths: np.ndarray  # (problems, w): their standard deviations
    head: np.ndarray  # (problems, rows, columns)
    mirror: np.ndarray  # (problems, increments or 0): unit normal of the reflection
    slots: np.ndarray  # (increments,): the increment at which each coordinate enters the bridge
    splits: np.ndarray  # (splits, 3): increments [FIRST, END) are split at MIDDLE
    turns: np.ndarray  # (problems, splits, 2): square roots of the halves' shares of variance
    monomials: np.ndarray  # (controls, 3): rows of the Hermite table to multiply together


@inner
def product(matrix: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
    """out = matrix @ rows, with shapes (m, k), (>= k, WIDTH) and (>= m, WIDTH)."""
    count, inner_size = matrix.shape
    # Two output rows at a time fill the multiply-add units and still fit in the registers.
    for i in range(0, count, 2):
        other = minimum(i + 1, count - 1)
        first, second = splat(0.0), splat(0.0)
        for k in range(inner_size):
            row = load(rows, k)
            first = fma(row, matrix[i, k], first)
            second = fma(row, matrix[other, k], second)
        store(out, i, first)
        store(out, other, second)


@inner
def reweight(
    drifts: np.ndarray, widths: np.ndarray, component: int, normals: np.ndarray, y: np.ndarray
) -> Lanes:
    """Set y = drift + width * normal in the leading rows; return phi(y) / sum_k q_k(y).

    q_k is the density of mixture component k, so the sum over components is unbiased.
    """
    radius, volume = splat(0.0), 1.0
    for i in range(len(widths)):
        value = fma(load(normals, i), widths[i], drifts[component, i])
        store(y, i, value)
        radius = fma(value, value, radius)
        volume *= widths[i]
    density = splat(0.0)
    for k in range(len(drifts)):
        exponent = radius
        for i in range(len(widths)):
            distance = (load(y, i) - drifts[k, i]) * (1.0 / widths[i])
            exponent = fma(distance, -distance, exponent)
        density += exp(0.5 * exponent)
    return volume / density


@inner
def turn(x: np.ndarray, left: int, right: int, cosine: float, sine: float) -> None:
    """One split of the bridge, in place. It is a reflection, and so its own inverse."""
    whole, detail = load(x, left), load(x, right)
    store(x, left, fma(whole, cosine, sine * detail))
    store(x, right, fma(whole, sine, -cosine * detail))


@inner
def orient(frame: Frame, problem: int, y: np.ndarray, spare: np.ndarray, x: np.ndarray) -> None:
    """Map variables `y` to increments `x`, with the pre-integrated variable, if any, at zero."""
    _, rows, columns = frame.head.shape
    product(frame.head[problem], y, spare)
    for i in range(rows):
        store(x, frame.slots[i], load(spare, i))
    for i in range(rows, len(x)):
        store(x, frame.slots[i], load(y, i - rows + columns))
    depth = splat(0.0)
    for i in range(frame.mirror.shape[1]):
        depth = fma(load(x, i), -2.0 * frame.mirror[problem, i], depth)
    for i in range(frame.mirror.shape[1]):
        store(x, i, fma(depth, frame.mirror[problem, i], load(x, i)))
    splits, turns = frame.splits, frame.turns[problem]
    for i in range(len(splits)):
        turn(x, splits[i, FIRST], splits[i, MIDDLE], turns[i, COSINE], turns[i, SINE])


@inner
def bridge_turns(elapsed: np.ndarray, splits: np.ndarray, turns: np.ndarray) -> None:
    """Fill `turns` (splits, 2), given the variance `elapsed` before each increment, and after."""
    for i in range(len(splits)):
        start = elapsed[splits[i, FIRST]]
        whole = elapsed[splits[i, END]] - start
        share = (elapsed[splits[i, MIDDLE]] - start) / whole if whole > 0.0 else 1.0
        turns[i, COSINE], turns[i, SINE] = share**0.5, (1.0 - share) ** 0.5


@serial
def lay_bridges(elapsed: np.ndarray, splits: np.ndarray, turns: np.ndarray) -> None:
    """`bridge_turns`, for each problem along the first axis of `elapsed` and `turns`."""
    for problem in range(len(turns)):
        bridge_turns(elapsed[problem], splits, turns[problem])


@inner
def hermite_controls(
    monomials: np.ndarray, y: np.ndarray, table: np.ndarray, out: np.ndarray
) -> None:
    """Write products of Hermite polynomials of `y`, each of mean zero, to the rows of `out`.

    Row 0 of `table` is 1, and row `HERMITE_DEGREE * i + k` is He_k(y_i).
    """
    store(table, 0, 1.0)
    for i in range(len(table) // HERMITE_DEGREE):
        before, current = splat(1.0), load(y, i)
        for k in range(1, HERMITE_DEGREE + 1):
            store(table, HERMITE_DEGREE * i + k, current)
            before, current = current, fma(load(y, i), current, -k * before)
    for i in range(len(monomials)):
        pair = load(table, monomials[i, 0]) * load(table, monomials[i, 1])
        store(out, i, pair * load(table, monomials[i, 2]))
