"""Price one row from its script."""

import dataclasses

import numpy as np
import scipy

from fastcas import _checks
from fastcas.contracts.script import Clock
from fastcas.estimation import loop
from fastcas.estimation.integrand import Integrand, KernelIntegrand
from fastcas.estimation.outcome import Outcome
from fastcas.estimation.result import ConvergenceWarning
from fastcas.kernels.frame import Frame
from fastcas.kernels.scripted import CONTROLS
from fastcas.kernels.sweep import WEIGHT
from fastcas.models.lognormals import Lognormals
from fastcas.paths import layouts, point_sets
from fastcas.paths.launcher import Grain, Sweep
from fastcas.pricing import grids
from fastcas.pricing.request import PRICE, AnyRequest
from fastcas.pricing.scripted import directions
from fastcas.pricing.scripted.assembly import assemble, written
from fastcas.pricing.scripted.differences import differences
from fastcas.pricing.scripted.timeline import EXACT, MAX_LINES, timeline
from fastcas.pricing.scripted.worlds import world_of
from fastcas.rotation import learning
from fastcas.rotation import subspace as rotations
from fastcas.rotation.moments import MAX_DENSE, PILOT, sweep_moments
from fastcas.rotation.subspace import Rotation
from fastcas.sums import methods
from fastcas.sums.problem import first_column

_BLUR = 0.3  # The share of a direction's deviation that smooths a payoff for its gradients.
_LEADING_IF_KINKED = 24
# Widths pay in up to so many variables, and twice the usual in up to the second figure.
_FEW_VARIABLES, _FEWEST_VARIABLES = 4, 3
_MOST_REFINEMENT = 256
_ELUSIVE = (
    "the prices' means come from paths too rare to draw, and the payoff grows with them: the error "
    "may be larger than stderr shows"
)


@dataclasses.dataclass
class Scripted:
    """A request of one row, with a grid and bumps `refinement` times as fine as their defaults."""

    request: AnyRequest
    refinement: int = 1

    def __post_init__(self) -> None:
        request = self.request
        self.dense = request.settings.method != "auto" or request.rotation is not None
        self.script = written(request, Clock())
        self.timeline = timeline(request, self.script, self.dense, self.refinement)
        self.world = world_of(request, self.script, self.timeline, self.dense)
        self.bridge = self.world.bridge()
        self.dim = len(self.bridge.slots)
        # The price alone, on the finest grid, which is what pilots run.
        self._plain = differences(
            dataclasses.replace(request, names=PRICE),
            self.script.needs,
            self.timeline._replace(rule=EXACT),
            smooth=True,
            refinement=1,
        )
        self.program = assemble(request, self.script, self.timeline, self._plain)
        self.own = directions.own_direction(self.world, self.program)
        self.smooth = request.settings.preintegrates and bool(self.own.any())
        self.is_constant = self._is_constant()

    def pilot(self, frame: Frame, direction: np.ndarray, own: bool = False) -> Sweep:
        """The sweep of the price alone."""
        return self.world.sweep(frame, self.program, self._plain, direction, own)

    def fit(self, constrained: bool, samples: int) -> Rotation:
        """The paper's rotation. A little more noise along a direction gives jumps a gradient."""
        sweep = self.pilot(layouts.dense(self.dim), _BLUR * self.own)
        moments = sweep_moments(
            sweep, slice(self.request.rungs), samples, self.request.settings.seed
        )
        return directions.rotation_of(self.world, moments, self.own * constrained)

    def _learned_frame(self) -> Frame:
        """A bridge, with its leading variables ordered by C of the conditional value."""
        if self.is_constant:
            return self.bridge
        settings, smooth = self.request.settings, directions.is_smooth(self.program)
        frame = learning.learn(
            self.bridge,
            lambda trial: self.pilot(trial, self.own, own=True),
            self.request.rungs,
            settings.paths,
            settings.seed,
            most=learning.LEADING if smooth else _LEADING_IF_KINKED,
            width=learning.WIDTH * (1 + (self.dim <= _FEWEST_VARIABLES)),
        )
        # Kinks in many variables set the error, and neither polynomials nor widths touch those.
        if smooth or frame.drifts.any():
            return frame
        if self.dim > _FEW_VARIABLES:
            frame = frame._replace(drifts=self.bridge.drifts, widths=self.bridge.widths)
        return frame._replace(monomials=layouts.NO_MONOMIALS)

    def _principal_components(self) -> np.ndarray:
        axes = self.world.principal_components()
        return np.asarray(scipy.linalg.block_diag(axes, np.eye(self.world.strays)))

    def frame_and_direction(self) -> tuple[Frame, np.ndarray]:
        """The frame of the method, and the direction that it pre-integrates."""
        request, settings = self.request, self.request.settings
        if not self.dense:
            return self._learned_frame(), self.own
        if request.rotation is None:
            method, fit = settings.method_that_runs(self.smooth), lambda cas: self.fit(cas, PILOT)
            matrix = methods.paper_matrix(method, None, fit, self._principal_components)
        else:
            rotations.check_rotation(request.rotation, self.dim, settings.method)
            matrix = request.rotation.matrix
        direction = 0 * self.own
        if self.smooth:
            direction = directions.checked(self.world, first_column(matrix, self.dim))
        return layouts.dense(self.dim, matrix, int(self.smooth)), direction

    def largest_payment(self) -> float:
        """About the most that a path pays."""
        script, largest = self.script, 0.0
        for operation in script.operations:
            if operation.paid_at is not None:
                value, size = operation.value, 1.0
                if value:
                    size = script.now(
                        value._replace(coefficients=abs(value.coefficients), constant=0)
                    )
                largest = max(largest, abs(operation.number) * size)
        return largest

    def _is_constant(self) -> bool:
        """Whether every path has the same conditional price."""
        if not self.world.is_random() or not self.program.lines.any():
            return True
        along_line = isinstance(self.request.models, Lognormals) and not self.dense
        return self.smooth and (
            self.dim == 1 or (along_line and directions.only_line(self.program) is not None)
        )

    def missed_forward(self) -> float:
        """The share of the last date's forwards that a pilot does not find."""
        sweep = self.pilot(self.bridge, self.own, own=True)
        points = point_sets.sobol(sweep.dim, self.request.settings.seed, point_sets.CONTROLS)
        return float(abs(1 - sweep.paths(points, 512)[0, self.request.rungs].mean()))

    def integrand(self, elusive: bool) -> Integrand:
        """The integrand of the request's outputs."""
        request, world, rungs = self.request, self.world, self.request.rungs
        frame, direction = self.frame_and_direction()
        smooths = directions.smooths(world, direction)
        changes = differences(request, self.script.needs, self.timeline, smooths, self.refinement)
        program = self.program
        if len(changes.bumps) > 1:
            program = assemble(request, self.script, self.timeline, changes)
        sweep = world.sweep(frame, program, changes, direction, own=not self.dense)
        if not (self.is_constant or (smooths and directions.is_smooth(self.program))):
            units = np.tile(changes.units, rungs)
            sweep.grain = Grain(np.array([self.largest_payment()]), request.per_rung, units=units)
        mix, controlled = scipy.sparse.csr_array(changes.mix), request.settings.method == "auto"
        # If every path is drawn towards a rare event, no weight or forward is a control.
        shifted = frame.drifts[0].any(axis=1).all()

        def combine(columns: np.ndarray) -> np.ndarray:
            values, controls, rest = np.split(
                columns[0], np.cumsum([mix.shape[1] * rungs, CONTROLS])
            )
            mixed = (mix @ values.reshape(mix.shape[1], -1)).reshape(
                -1, request.per_rung, rungs, rest.shape[1]
            )
            controls = (controls - rest[WEIGHT])[: CONTROLS * controlled]
            if shifted:
                rest[WEIGHT] = 1.0
            return np.concatenate(
                [mixed.swapaxes(1, 2).reshape(-1, rest.shape[1]), controls, rest]
            )[None]

        def finer(rows: np.ndarray) -> Integrand | None:
            most = (
                MAX_DENSE // 3 if self.dense else min(grids.MAX_STEPS, MAX_LINES // request.assets)
            )
            if self.timeline.rule.error and (
                request.rotation or 2 * self.timeline.counts.sum() > most
            ):
                return None
            if self.refinement >= _MOST_REFINEMENT:
                return None
            return Scripted(request, 2 * self.refinement).integrand(elusive)

        noise = [np.inf if useless else 1e-11 for useless in (elusive or shifted, shifted)]
        return KernelIntegrand(
            sweep,
            request.settings,
            request.settings.method_that_runs(self.smooth),
            rungs * request.per_rung,
            noise=tuple(noise * controlled),
            combine=combine,
            finer=finer,
        )


def estimate_scripted(request: AnyRequest) -> Outcome:
    """Estimate a request of one row."""
    scripted = Scripted(request)
    missed = 0.0 if scripted.is_constant else scripted.missed_forward()
    outcome = loop.run(scripted.integrand(elusive=missed > 0.1), request.settings, request.goal())
    if scripted.is_constant and not outcome.bias[:, 0].any():
        outcome.settle(outcome.stderr <= 1e-11 * np.abs(outcome.value), outcome.value)
    if missed > 0.25 and scripted.script.needs.unbounded:
        _checks.warn(_ELUSIVE, ConvergenceWarning)
        outcome.converged[:] = False
    return outcome
