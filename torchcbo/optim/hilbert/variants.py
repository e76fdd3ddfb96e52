"""The arguments that choose a variant, and their checks."""

from dataclasses import dataclass
from typing import Any

from torchcbo import checks


@dataclass(frozen=True)
class Variants:
    """Those that a checkpoint can hold. The defaults are the paper's scheme."""

    batch: int | None = None
    memory: bool = False
    kernel_width: float | None = None

    @staticmethod
    def parse(batch: Any, memory: Any, kernel_width: Any) -> "Variants":
        if batch is not None and (batch := checks.count("batch", batch)) == 1:
            raise ValueError(
                "batch must be at least 2: a single particle would be the consensus whatever its "
                "energy."
            )
        if kernel_width is not None:
            kernel_width = checks.number("kernel_width", kernel_width, above=0)
        return Variants(batch, checks.flag("memory", memory), kernel_width)

    @property
    def copies(self) -> int:
        """The memory that they add to a run, in swarms."""
        return 2 * self.memory + 5 * (self.kernel_width is not None)

    def check_fit(self, particles: int) -> None:
        if self.batch is not None and self.batch > particles:
            raise ValueError(
                f"batch is {self.batch}, but the swarm has only {particles} particles. Lower it, "
                "or use more particles."
            )
