"""Where points come from: QMCPy's scrambled Sobol' matrices, another generator, or plain chance."""

import copy
import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special

from fastcas import _checks
from fastcas.kernels.lanes import WIDTH
from fastcas.kernels.points import Points
from fastcas.qmc import scramblings
from fastcas.qmc.scramblings import MAX_DIMENSION
from fastcas.qmc.settings import Settings

# Independent streams under one seed. What is fitted never sees the points that it is used on.
MAIN, CONTROLS, ROTATION = range(3)

_NO_NODES = np.empty((0, 0, 0, WIDTH))
_NO_NET = (np.empty((0, 0, 0)), 0)

# source(start, stop) -> points that hold those indices of every replicate, and the first block.
Source = Callable[[int, int], tuple[Points, int]]


def check_dimension(dim: int) -> None:
    """Refuse a problem with more variables than there are Sobol' coordinates."""
    if dim > MAX_DIMENSION:
        raise ValueError(f"the problem has {dim:,} variables; the limit is {MAX_DIMENSION:,}")


def sobol(dim: int, seed: int, stream: int) -> Points:
    """Any number of independent replicates of scrambled Sobol' points."""
    check_dimension(dim)
    digest = hashlib.blake2b(b"%x %d" % (seed, stream), digest_size=8).digest()
    return Points(scramblings.matrices(dim), int.from_bytes(digest, signed=True), _NO_NODES)


def given(normals: np.ndarray, weights: np.ndarray | float = 1.0) -> Points:
    """Lay `normals` (replicates, n, dim) out for the kernels, padded with weightless points."""
    replicates, count, dim = normals.shape
    blocks = -(-count // WIDTH)
    nodes = np.zeros((replicates, blocks * WIDTH, dim + 1))
    nodes[:, :count, :dim], nodes[:, :count, dim] = normals, weights
    lanes = nodes.reshape(replicates, blocks, WIDTH, dim + 1).swapaxes(2, 3)
    return Points(*_NO_NET, np.ascontiguousarray(lanes))


def _spawn(sampler: Any, dim: int, settings: Settings) -> list[Any]:
    """Fresh randomisations of a user's generator, in the problem's dimension."""
    import qmcpy

    if isinstance(sampler, type) and issubclass(sampler, qmcpy.DiscreteDistribution):
        sampler = sampler(1, seed=0)
    description = "a QMCPy generator, such as qmcpy.Lattice(1)"
    _checks.instance("sampler", sampler, qmcpy.DiscreteDistribution, description)
    randomize = getattr(sampler, "randomize", "TRUE")
    if randomize in ("FALSE", "LMS"):
        raise _checks.refuse("sampler.randomize", "include a random shift", randomize)
    if dim > sampler.d_limit:
        raise ValueError(f"sampler has at most {sampler.d_limit} dimensions, and {dim} are needed")
    sampler = copy.copy(sampler)
    if hasattr(sampler, "order"):
        sampler.order = "GRAY"  # The same points, in the one order that allows any range.
    # The public `spawn` advances a counter in the sampler, so a second call would differ.
    seeds = np.random.SeedSequence(sampler.entropy, spawn_key=(*sampler.spawn_key, settings.seed))
    count = -(-settings.replicates // sampler.replications)
    return [sampler._spawn(seed, max(dim, 1)) for seed in seeds.spawn(count)]


def source(dim: int, settings: Settings, skip: int = 0) -> Source:
    """The points of the main estimate, without their first `skip` coordinates."""
    replicates = settings.replicates
    if settings.method == "mc":

        def independent(start: int, stop: int) -> tuple[Points, int]:
            rng = np.random.default_rng([settings.seed, start])
            nodes = rng.standard_normal((replicates, -(-(stop - start) // WIDTH), dim + 1, WIDTH))
            nodes[:, :, dim] = 1.0
            return Points(*_NO_NET, nodes), 0

        return independent
    if settings.sampler is None:
        points = sobol(dim + skip, settings.seed, MAIN)
        if skip:
            points = points._replace(columns=points.columns[skip:])
        return lambda start, stop: (points, start // WIDTH)
    generators = _spawn(settings.sampler, dim + skip, settings)

    def from_generators(start: int, stop: int) -> tuple[Points, int]:
        parts = [g.gen_samples(n_min=start, n_max=stop, warn=False) for g in generators]
        uniforms = np.concatenate([part.reshape(-1, *part.shape[-2:]) for part in parts])
        inside = np.clip(uniforms[:replicates, :, skip : skip + dim], 2.0**-53, 1 - 2.0**-53)
        return given(scipy.special.ndtri(inside)), 0

    return from_generators
