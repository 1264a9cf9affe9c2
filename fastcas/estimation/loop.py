"""The estimator loop: replicates in, a value with an error out, refined until it is good enough."""

import dataclasses
import math
import os
import sys
import warnings
from typing import Any

import numpy as np

from fastcas import _checks
from fastcas.estimation.integrand import Integrand
from fastcas.estimation.result import ConvergenceWarning, Estimate, student
from fastcas.estimation.settings import DEFAULT_N, Settings
from fastcas.kernels.statistics import ROUNDING, summarise

CONFIDENCE = 0.99
# A sample of replicates can be tight by luck. Before stopping, the loop assumes that the last
# doubling of n cut the error by no more than this.
_BELIEVABLE_GAIN = 2.0
_VISIBLE = 3.0  # Standard errors by which a value must stand out, for its event to have been seen.
_MAX_GRID = 10_000
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


@dataclasses.dataclass
class Outcome:
    """Results for a batch. Arrays are (problems, outputs) unless marked."""

    replicates: np.ndarray  # (problems, replicates, outputs)
    value: np.ndarray
    stderr: np.ndarray
    bias: np.ndarray
    converged: np.ndarray
    n: np.ndarray  # (problems,)
    method: list[str]  # (problems,)

    @classmethod
    def known(cls, values: np.ndarray, settings: Settings, method: str = "exact") -> "Outcome":
        """The outcome of values that took no sampling."""
        shape, count = values.shape, len(values)
        replicates = values[:, None].repeat(settings.replicates, axis=1)
        stderr, bias, converged = np.zeros(shape), np.zeros(shape), np.ones(shape, bool)
        return cls(
            replicates, values, stderr, bias, converged, np.ones(count, int), [method] * count
        )

    @classmethod
    def join(cls, parts: "list[Outcome]", order: np.ndarray) -> "Outcome":
        """Set the parts' outputs side by side, and take them in the given order."""
        names = ("replicates", "value", "stderr", "bias", "converged")
        joined = {n: np.concatenate([getattr(p, n) for p in parts], -1)[..., order] for n in names}
        largest = max(parts, key=lambda part: (part.method[0].startswith("pre"), part.n[0]))
        return cls(**joined, n=largest.n, method=largest.method)

    def put(self, rows: np.ndarray, other: "Outcome", chosen: Any = slice(None)) -> None:
        """Overwrite `rows` with the `chosen` rows of another outcome."""
        for name in ("replicates", "value", "stderr", "bias", "converged", "n"):
            getattr(self, name)[rows] = getattr(other, name)[chosen]
        for row, source in zip(rows, np.arange(len(other.n))[chosen], strict=True):
            self.method[row] = other.method[source]

    def settle(self, mask: np.ndarray, values: np.ndarray) -> None:
        """Replace the outputs under `mask` with exact `values`."""
        np.copyto(self.replicates, values[:, None], where=mask[:, None])
        np.copyto(self.value, values, where=mask)
        self.stderr[mask], self.bias[mask], self.converged[mask] = 0.0, 0.0, True

    def clip(self, most: Any) -> None:
        """Keep the values between 0 and `most`, which noise in a control can take them past."""
        np.minimum(np.maximum(self.value, 0.0), most, out=self.value)

    def transform(self, rate: np.ndarray, offset: np.ndarray) -> None:
        """Replace each output x with `rate * x + offset`."""
        self.replicates = self.replicates * rate[:, None] + offset[:, None]
        self.value = self.value * rate + offset
        self.stderr, self.bias = self.stderr * np.abs(rate), self.bias * np.abs(rate)

    def estimate(self, settings: Settings, outputs: Any, row: int = 0) -> Estimate:
        """The `Estimate` of one problem's `outputs`: an index, or an array of them."""
        value, stderr, bias = self.value[row], self.stderr[row], self.bias[row]
        value, stderr, bias, met = (
            value[outputs],
            stderr[outputs],
            bias[outputs],
            self.converged[row][outputs],
        )
        if value.ndim:
            finite, converged = np.isfinite(value + stderr + bias).all(), bool(met.all())
        else:
            value, stderr, bias, converged = float(value), float(stderr), float(bias), bool(met)
            finite = math.isfinite(value + stderr + bias)
        if not finite:
            raise ArithmeticError(NOT_FINITE)
        if not converged:
            _warn_of_miss(settings, int(self.n[row]), stderr, bias)
        replicates = self.replicates[row][:, outputs]
        return Estimate(
            value, stderr, bias, replicates, int(self.n[row]), settings.seed, self.method[row],
            converged,
        )  # fmt: skip


NOT_FINITE = (
    "the integrand overflowed or was not a number on some path: "
    "the parameters are too extreme, or the time steps too long for them"
)


def check_grid(name: str, values: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return a number or an array as a flat array, and the outputs that restore its shape."""
    grid = _checks.array(name, values, range(4))
    _checks.integer(f"the number of values of {name}", grid.size, 1, _MAX_GRID)
    return grid.ravel(), np.arange(grid.size).reshape(grid.shape)


def warn(message: str, category: type[Warning]) -> None:
    """Issue a warning that points at the first caller outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _warn_of_miss(settings: Settings, n: int, stderr: np.ndarray, bias: np.ndarray) -> None:
    half_width = student(settings.replicates, CONFIDENCE) * np.max(stderr)
    asked = [
        f"{name}={tol:g}" for name in ("abs_tol", "rel_tol") if (tol := getattr(settings, name))
    ]
    warn(
        f"the tolerance ({' or '.join(asked)}) was not met at n={n} (max_n={settings.max_n}): the "
        f"99% half-width is {half_width:.2g} and the time-step bias {np.max(bias):.2g}",
        ConvergenceWarning,
    )


def _measure(
    integrand: Integrand, rows: np.ndarray, sums: np.ndarray, count: int, n: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The replicates of sums over `count` points, their means and their standard errors."""
    replicates = np.ascontiguousarray(integrand.finish(rows, sums / count, n))
    summary = np.empty((2, len(rows), replicates.shape[2]))
    summarise(replicates, summary)
    if grain := integrand.grain:
        # Replicates that all agree, or that cannot tell the value from nothing or from
        # certainty, have not seen the other side of the level. That is no proof that it is out
        # of reach, so the error is at least what one path there would have added.
        mean, error = summary[..., : integrand.outputs]
        sizes = grain.sizes[rows, None]
        margin = np.minimum(np.abs(mean), np.abs(mean - sizes))
        blind = (error <= 2 * ROUNDING * np.abs(mean)) | (margin <= _VISIBLE * error)
        blind = blind.reshape(len(rows), -1, grain.together).all(axis=2).repeat(grain.together, 1)
        np.maximum(error, np.where(blind, sizes, grain.jump) / (count * sums.shape[1]), out=error)
    return replicates, summary[0], summary[1]


@np.errstate(invalid="ignore", over="ignore")
def run(integrand: Integrand, settings: Settings, judged: np.ndarray | None = None) -> Outcome:
    """Estimate every problem of a batch, each with as many points as its tolerance needs.

    Tolerances apply to the outputs under the mask `judged` (problems, outputs), or to all.
    """
    outputs, adaptive = integrand.outputs, settings.adaptive
    n = max(settings.n or integrand.first_n, 32) if adaptive else settings.n or DEFAULT_N
    n, rows = min(n, settings.max_n), np.arange(integrand.problems)
    halves = integrand.sums(rows, 0, n)
    earlier, total = halves[..., 0], halves[..., 0] + halves[..., 1]
    outcome = None
    while True:
        replicates, mean, error = _measure(integrand, rows, total, n, n)
        value, stderr, gridded = mean[:, :outputs], error[:, :outputs], mean.shape[1] > outputs
        bias = np.abs(mean[:, outputs:]) if gridded else np.zeros(value.shape)
        converged = np.ones(value.shape, bool)
        if adaptive:
            before = _measure(integrand, rows, earlier, max(n // 2, 1), n)[2][:, :outputs]
            guarded = np.maximum(stderr, before / _BELIEVABLE_GAIN)
            half_width = student(settings.replicates, CONFIDENCE) * guarded
            # The estimate of the bias is noisy too, and may be small by luck.
            margin = half_width + bias + error[:, outputs:] if gridded else half_width
            allowed = settings.tolerance(value)
            # Written so that a NaN stops the loop, and is refused when it is read.
            converged = ~(margin > allowed)
            if judged is not None:
                converged |= ~judged[rows]
        sizes, names = np.array([n] * len(rows)), [integrand.method] * len(rows)
        latest = Outcome(replicates[..., :outputs], value, stderr, bias, converged, sizes, names)
        if outcome is None:
            outcome = latest
        else:
            outcome.put(rows, latest)
        if not adaptive or converged.all():
            return outcome
        # A finer grid starts afresh, so it is asked for once the bias stands out of its noise.
        if gridded and (~converged & (bias - 2 * error[:, outputs:] > 0.5 * allowed)).any():
            if finer := integrand.finer():
                return run(finer, settings, judged)
            if (converged | (half_width < 0.25 * bias)).all():
                return outcome
        if n >= settings.max_n:
            return outcome
        going = ~converged.all(axis=1)
        rows, earlier = rows[going], total[going]
        halves = integrand.sums(rows, n, 2 * n)
        total = earlier + halves[..., 0] + halves[..., 1]
        n *= 2
