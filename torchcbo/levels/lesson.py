"""What a search has learned and a finer level keeps: its active modes, its cloud and its model."""

import copy
import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from torchcbo.driver.stages.stage import Context
from torchcbo.host import Array, as_array
from torchcbo.optim.adaptive.detectors.control import Control
from torchcbo.optim.adaptive.drift import Drift
from torchcbo.optim.adaptive.gibbs import Gibbs
from torchcbo.optim.adaptive.growth import Growth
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

    def teach(self, run: Run, point: Array, eps: float, gain: float) -> None:
        """Have a new `run` go on from the (M,) `point`, with a guess of the `gain` that is left."""
        scheme = copy.deepcopy(replace(self.scheme, phase=Gibbs()))

        def prepare(setup: Setup) -> None:
            known = scheme.known
            known.control, known.growth = Control(), Growth()
            known.may_skip_probe, known.solved, known.drift_pause = False, False, 0
            scheme.consensus = torch.from_numpy(point).to(scheme.swarm, copy=True)
            active = known.cloud.modes_and_prior()[0]
            if self.last_drift is not None and len(self.last_drift.run.state.active) > len(active):
                active = self.last_drift.run.state.active
            centre = known.unfold(scheme.consensus, setup)
            known.cloud.land(centre, active, None, known.rng(setup, 2))
            scheme.phase = Drift.at(scheme.consensus, known, None, setup)

        run.adopt(scheme, prepare)


def _margin(context: Context) -> float:
    return (context.limits.tol or _NEW) * context.state.gained()


def _scheme(run: Run) -> AdaptiveScheme:
    assert isinstance(run.scheme, AdaptiveScheme)
    return run.scheme
