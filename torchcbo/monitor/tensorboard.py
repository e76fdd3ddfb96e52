"""Log an optimizer's steps to TensorBoard."""

import math
import os
import statistics
import warnings
from typing import Any, Self

from torchcbo import checks
from torchcbo.bases.unknowns import has_names, names_of_numbers, values_of_numbers
from torchcbo.monitor.plots import plot_function
from torchcbo.objectives.closures import Told
from torchcbo.objectives.evaluator import Purpose
from torchcbo.objectives.observing import observing
from torchcbo.objectives.ranks import is_first_process
from torchcbo.optim.base import SwarmOptimizer
from torchcbo.optim.handle import Run

# TensorBoard opens with linear axes, on which ten decades of convergence look like a wall.
_ALSO_AS_LOG10 = {
    "swarm/variance": "log10/variance",
    "swarm/step_size": "log10/step_size",
    "gap/consensus": "log10/gap_consensus",
    "gap/smoothed": "log10/gap_smoothed",
    "gap/best": "log10/gap_best",
    "violation/consensus": "log10/violation_consensus",
    "violation/best": "log10/violation_best",
}
# The smoothed energy is a running mean of about this many samples.
_SMOOTHING = 10


class TensorBoardMonitor:
    """Log every step of an optimizer, from now until `close()` or the end of a `with` block.

    The energy of the consensus costs one more evaluation on each logged step, and is left out
    under `ask` and `tell`. On minibatches read `energy/smoothed`, a running mean at the consensus
    that costs nothing more: `energy/best` is only the luckiest batch. Monitoring changes neither
    the run nor any global generator. Under `torch.distributed`, only rank 0 logs.

    It undoes what its evaluation does to modules' buffers, but not to state that the objective
    keeps itself. A figure that can't be drawn is left out, with one warning. A resumed run hides
    what the folder holds for later steps, so that curves don't double back; not with a writer,
    which may hold other runs. The paper's variance bound is logged for a contracting `HilbertCBO`
    with common noise, and no bounds or variants.

    Args:
        opt: a `HilbertCBO` or an `AdaptiveCBO`.
        log_dir_or_writer: a folder, or a `SummaryWriter`, which is left open.
        minimum: the optimal value (the maximum, under `maximize`), to log the gaps to it.
        every: log one step in this many.
    """

    _EVALUATES = True

    def __init__(
        self,
        opt: SwarmOptimizer,
        log_dir_or_writer: Any,
        *,
        minimum: float | None = None,
        every: int = 1,
    ) -> None:
        if not isinstance(opt, SwarmOptimizer):
            raise TypeError(f"opt must be a torchcbo optimizer, got {type(opt).__name__}.")
        self._owns_writer = isinstance(log_dir_or_writer, str | os.PathLike)
        if not self._owns_writer and not hasattr(log_dir_or_writer, "add_scalar"):
            raise TypeError(
                "log_dir_or_writer must be a folder or a SummaryWriter, got "
                f"{type(log_dir_or_writer).__name__}."
            )
        self._opt, self._run = opt, Run(opt)
        self._minimum = None if minimum is None else checks.number("minimum", minimum)
        self._every = checks.count("every", every)
        self._drawn_at = opt.steps
        self._warned_of_figure = False
        self._smoothed, self._samples = 0.0, 0
        self._writer: Any = None
        if not is_first_process():
            return
        self._writer = log_dir_or_writer
        if self._owns_writer:
            from torch.utils.tensorboard import SummaryWriter

            # Its thread opens the file anew, maybe while a simulator has changed the directory.
            self._writer = SummaryWriter(os.path.abspath(log_dir_or_writer))
        self._hooks = [
            opt.register_step_post_hook(self._after_step),
            opt.register_load_state_dict_post_hook(self._resume),
        ]
        if opt.steps:
            self._resume()

    def close(self) -> None:
        """Draw the last consensus, stop logging, and write everything out."""
        if self._writer is None:
            return
        for hook in self._hooks:
            hook.remove()
        try:
            if self._opt.steps > self._drawn_at:
                self._draw()
        finally:
            writer, self._writer = self._writer, None
            writer.close() if self._owns_writer else writer.flush()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _resume(self, *_: object) -> None:
        """Hide what was logged for later steps, which were lost or have been taken back."""
        self._drawn_at, self._samples = self._opt.steps, 0
        if self._owns_writer:  # another's may hold more than this run
            from tensorboard.compat.proto.event_pb2 import Event, SessionLog

            start = Event(session_log=SessionLog(status=SessionLog.START))
            for _attempt in range(2):  # TensorBoard doesn't take a folder's first for a restart
                self._writer.file_writer.add_event(start, self._opt.steps + 1)

    def _after_step(self, _: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        opt, run = self._opt, self._run
        samples = run.consensus_samples()
        for energy in samples:
            self._smooth(energy)
        if opt.steps % self._every:
            return
        scalars = {
            "swarm/variance": float(opt.variance),
            "swarm/failures": opt.failures,
            **run.diagnostics(),
        }
        for name, value in run.settings.items():
            if value is not None:
                scalars[f"hyperparameters/{name}"] = value
        if has_names(run.basis):
            names = names_of_numbers(run.basis, run.layout.dim).values()
            values = values_of_numbers(run.basis, opt.consensus[None])[0]
            scalars |= {f"unknowns/{name}": x for name, x in zip(names, values, strict=True)}
        self._write(scalars)
        energies = run.tally.energies
        if len(alive := energies[energies < math.inf]):
            self._write({"energy/median": run.sign * statistics.median(alive)})
        self._write_energy("best", float(opt.best_energy))
        self._write_violation("best", float(opt.best_violation))
        closure = args[1] if len(args) > 1 else kwargs["closure"]
        if self._EVALUATES and not isinstance(closure, Told):
            energy = self._evaluate_consensus(closure)
            if not len(samples):  # second choice, as this step's batch has flattered the consensus
                self._smooth(energy)
        # A swarm that collapses anywhere never tests for randomness, so it may always have some.
        if self._samples and (run.random or run.collapses_anywhere):
            self._write_energy("smoothed", run.sign * self._smoothed)
        # A figure costs as much as hundreds of cheap steps, so draw ever more rarely.
        if opt.steps >= 4 * self._drawn_at:
            self._draw()

    def _smooth(self, energy: float) -> None:
        if math.isfinite(energy):
            self._samples += 1
            self._smoothed += (energy - self._smoothed) / min(self._samples, _SMOOTHING)

    def _evaluate_consensus(self, closure: Any) -> float:
        """Log the energy of the consensus, and return it; NaN if the objective raised."""
        point = self._opt.consensus[None]
        try:
            with observing(point.device):
                evaluation = self._run.evaluate(closure, point, Purpose.LOG)
        except Exception as error:  # the run itself didn't need this point
            warnings.warn(
                f"The objective raised {error!r} on the consensus, a swarm of one row, so the "
                "monitor leaves that energy out.",
                RuntimeWarning,
                stacklevel=5,
            )
            return math.nan
        energy = float(evaluation.energies[0])
        self._write_energy("consensus", self._run.sign * energy)
        self._write_violation("consensus", evaluation.violation(0))
        return energy

    def _write_violation(self, name: str, violation: float) -> None:
        columns = self._run.tally.columns
        if columns is not None and columns.constraints:
            self._write({f"violation/{name}": violation})

    def _write_energy(self, name: str, energy: float) -> None:
        scalars = {f"energy/{name}": energy}
        if self._minimum is not None:
            scalars[f"gap/{name}"] = self._run.sign * (energy - self._minimum)
        self._write(scalars)

    def _write(self, scalars: dict[str, float]) -> None:
        if self._writer is None:
            return
        for tag, value in scalars.items():
            self._writer.add_scalar(tag, value, self._opt.steps)
            if tag in _ALSO_AS_LOG10 and value > 0:
                self._writer.add_scalar(_ALSO_AS_LOG10[tag], math.log10(value), self._opt.steps)

    def _draw(self) -> None:
        opt, basis = self._opt, self._run.basis
        self._drawn_at = opt.steps
        if basis is None:
            return
        try:
            from matplotlib.figure import Figure

            figure = Figure(figsize=(5, 3.5), layout="constrained")
            sample = opt.swarm[:: -(-len(opt.swarm) // 200)]
            plot_function(basis, opt.consensus, sample, ax=figure.subplots())
            figure.set_size_inches(figure.get_size_inches() * max(len(figure.axes) / 2, 1) ** 0.5)
            self._writer.add_figure("consensus", figure, opt.steps, close=False)
        except Exception as error:  # no picture is worth a run
            if not self._warned_of_figure:
                self._warned_of_figure = True
                warnings.warn(
                    f"Drawing the consensus raised {error!r}, so the monitor leaves it out.",
                    RuntimeWarning,
                    stacklevel=2,
                )


class ThriftyMonitor(TensorBoardMonitor):
    """A monitor that spends no evaluations, and is told the consensus's energy instead."""

    _EVALUATES = False

    def write_consensus_energy(self, energy: float) -> None:
        self._write_energy("consensus", energy)


def write_history(log_dir_or_writer: Any, best: list[float], minimum: float | None) -> None:
    """Log the `best` energies of work that no optimizer did, as those of its steps."""
    from torch.utils.tensorboard import SummaryWriter

    if not is_first_process():
        return
    owned = isinstance(log_dir_or_writer, str | os.PathLike)
    writer = SummaryWriter(os.path.abspath(log_dir_or_writer)) if owned else log_dir_or_writer
    for step, energy in enumerate(best, start=1):
        writer.add_scalar("energy/best", energy, step)
        if minimum is not None:
            writer.add_scalar("gap/best", abs(energy - minimum), step)
    writer.close() if owned else writer.flush()
