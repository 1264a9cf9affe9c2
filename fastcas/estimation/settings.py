"""The settings that every estimating call takes."""

import dataclasses
import secrets
from typing import Any

import numpy as np

from fastcas import _checks
from fastcas.estimation import generators

PAPER_METHODS = ("mc", "rqmc-std", "rqmc-pca", "rqmc-as", "preint-std", "preint-pca", "preint-cas")
METHODS = ("auto", *PAPER_METHODS)
DEFAULT_N = 1024
MAX_N = 2**30
MAX_REPLICATES = 4096
_DEFAULT_MAX_N = 2**20


@dataclasses.dataclass(frozen=True)
class Settings:
    """Checked settings; `read` makes them. A tolerance that was not given is 0."""

    n: int | None = None
    replicates: int = 16
    abs_tol: float = 0.0
    rel_tol: float = 0.0
    max_n: int = _DEFAULT_MAX_N
    seed: int = 0
    method: str = "auto"
    sampler: generators.Sampler | None = None

    def __post_init__(self) -> None:
        # Not in `read`, since a row of a book can bring a tolerance of its own.
        if self.sampler is not None and self.adaptive and not self.sampler.extensible:
            raise ValueError(
                f"sampler {self.sampler.name} cannot add points to those it has given, so it "
                "cannot refine to abs_tol or rel_tol: give n and no tolerance, or use a sampler "
                "that can, such as qmcpy.Lattice(1)"
            )

    @property
    def adaptive(self) -> bool:
        """Whether a tolerance decides when to stop."""
        return bool(self.abs_tol or self.rel_tol)

    @property
    def preintegrates(self) -> bool:
        """Whether the method integrates one variable in closed form."""
        return self.method == "auto" or self.method.startswith("preint")

    def for_density(self) -> "Settings":
        """Return the settings, if their method can estimate a density."""
        if not self.preintegrates:
            raise _checks.refuse("method", "be 'auto' or a 'preint' one for a density", self.method)
        return self

    def tolerance(self, values: np.ndarray) -> np.ndarray:
        """The error allowed in `values`: meeting either tolerance is enough."""
        return np.maximum(self.rel_tol * np.abs(values), self.abs_tol)


NAMES = tuple(field.name for field in dataclasses.fields(Settings))


def read(given: dict[str, Any]) -> Settings:
    """Check the keyword arguments of an estimating call. `None` means the default."""
    values: dict[str, Any] = {}
    for name, value in given.items():
        if name not in NAMES:
            raise TypeError(f"unknown setting {name}={value!r}; settings are {', '.join(NAMES)}")
        if name == "seed":
            values[name] = (
                secrets.randbits(63) if value is None else _checks.integer(name, value, 0)
            )
        elif value is None:
            continue
        elif name in ("n", "max_n"):
            values[name] = _checks.power_of_two(name, value, MAX_N)
        elif name == "replicates":
            values[name] = _checks.integer(name, value, 2, MAX_REPLICATES)
        elif name == "method":
            values[name] = _checks.choice(name, value, METHODS)
        elif name == "sampler":
            values[name] = generators.check(value)
        else:
            values[name] = _checks.number(name, value, positive=True)
    if "n" in values and values["n"] > values.setdefault("max_n", max(values["n"], _DEFAULT_MAX_N)):
        raise _checks.refuse("n", f"be at most max_n = {values['max_n']}", values["n"])
    if "sampler" in values and values.get("method") == "mc":
        raise ValueError("sampler cannot be used with method='mc', which draws independent points")
    if "sampler" in values:
        most = values["sampler"].most_points
        if values.get("n", 1) > most:
            raise _checks.refuse("n", f"be at most {most:,}, the sampler's limit", values["n"])
        values["max_n"] = min(values.get("max_n", _DEFAULT_MAX_N), most)
    return Settings(**values)
