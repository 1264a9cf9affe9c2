"""Estimate sums of exponentials by the method that the settings name."""

from collections.abc import Callable

import numpy as np

from fastcas.estimation import loop
from fastcas.estimation.integrand import Integrand, KernelIntegrand
from fastcas.estimation.outcome import Outcome
from fastcas.estimation.settings import Goal, Settings
from fastcas.rotation.subspace import Rotation, check_rotation
from fastcas.sums import automatic
from fastcas.sums.plan import Plan
from fastcas.sums.problem import ExponentialSums

# fit(constrained) -> the rotation for "preint-cas" or, if not constrained, for "rqmc-as".
Fit = Callable[[bool], Rotation]


def paper_matrix(
    method: str, rotation: Rotation | None, fit: Fit, principal: Callable[[], np.ndarray | None]
) -> np.ndarray | None:
    """The rotation matrix of one of the paper's methods; None for the standard construction."""
    if method in ("rqmc-as", "preint-cas"):
        return (rotation or fit(method == "preint-cas")).matrix
    return principal() if method.endswith("pca") else None


def check(sums: ExponentialSums, settings: Settings, rotation: Rotation | None) -> None:
    """Refuse a given rotation that does not suit the problem or the method."""
    if rotation is not None:
        check_rotation(rotation, sums.increments, settings.method)
        if settings.preintegrates:
            sums.check_direction(rotation)


def integrand(
    sums: ExponentialSums, settings: Settings, goal: Goal, rotation: Rotation | None, fit: Fit
) -> Integrand:
    """The integrand of a batch or, under the paper's methods, of one problem."""
    check(sums, settings, rotation)
    if settings.method == "auto":
        return Plan(sums, goal, rotation).integrand(settings)
    matrix = paper_matrix(settings.method, rotation, fit, sums.principal_components)
    sweep = sums.rotated(matrix, settings.preintegrates)
    return KernelIntegrand(sweep, settings, settings.method, sums.outputs)


def unless_certain(
    certain: np.ndarray,
    known: Callable[[], np.ndarray],
    estimate: Callable[[Goal], Outcome],
    settings: Settings,
    goal: Goal,
) -> Outcome:
    """Take the outputs under the mask `certain` from `known`, and the rest from `estimate`."""
    if not np.count_nonzero(certain):
        return estimate(goal)
    if certain.all():
        return Outcome.known(known(), settings)
    outcome = estimate(goal.waiving(certain))
    outcome.settle(certain, known())
    return outcome


def estimate_sums(
    sums: ExponentialSums, settings: Settings, goal: Goal, rotation: Rotation | None, fit: Fit
) -> Outcome:
    """Estimate a batch or, under the paper's methods, one problem."""

    def estimate(goal: Goal) -> Outcome:
        if settings.method != "auto":
            return loop.run(integrand(sums, settings, goal, rotation, fit), settings, goal)
        check(sums, settings, rotation)
        return automatic.estimate(sums, settings, goal, rotation)

    return unless_certain(sums.certain(), sums.at_forwards, estimate, settings, goal)
