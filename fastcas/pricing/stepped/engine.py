"""Price under stochastic volatility or jumps: by a transform if there is one, or on paths."""

import dataclasses
from typing import cast

import numpy as np

from fastcas.contracts import schedule
from fastcas.estimation.outcome import Outcome
from fastcas.estimation.settings import Goal
from fastcas.models import lognormals
from fastcas.models.stochastic import Diffusions
from fastcas.pricing.exact.engine import estimate_exact
from fastcas.pricing.request import Request, levels
from fastcas.pricing.stepped.scenarios import Marks
from fastcas.pricing.stepped.simulation import simulate
from fastcas.pricing.stepped.splitting import by_transform
from fastcas.sums import methods
from fastcas.sums.problem import balance


def splits(request: Request[Diffusions]) -> bool:
    """Whether a request goes to its model's transform. If not, it must be of one row."""
    return (
        request.models.has_transform
        and request.settings.method == request.scheme == "auto"
        and request.steps is None
        and request.rotation is None
    )


def _certain(request: Request[Diffusions], marks: Marks) -> np.ndarray:
    """Mask (rows, strikes) of where exercise is certain, or impossible. Only signs decide that."""
    options, held = request.contracts, schedule.basket_weights(request.contracts, 1)
    held = held * request.models.spots
    if dates := marks.dates:
        terms, fixed = dates.weights[:, 0], dates.known + (dates.today * held)[:, 0]
    else:  # On a grid, part of a continuous average is fixed today; in truth none of it is.
        dates = schedule.trapezoid(options, marks.times[:, -1:] * [0.5, 1.0])
        terms, fixed = dates.weights[:, 0], dates.known
    return balance(terms * held, levels(options, fixed, fixed)).one_sided


def estimate_stepped(request: Request[Diffusions]) -> Outcome:
    """Estimate a request whose rows have one shape."""
    marks = Marks.of(request)

    def known() -> np.ndarray:
        # Only the forwards matter then, and they are the same under every model.
        still = dataclasses.replace(request, models=lognormals.without_noise(request.models))  # type: ignore[arg-type]
        return estimate_exact(cast(Request[lognormals.Lognormals], still)).value

    def estimate(goal: Goal) -> Outcome:
        return by_transform(request, marks, goal) if splits(request) else simulate(request, goal)

    certain = _certain(request, marks)
    if len(request.names) > 1:
        certain = certain.repeat(len(request.names), axis=1)
    return methods.unless_certain(certain, known, estimate, request.settings, request.goal())
