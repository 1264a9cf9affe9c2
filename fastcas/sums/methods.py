"""Estimate sums of exponentials by the method that the settings name."""

from collections.abc import Callable

import numpy as np

from fastcas.estimation import loop
from fastcas.estimation.integrand import Integrand, KernelIntegrand
from fastcas.estimation.loop import Outcome
from fastcas.estimation.settings import Settings
from fastcas.rotation.subspace import Rotation, check_rotation
from fastcas.sums import automatic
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
    sums: ExponentialSums, settings: Settings, rotation: Rotation | None, fit: Fit
) -> Integrand:
    """The integrand of a batch or, under the paper's methods, of one problem."""
    check(sums, settings, rotation)
    if settings.method == "auto":
        return automatic.integrand(sums, settings, rotation)
    matrix = paper_matrix(settings.method, rotation, fit, sums.principal_components)
    sweep = sums.rotated(matrix, settings.preintegrates)
    return KernelIntegrand(sweep, settings, settings.method, sums.outputs)


def unless_certain(
    certain: np.ndarray,
    known: Callable[[], np.ndarray],
    estimate: Callable[[np.ndarray | None], Outcome],
    settings: Settings,
    judged: np.ndarray | None,
) -> Outcome:
    """Take the outputs under the mask `certain` from `known`, and the rest from `estimate`."""
    if not np.count_nonzero(certain):
        return estimate(judged)
    if certain.all():
        return Outcome.known(known(), settings)
    outcome = estimate(~certain if judged is None else judged & ~certain)
    outcome.settle(certain, known())
    for row in np.flatnonzero(certain.all(axis=1)):
        outcome.method[row] = "exact"
    return outcome


def solve(
    sums: ExponentialSums,
    settings: Settings,
    rotation: Rotation | None,
    fit: Fit,
    judged: np.ndarray | None = None,
) -> Outcome:
    """Estimate a batch or, under the paper's methods, one problem."""

    def estimate(judged: np.ndarray | None) -> Outcome:
        if settings.method != "auto":
            return loop.run(integrand(sums, settings, rotation, fit), settings, judged)
        check(sums, settings, rotation)
        return automatic.solve(sums, settings, judged, rotation)

    return unless_certain(sums.certain(), sums.at_forwards, estimate, settings, judged)
