"""Estimate many requests, running those of one shape as one batch."""

import collections
from collections.abc import Iterator, Sequence
from typing import Any

from fastcas.estimation.loop import Outcome
from fastcas.models.black_scholes import BlackScholes
from fastcas.pricing import api
from fastcas.pricing.exact import engine as gaussian
from fastcas.pricing.request import Request
from fastcas.sums.problem import ExponentialSums

# What refuses one contract and says nothing of the others.
REFUSALS = (ValueError, ArithmeticError)
_BATCH_DOUBLES = 2**21

# The passes that answer a request: each one's part of it, its outcome, and the row there.
Answer = list[tuple[Request, Outcome, int]]


def _shape(request: Request, sums: ExponentialSums) -> tuple[Any, ...]:
    entries = sums.wanted and sums.wanted.entries.tobytes()
    sizes = (sums.terms, sums.outputs, sums.market.factors.shape)
    return (*sizes, sums.levels.payout, entries, request.settings)


def _solve_together(
    members: list[tuple[int, Request, ExponentialSums]],
) -> Iterator[tuple[int, Answer]]:
    outcome = gaussian.solve_batch(members[0][1], ExponentialSums.stack([m[2] for m in members]))
    for row, (index, request, _) in enumerate(members):
        yield index, [(request, outcome, row)]


def solve(
    problems: Sequence[tuple[Request, api.Model]],
) -> Iterator[tuple[int, Answer | Exception]]:
    """Yield each problem's index with its answer, or with why it was refused, in any order."""
    batches = collections.defaultdict(list)
    for index, (request, model) in enumerate(problems):
        try:
            sums = gaussian.batchable(request, model) if isinstance(model, BlackScholes) else None
            if sums is None:
                yield index, [(*done, 0) for done in api.solve_greeks(request, model)]
                continue
        except REFUSALS as error:
            yield index, error
            continue
        shape = _shape(request, sums)
        batches[shape].append((index, request, sums))
        size = 16 * sums.terms + sums.market.factors.size + 256 * sums.outputs
        if len(batches[shape]) * size > _BATCH_DOUBLES:
            yield from _solve_together(batches.pop(shape))
    for members in batches.values():
        yield from _solve_together(members)
