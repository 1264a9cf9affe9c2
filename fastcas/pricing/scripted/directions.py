"""The direction to pre-integrate under a script. Every step of it must raise the basket."""

import numpy as np

from fastcas.kernels import intervals
from fastcas.kernels.intervals import Program
from fastcas.models.lognormals import Lognormals
from fastcas.paths import linear
from fastcas.pricing import grids
from fastcas.pricing.scripted.worlds import World
from fastcas.rotation.constraints import Fixed, Signs
from fastcas.rotation.subspace import Rotation, from_moments

_ROUNDING = 1e-9
_BLUNT = 0.1  # An asset that correlates less than this with z is hardly smoothed by it.


def is_smooth(program: Program) -> bool:
    """Whether a program's value has no kinks: each output has one threshold, and picks no term."""
    operations = program.operations
    return program.thresholds <= 2 + program.outputs and bool(
        (operations[:, intervals.WIDE] <= 1).all()
        and intervals.TOUCH not in operations[:, intervals.CODE]
    )


def only_line(program: Program) -> slice | None:
    """The terms of a combined line, if a program reads nothing else, as for a geometric mean."""
    if intervals.COMBINE not in program.operations[:1, intervals.CODE]:
        return None
    first = program.operations[0]
    others = set(program.lines[first[intervals.END] :]) - {intervals.UNIT, first[intervals.TARGET]}
    return None if others else slice(first[intervals.END])


def _exposures(world: World, program: Program) -> np.ndarray:
    """How much each interval's return should count in the direction.

    A price's error hardly depends on it. Delta's and gamma's is least if early dates count most.
    """
    times, models = world.timeline.times, world.request.models
    if (terms := only_line(program)) is None:
        return np.asarray((1 - (times - grids.gaps(times)) / times[-1]) / np.sqrt(times))
    dates = program.lines[terms] - intervals.UNIT - 1
    later = np.bincount(dates, program.coefficients[0, terms], len(times) + 1)[:0:-1].cumsum()[::-1]
    vols = models.vols.at(times[None])[0, 0] if isinstance(models, Lognormals) else 1.0
    return np.asarray(later * vols + 1e-100)


def own_direction(world: World, program: Program) -> np.ndarray:
    """The unit direction (factors, intervals) of `"auto"`; zero if none raises every asset."""
    mix, durations = world.raising(), grids.gaps(world.timeline.times)
    if mix is None or not durations.any():
        return np.zeros((world.factor.shape[1], len(durations)))
    profile = _exposures(world, program) * np.sqrt(durations)
    return np.outer(mix, profile / np.hypot.reduce(profile))


def _loadings(world: World, direction: np.ndarray) -> np.ndarray:
    """Each basket asset's correlation with z up to each date, with the sign that raises it."""
    roots = np.sqrt(grids.gaps(world.timeline.times))
    steps = linear.multiply(world.signed_factor, direction)
    return np.asarray((steps * roots).cumsum(axis=1) / np.sqrt(world.timeline.times + 1e-300))


def _is_allowed(world: World, direction: np.ndarray) -> bool:
    """Under one volatility the loadings must have their signs. Otherwise each step's must."""
    models = world.request.models
    flat = isinstance(models, Lognormals) and models.vols.ends is None
    if flat and not world.script.needs.increasing:
        return bool(_loadings(world, direction).min() >= -_ROUNDING)
    return bool(linear.multiply(world.signed_factor, direction).min() >= -_ROUNDING)


def checked(world: World, column: np.ndarray) -> np.ndarray:
    """A rotation's first column as a direction, turned if need be to raise the basket."""
    direction = column[: world.leading].reshape(world.factor.shape[1], -1)
    if np.abs(column[world.leading :]).max(initial=0.0) <= _ROUNDING:
        for turned in (direction, -direction):
            if _is_allowed(world, turned):
                return turned
    raise ValueError(
        "the first variable breaks the sign constraint: it must raise each asset of the basket on "
        "every date, and move nothing else; 'auto' and 'preint-cas' choose one that does"
    )


def smooths(world: World, direction: np.ndarray) -> bool:
    """Whether a direction smooths every asset enough for a small bump."""
    loadings = _loadings(world, direction)
    return bool(loadings.min() > _ROUNDING and loadings.max(axis=1).min() > _BLUNT)


def rotation_of(world: World, moments: np.ndarray, own: np.ndarray) -> Rotation:
    """CAS under the sign constraint, or the active subspace if there is no `own` direction.

    Where the paper's truncation leaves a direction that does not smooth, `own` takes its place.
    """
    if not own.any():
        return from_moments(moments, None)
    steps, leading = own.shape[1], world.leading
    constraint = Signs(np.kron(world.signed_factor, np.eye(steps)), 1)
    direction = constraint._columns(moments[:leading, :leading]).reshape(own.shape)
    if not (_is_allowed(world, direction) and smooths(world, direction)):
        direction = own
    return from_moments(moments, Fixed(np.append(direction, np.zeros(len(moments) - leading))))
