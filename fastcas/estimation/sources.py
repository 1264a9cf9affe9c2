"""The points of the main estimate: scrambled Sobol', a user's generator, or plain chance."""

from collections.abc import Callable

import numpy as np
import scipy

from fastcas.estimation.generators import Sampler
from fastcas.estimation.settings import DEFAULT_N, Settings
from fastcas.kernels.points import Points
from fastcas.paths.point_sets import MAIN, Source, given, laid_out, sobol
from fastcas.simd.lanes import WIDTH

_MOST_HELD = 2**27  # Coordinates of a sampler that must give all its points at once: 1 GiB.


def _uniforms(sampler: Sampler, dim: int, settings: Settings) -> Callable[[int, int], np.ndarray]:
    """A function from a range of indices to those points of a user's generator."""
    generators = sampler.spawn(dim, settings.seed, settings.replicates)
    if sampler.extensible:
        return lambda start, stop: sampler.draw(generators, start, stop)
    # Its points depend on how many there are, and the kernels ask for a piece at a time.
    n = min(settings.n or DEFAULT_N, settings.max_n)
    if (size := settings.replicates * n * dim) > _MOST_HELD:
        raise ValueError(
            f"sampler {sampler.name} gives all its points at once, and replicates x n x variables "
            f"is {size:,}; the limit is {_MOST_HELD:,}"
        )
    whole = sampler.draw(generators, 0, n)

    def piece(start: int, stop: int) -> np.ndarray:
        if stop > n:
            raise ValueError(f"sampler {sampler.name} cannot add points to its first {n:,}")
        return whole[:, start:stop]

    return piece


def source(dim: int, settings: Settings, skip: int = 0) -> Source:
    """The points of the main estimate, without their first `skip` coordinates."""
    replicates = settings.replicates
    if settings.method == "mc":

        def independent(start: int, stop: int) -> tuple[Points, int]:
            rng = np.random.default_rng([settings.seed, start])
            nodes = rng.standard_normal((replicates, -(-(stop - start) // WIDTH), dim + 1, WIDTH))
            nodes[:, :, dim] = 1.0
            return laid_out(nodes), 0

        return independent
    if settings.sampler is None:
        points = sobol(dim + skip, settings.seed, MAIN)
        if skip:
            points = points._replace(columns=points.columns[skip:])
        return lambda start, stop: (points, start // WIDTH)
    uniforms = _uniforms(settings.sampler, max(dim + skip, 1), settings)

    def from_generators(start: int, stop: int) -> tuple[Points, int]:
        wanted = uniforms(start, stop)[:replicates, :, skip : skip + dim]
        inside = np.clip(wanted, 2.0**-53, 1 - 2.0**-53)
        return given(scipy.special.ndtri(inside)), 0

    return from_generators
