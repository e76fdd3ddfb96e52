"""The drift as a phase: it serves a model's batches swarm by swarm, and repeats what failed."""

import math

import numpy as np
import torch
from torch import Tensor

from torchcbo.host import Array, Mask, Modes
from torchcbo.objectives.evaluation import Evaluation
from torchcbo.optim.adaptive.drift.frame import Frame
from torchcbo.optim.adaptive.drift.model import Model, Outcome
from torchcbo.optim.adaptive.knowledge import Knowledge
from torchcbo.optim.adaptive.linear import geometric_mean
from torchcbo.optim.adaptive.phase import Phase
from torchcbo.optim.adaptive.rows import Rows, rows_of
from torchcbo.optim.scheme import Setup
from torchcbo.schema import saved, stored

# Points are made on the host in blocks of this many numbers, so that no copy of a swarm is needed.
_BLOCK = 2**18
# A centre that fails so often in a row does so by no chance.
_CENTRE_TRIES = 3
# A batch of more swarms than this has a preview every so many, so that the run doesn't stand still.
_PREVIEW_EVERY = 4


@stored("drift")
class Drift(Phase):
    """Each swarm is the centre, then the next rows of the batch, repeated to fill it.

    Attributes:
        table: the batch's outputs so far; NaN in the rows still to come, and +inf in failed ones.
        repeated: the rows that have had their second try.
        centre_tries: swarms in a row in which the centre failed.
        steps: taken in this phase.
        preview: in a long batch, a point that now and then takes the centre's row: a `share` of
            the step that the rows so far suggest.
        lead: the best of those, which is the consensus until the centre does better.
    """

    frame: Frame = saved("frame")
    model: Model = saved("model")
    table: Array = saved("table", "r T")
    repeated: Mask = saved("repeated", "r")
    centre_tries: int = saved("centre_tries", default=0)
    steps: int = saved("steps", default=0)
    preview: Array | None = saved("preview", "M", finite=True, default=None)
    share: float = saved("share", default=1.0)
    lead: Array | None = saved("lead", "M", finite=True, default=None)
    lead_energy: float = saved("lead_energy", default=math.inf)

    @staticmethod
    def of(frame: Frame, model: Model) -> "Drift":
        drift = Drift(frame=frame, model=model, table=np.empty(0), repeated=np.empty(0, bool))
        drift._clear_table()
        return drift

    @property
    def done(self) -> bool:
        return self.model.outcome is not Outcome.GOING

    def active_modes(self, known: Knowledge) -> int:
        return self.frame.size

    def step_size(self, known: Knowledge) -> float:
        return geometric_mean(self.model.deviations(self.frame))

    def expected_gain(self, known: Knowledge) -> float:
        return self.model.gain + (self.frame.dormant_gain if len(self.frame.dormant) else 0.0)

    def rows(self, known: Knowledge) -> Rows:
        if self.frame.room:
            previews = int(self.preview is not None)
            return rows_of(centre=1 - previews, preview=previews, batch=self.frame.room)
        waiting, centre = len(self._waiting()), self.frame.here is None
        return rows_of(centre=int(centre), preview=0, batch=min(waiting, known.particles - centre))

    def propose(self, known: Knowledge, swarm: Tensor, setup: Setup) -> None:
        frame, rows = self.frame, self.rows(known)
        chosen, start = self._chosen(rows), rows["batch"].start
        _fill(swarm if len(chosen) < rows.count("batch") else swarm[:start], frame.centre)
        most = max(1, _BLOCK // len(frame.centre))
        for first in range(0, len(chosen), most):
            points = self._points(chosen[first : first + most])
            _fill(swarm[start + first : start + first + len(points)], points)
        if self.preview is not None:
            _fill(swarm[rows["preview"]], self.preview)
        if setup.box is not None:
            setup.box.clamp_(swarm)

    def observe(self, known: Knowledge, evaluation: Evaluation, setup: Setup) -> Tensor:
        frame, model, rows = self.frame, self.model, self.rows(known)
        outputs = evaluation.table if self.model.reads_terms else evaluation.energies[:, None]
        frame.lr, self.steps = setup.settings["lr"], self.steps + 1
        self._enter(self._chosen(rows), outputs[rows["batch"]])
        for again in outputs[rows["centre"]]:
            self._enter_centre(again)
        for previewed in outputs[rows["preview"], 0]:
            self._enter_preview(previewed)

        failed = np.isinf(self.table[:, 0])
        if len(self._waiting()) and frame.noise_table is None:
            model.review(frame, self.table)
            self._repeat(failed)  # they ride along
            self._plan_preview()
            if frame.noise_table is not None:
                self._clear_table()
        elif frame.noise_table is not None:
            self._repeat(failed)
        elif frame.here is not None and failed.any():
            self._repeat(model.retries(frame, failed))
        if frame.here is not None and not len(self._waiting()) and not self.done:
            try:
                self._learn(frame.here)
            except (ArithmeticError, np.linalg.LinAlgError):
                model.outcome = Outcome.BROKEN
            self._clear_table()
            if self.done and frame.here is not None:
                precision, columns = known.control.precision, evaluation.columns
                energy = columns.values(frame.here) if model.reads_terms else frame.here[0]
                precision.noise, precision.noise_at = model.noise(frame), float(energy)
        if self.done or (frame.here is not None and frame.here[0] <= self.lead_energy):
            self.lead, self.lead_energy = None, math.inf
        moved = frame.here is None
        return torch.from_numpy(
            (model.answer(frame) if self.lead is None or moved else self.lead).copy()
        )

    def damage_beside(self, known: Knowledge) -> str | None:
        if self.preview is not None and self.frame.here is None:
            return "the drift has a preview, but no energy to compare it with"
        if damage := self.model.damage_beside(self.frame):
            return damage
        whole = self.table.shape == (len(self._batch()), self.model.outputs)
        return None if whole else "the drift's table is not that of its model's batch"

    def _batch(self) -> Rows:
        """The model's rows, or those that measure the noise. A mere glance at the noise is not
        worth a whole swarm, so it goes with the model's rows, which are kept if it finds none."""
        frame, model = self.frame, self.model
        if frame.noise_table is None:
            return model.rows(frame)
        riding = frame.room and frame.noise_table.is_glance
        own = model.rows(frame).counts if riding else {}
        return Rows(**own, noise=len(frame.noise_table.wanted))

    def _clear_table(self) -> None:
        count = 0 if self.done else len(self._batch())
        self.table = np.full((count, self.model.outputs), np.nan)
        self.repeated = np.zeros(count, dtype=bool)

    def _learn(self, here: Array) -> None:
        frame, model = self.frame, self.model
        if frame.noise_table is None:
            model.learn(frame, here, self.table)
            return
        own, outputs = np.split(self.table, [self._batch()["noise"].start])
        if (accuracy := frame.noise_table.enter(here, outputs, frame.accuracy.eps)) is None:
            return
        frame.accuracy, frame.noise_table = accuracy, None
        if len(own):
            model.learn(frame, here, own)
        else:
            model.replan(frame)

    def _waiting(self) -> Modes:
        return np.isnan(self.table[:, 0]).nonzero()[0]

    def _chosen(self, rows: Rows) -> Modes:
        """The rows of the batch that this swarm holds."""
        waiting, count = self._waiting(), rows.count("batch")
        return (
            waiting[np.arange(count) % len(waiting)]
            if 0 < len(waiting) < count
            else waiting[:count]
        )

    def _points(self, chosen: Modes) -> Array:
        frame, rows = self.frame, self._batch()
        points = frame.centre[None].repeat(len(chosen), axis=0)
        offsets = np.empty((len(chosen), frame.size))
        scouts = None
        for name, places, which in rows.sort(chosen):
            if name == "noise" and frame.noise_table is not None:
                offsets[places] = frame.noise_table.wanted[which, None] * frame.line
            else:
                offsets[places] = self.model.offsets(frame, name, which)
            if name.endswith("scouts") and frame.scouts is not None:
                scouts = scouts or frame.scouts.directions(frame.dormant, frame.prior)
                for place, scout in zip(places, which, strict=True):
                    modes, offset = scouts[scout]
                    points[place, modes] += offset if name == "scouts" else -offset
        points[:, frame.active] = frame.points(offsets)
        # No objective is handed a NaN. The centre in its place teaches nothing, and ends the drift.
        if not -frame.largest < points.min() <= points.max() < frame.largest:
            np.copyto(points, frame.centre, where=~(np.abs(points) < frame.largest))
        return points

    def _enter(self, chosen: Modes, outputs: Array) -> None:
        """Of a row that the swarm held more than once, any success counts."""
        self.table[chosen] = math.inf
        alive = outputs[: len(chosen), 0] < math.inf
        self.table[chosen[alive]] = outputs[: len(chosen)][alive]

    def _enter_centre(self, outputs: Array) -> None:
        frame = self.frame
        if outputs[0] < math.inf:
            if frame.here is not None:
                frame.accuracy.scatter = np.abs(outputs - frame.here)
            frame.here, self.centre_tries = outputs.copy(), 0
        else:
            self.centre_tries += 1
            if self.centre_tries >= _CENTRE_TRIES:
                self.model.outcome = Outcome.STUCK

    def _plan_preview(self) -> None:
        frame, due = self.frame, self.steps % _PREVIEW_EVERY == 0
        if due and len(self.table) > _PREVIEW_EVERY * frame.room > 0:
            offset = self.model.preview(frame, self.table)
            if offset is not None:
                self.preview = frame.centre.copy()
                self.preview[frame.active] = frame.points(frame.lr * self.share * offset)

    def _enter_preview(self, energy: float) -> None:
        assert self.frame.here is not None
        if energy < min(self.lead_energy, self.frame.here[0]):
            self.lead, self.lead_energy, self.share = self.preview, energy, min(1.0, 2 * self.share)
        else:
            self.share /= 2
        self.preview = None

    def _repeat(self, failed: Mask) -> None:
        failed = failed & ~self.repeated
        self.table[failed], self.repeated = np.nan, self.repeated | failed


def _fill(rows: Tensor, points: Array) -> None:
    """Write float64 points from the host into rows of a swarm, whose device may lack that dtype."""
    source = torch.from_numpy(points)
    rows.copy_(source if rows.is_cpu else source.to(rows.dtype))
