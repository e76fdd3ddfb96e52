"""What a search has learned and a finer level keeps: its active modes, its cloud and its model."""

import copy
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from torchcbo.driver.stages.stage import Context
from torchcbo.host import Array, as_array
from torchcbo.objectives.accuracy import Accuracy
from torchcbo.optim.adaptive.detectors.control import Control
from torchcbo.optim.adaptive.drift.frame import Frame
from torchcbo.optim.adaptive.drift.gate import Gate
from torchcbo.optim.adaptive.drift.gauss_newton import GaussNewton
from torchcbo.optim.adaptive.drift.model import Model, Outcome
from torchcbo.optim.adaptive.drift.phase import Drift
from torchcbo.optim.adaptive.drift.quasi_newton import QuasiNewton
from torchcbo.optim.adaptive.gibbs import Gibbs
from torchcbo.optim.adaptive.growth import Growth
from torchcbo.optim.adaptive.linear import inverse_root
from torchcbo.optim.adaptive.scheme import AdaptiveScheme
from torchcbo.optim.handle import Run
from torchcbo.optim.scheme import Setup
from torchcbo.schema import Reader, dump

# With no `tol`, a later run has found something new if it is this share of the gain lower.
_NEW = 1e-6


@dataclass
class Lesson:
    """The `scheme` of the run that found the best basin, its `last_drift`, its `lowest` energy,
    and its best (M,) `points` for each number of active modes.

    The polls and runs that check a minimum come later, but know less of it. And for a gain of mere
    rounding they may go far in a mode that the coarse model can't see.
    """

    scheme: AdaptiveScheme
    last_drift: Drift | None = None
    lowest: float = math.inf
    points: dict[int, Array] = field(default_factory=dict)

    @staticmethod
    def of(context: Context, saved: Any) -> "Lesson":
        """That of a search which is about to begin or go on, from what `as_data` gave, if any."""
        lesson, swarm = Lesson(_scheme(context.run)), context.run.opt.swarm
        if saved is not None:
            sizes, revisable = {"M": swarm.shape[1]}, saved["revisable"]
            reader = Reader(sizes, swarm.dtype, swarm.device, revisable=revisable)
            if saved["scheme"] is not None:
                lesson.scheme = reader.read(AdaptiveScheme, saved["scheme"], "lesson")
            if saved["drift"] is not None:
                reader = replace(reader, sizes={"M": swarm.shape[1]})
                lesson.last_drift = reader.read(Drift, saved["drift"], "lesson")
            lesson.lowest = saved["lowest"]
            lesson.points = {modes: point.numpy() for modes, point in saved["points"].items()}
        lesson.watch(context)
        return lesson

    def as_data(self, run: Run) -> dict[str, Any]:
        """What the state of the `run` under way doesn't hold."""
        revisable: dict[str, Any] = {}
        scheme, drift = self.scheme, self.last_drift
        return {
            "scheme": None if scheme is run.scheme else dump(scheme, revisable),
            "drift": None if drift in (None, _scheme(run).phase) else dump(drift, revisable),
            "lowest": self.lowest,
            "points": {modes: torch.from_numpy(point) for modes, point in self.points.items()},
            "revisable": revisable,
        }

    def watch(self, context: Context) -> None:
        """Call this after each step."""
        scheme, lowest = _scheme(context.run), context.state.course.lowest
        if scheme is not self.scheme:
            if lowest == math.inf or not lowest < self.lowest - _margin(context):
                return
            self.scheme, self.last_drift, self.points = scheme, None, {}
        if lowest < self.lowest:
            self.lowest, tally = lowest, context.run.tally
            # If a poll has found a lower point than this run's, that one stands in.
            self.points[scheme.active_modes] = as_array(tally.best)
        if isinstance(scheme.phase, Drift):
            self.last_drift = scheme.phase

    def answer(self, context: Context) -> Array | None:
        """Its last point, unless the search has ended with a better one."""
        if not self.points or context.state.is_random(context.run):
            return None
        as_low = self.lowest <= context.run.tally.best_energy + _margin(context)
        return self.points[max(self.points)] if as_low else None

    def with_fewer_modes(self, share: float) -> Array | None:
        """The best point while at most this `share` of the last active modes were open."""
        fewer = [modes for modes in self.points if modes <= share * max(self.points)]
        return self.points[max(fewer)] if fewer else None

    def multipliers(self) -> Array:
        """Of the constraints, as far as the run knew them."""
        if self.drift is not None and isinstance(self.drift.model, GaussNewton):
            return self.drift.model.linear.multipliers
        return np.empty(0) if self.scheme.merit is None else self.scheme.merit.multipliers

    @property
    def drift(self) -> Drift | None:
        """The last drift, if its model held to the end."""
        drift = self.last_drift
        if drift is None or drift.model.outcome not in (Outcome.GOING, Outcome.SOLVED):
            return None
        return drift if drift.frame.size >= self.scheme.known.cloud.size else None

    def frame_at(self, point: Array, eps: float) -> Frame:
        """The drift's frame, moved to the (M,) `point` of another objective of precision `eps`."""
        assert self.drift is not None
        frame = copy.deepcopy(self.drift.frame)
        frame.centre, frame.dormant_gain = point.copy(), math.inf
        frame.here = frame.scouts = frame.noise_table = None
        frame.accuracy = Accuracy(eps=eps)
        return frame

    def conjugate_axes(self, frame: Frame) -> Array:
        """(A, n) columns, or (A,) deviations, along each of which its model rises by 1/2.

        They span the moves that keep the equalities. Across those the Lagrangian need not rise.
        """
        from scipy.linalg import null_space

        model = self.drift and self.drift.model
        if isinstance(model, GaussNewton):
            axes, columns = inverse_root(model.linear.hessian), model.linear.columns
            normals = columns.split(model.linear.jacobian)[2][:, : columns.zero]
            return axes @ null_space(normals.T @ axes) if columns.zero else axes
        assert isinstance(model, QuasiNewton)
        return model.quadratic.swarm_shape(frame, 1 / math.sqrt(model.quadratic.unit))

    def teach(self, run: Run, point: Array, eps: float, gain: float) -> None:
        """Have a new `run` go on from the (M,) `point`, with a guess of the `gain` that is left."""
        scheme = copy.deepcopy(replace(self.scheme, phase=Gibbs()))

        def prepare(setup: Setup) -> None:
            known = scheme.known
            known.control, known.growth = Control(), Growth()
            known.may_skip_probe, known.solved, known.drift_pause = False, False, 0
            scheme.consensus = torch.from_numpy(point).to(scheme.swarm, copy=True)
            if self.drift is not None:
                frame = self.frame_at(point, eps)
                scheme.phase = Drift.of(frame, _renewed(self.drift.model, frame, gain))
                return
            active = known.cloud.modes_and_prior()[0]
            if self.last_drift is not None and self.last_drift.frame.size > len(active):
                active = self.last_drift.frame.active
            centre = known.unfold(scheme.consensus, setup)
            known.cloud.land(centre, active, None, known.rng(setup, 2))

        run.adopt(scheme, prepare)


def _renewed(model: Model, frame: Frame, gain: float) -> Model:
    """With the same curvatures, and a round of differences ahead."""
    if isinstance(model, GaussNewton):
        linear = copy.deepcopy(model.linear)
        # Its second differences are another objective's, and so as good as from far away.
        linear.moved, linear.travel = np.zeros(frame.size), math.inf if linear.curved else 0.0
        return GaussNewton.on(frame, linear, model.steps.width)
    assert isinstance(model, QuasiNewton)
    quadratic = copy.deepcopy(model.quadratic)
    quadratic.moved = np.zeros(frame.size)
    quadratic.pace = max(quadratic.pace, math.sqrt(2 * gain / quadratic.unit))
    return QuasiNewton.on(frame, quadratic, Gate.PROBED)


def _margin(context: Context) -> float:
    return (context.limits.tol or _NEW) * context.state.gained()


def _scheme(run: Run) -> AdaptiveScheme:
    assert isinstance(run.scheme, AdaptiveScheme)
    return run.scheme
