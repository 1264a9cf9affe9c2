"""Price one chunk of a book. This is what runs on a worker."""

import dataclasses
import math
from typing import Any

import numpy as np

from fastcas import _checks, _version
from fastcas.book.planning import Group
from fastcas.book.trades import columns
from fastcas.book.trades.cells import Dated, within
from fastcas.contracts.option import Option
from fastcas.contracts.schedule import Ladder
from fastcas.estimation.loop import NOT_FINITE
from fastcas.estimation.settings import Settings
from fastcas.pricing import api, many
from fastcas.pricing.request import Request

# A row's result: its error's cause, or [price, stderr, bias, converged] followed by each Greek and
# its standard error. A Greek of several assets is a list.
Result = str | list[Any]


@dataclasses.dataclass(frozen=True)
class Job:
    """What is asked of every row."""

    greeks: tuple[str, ...]
    settings: Settings
    version: str = _version.__version__


def _future_fixings(fixings: Dated, past: Any) -> tuple[float, ...]:
    """Drop the dates that `past_fixings` stands for. It may or may not include today's."""
    known = np.size(past)
    before, today = sum(t < 0 for t in fixings.times), fixings.times.count(0.0)
    if before and known not in (before, before + today):
        raise ValueError(
            f"past_fixings must have a value for each of the {before} fixing dates before the "
            f"valuation date, got {known}"
        )
    return tuple(t for t in fixings.times if t > 0 or (t == 0 and not 0 < before < known))


def _take(arguments: dict[str, Any], kind: Any) -> dict[str, Any]:
    taken = {}
    for name, required in columns.parameters(kind).items():
        if name in arguments:
            taken[name] = arguments.pop(name)
        elif required:
            raise ValueError(f"{name} is empty, and {kind.__name__} needs it")
    return taken


def _problem(group: Group, job: Job) -> tuple[Request, api.Model]:
    arguments, (strike, _) = dict(group.arguments), next(iter(group.rows))
    if strike is not None or arguments.get("payoff") == "average_strike":
        arguments["strike"] = strike
    if type(arguments.get("fixings")) is Dated:
        arguments["fixings"] = _future_fixings(
            arguments["fixings"], arguments.get("past_fixings", ())
        )
    if type(arguments.get("fixings")) is tuple and "maturity" in arguments:
        arguments["fixings"] = within(arguments["fixings"], arguments["maturity"])
    if type(correlation := arguments.get("correlation")) is tuple:
        assets = np.size(arguments.get("spot", ()))
        if len(correlation) != assets * assets:
            rule = f"have 1 entry, or {assets * assets} for {assets} assets"
            raise _checks.refuse("correlation", rule, correlation)
        arguments["correlation"] = np.reshape(correlation, (assets, assets))
    name = arguments.pop("model", "black_scholes")
    kind = columns.models()[name]
    option, model = Option(**_take(arguments, Option)), kind(**_take(arguments, kind))
    steps, scheme = arguments.pop("steps", None), arguments.pop("scheme", None)
    settings = job.settings
    if own := {tol: arguments.pop(tol) for tol in ("abs_tol", "rel_tol") if tol in arguments}:
        checked: Any = {
            tol: _checks.number(tol, value, positive=True) for tol, value in own.items()
        }
        settings = dataclasses.replace(settings, **{"abs_tol": 0.0, "rel_tol": 0.0, **checked})
    for unused, value in arguments.items():
        if value != 0:  # Some systems fill unused cells with zeros.
            raise _checks.refuse(unused, f"be empty for model {name}", value)
    request = api.make_request(option, model, ("price", *job.greeks), settings, None, steps, scheme)
    strikes, puts = zip(*((strike or 0.0, float(put)) for strike, put in group.rows), strict=True)
    request.ladder = Ladder(option, strikes, puts)
    return request, model


def _results(answer: many.Answer, assets: int) -> list[Result]:
    """One result for each strike."""
    results: list[list[Any]] = [[] for _ in answer[0][0].ladder.strikes]
    for request, outcome, row in answer:
        values, errors = outcome.value[row].tolist(), outcome.stderr[row].tolist()
        if not math.isfinite(sum(values) + sum(errors)):
            return [NOT_FINITE] * len(results)
        at = 0
        for result in results:
            for name, size in zip(request.names, request.sizes(assets), strict=True):
                if name == "price":
                    result += [max(values[at], 0.0), errors[at]]
                    result += [outcome.bias.item(row, at), outcome.converged.item(row, at)]
                else:
                    result += [a[at] if size == 1 else a[at : at + size] for a in (values, errors)]
                at += size
    return list(results)


def price_chunk(groups: list[Group], job: Job) -> list[tuple[int, Result]]:
    """Return each row's index with its result."""
    if job.version != _version.__version__:
        raise RuntimeError(f"a worker has fastcas {_version.__version__}, not {job.version}")
    done: list[tuple[Group, list[Result] | Exception]] = []
    problems, owners = [], []
    for group in groups:
        try:
            problems.append(_problem(group, job))
            owners.append(group)
        except many.REFUSALS as error:
            done.append((group, error))
    for index, answer in many.solve(problems):
        spot = problems[index][1].spot
        assets = len(spot) if type(spot) is tuple else 1
        done.append(
            (owners[index], answer if isinstance(answer, Exception) else _results(answer, assets))
        )
    return [
        (row, str(results) if isinstance(results, Exception) else results[rung])
        for group, results in done
        for rung, rows in enumerate(group.rows.values())
        for row in rows
    ]
