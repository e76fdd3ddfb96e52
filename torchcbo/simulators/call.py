"""One call of a simulator: what it was asked, and how it ended."""

from dataclasses import dataclass, field
from typing import Any

from torchcbo.objectives.outputs import Outputs
from torchcbo.simulators.failures import Failure


@dataclass(slots=True)
class Label:
    """How a record knows a call.

    Attributes:
        input: the function's argument, packed before the function could change it.
        place: a hash of the whole swarm, the particle's position in it, and the rank.
        serves: the requests that the call may answer again: "search", "side" or None.
        author: the number under which its simulator writes.
        row: its id in the file; 0 until it is there.
    """

    input: bytes
    place: int
    serves: str | None
    author: int = 0
    row: int = 0


@dataclass(slots=True, eq=False)
class Call:
    """It has ended once it has an `output` or a `failure`. `folder` is its own, while it exists."""

    particle: int
    point: Any
    output: Outputs | None = None
    failure: Failure | None = None
    seconds: float = 0.0
    folder: str | None = None
    label: Label | None = None
    seed: int | None = None  # of a network's random draws
    attempt: int = 0  # how many have failed before
    numbers: dict[str, float] = field(init=False)  # those of a named point, which outlast it

    def __post_init__(self) -> None:
        named = self.point.items() if isinstance(self.point, dict) else ()
        self.numbers = {name: value for name, value in named if isinstance(value, float)}

    @property
    def title(self) -> str:
        values = ", ".join(f"{name}={value:.6g}" for name, value in self.numbers.items())
        return f"particle {self.particle}" + (f" ({values})" if values else "")

    @property
    def ended(self) -> bool:
        return self.output is not None or self.failure is not None

    @property
    def failed(self) -> bool:
        """Whether it gave no usable value. Returning NaN is a failure too, but not an error."""
        return self.failure is not None or self.output is None or self.output.is_blank()
