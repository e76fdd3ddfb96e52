import numpy as np
import pytest

from torchcbo.optim.adaptive.pairs import Reading
from torchcbo.optim.adaptive.rows import mirrored_rows


@pytest.fixture
def read(rng):
    """The reading of 12 pairs in 4 modes about zero, whose spare is `spare` of the first offset."""
    offsets = rng.normal(size=(12, 4))
    offsets *= 2 / np.linalg.norm(offsets, axis=1, keepdims=True)

    def reading(energy, width=1.0, spare=0.5):
        points = width * np.vstack([offsets, -offsets, np.zeros(4), spare * offsets[0]])
        return Reading(energy(points), mirrored_rows(26), np.finfo(float).eps)

    with np.errstate(all="ignore"):  # as in a step
        yield reading
