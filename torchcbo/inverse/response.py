"""Find the modes to which the predictions respond, and measure their Jacobian.

A few random probes tell how strongly a whole block of modes moves the predictions. Blocks that
matter are halved until they are small, and then measured mode by mode. So the cost follows the
number of modes that respond, wherever they are, and the others keep their prior.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from torchcbo.host import Array, Modes
from torchcbo.inverse.differences import Differences
from torchcbo.inverse.gaussian import Gaussian

# A probe gives a sample of a block's response for each datum, so few data need more probes.
_PROBES, _PROBES_OF_FEW, _FEW_DATA = 4, 8, 8
# A response in one direction of the data counts so much more than one that is spread over many: it
# does all its harm in one place, and its probes may all be small by chance.
_CONCENTRATED = 5.0
# So many times the expected noise in a probe may be no response at all.
_MARGIN = 3.0
# A block of so many modes is measured whole.
_LEAF = 16
# The modes left out may together move the predictions by this squared number of errors. It bounds
# the share by which a variance can then be wrong.
_NEGLECTED = 0.035
# While fewer modes than this are measured, more are cheap, and less may be left out in proportion.
_CHEAP = 128
# A neglected mode's own mean is wrong by its response, and not by the square of that. This weight
# keeps the error at 2% of the widest prior deviation.
_OF_WIDE_MODES = 100.0
# A Jacobian serves at another point if it is off by less than this squared share there.
_CHANGED = 0.02**2
# Above this noise, in errors of the data, probes are central differences, or it would hide modes.
_NOISY = 3e-3
# Columns are measured again while their noise may move x by more than this squared number of
# deviations, as the mean of at most so many central differences.
_SMALL_BLUR, _MOST_REPEATS = 0.1, 16


@dataclass(frozen=True)
class Block:
    """The modes from `first` up to `end`, and the (probes, D) responses to the probes of them.

    `blur` is the squared noise in each response.
    """

    first: int
    end: int
    responses: Array
    blur: float = 0.0

    @property
    def size(self) -> int:
        return self.end - self.first

    @property
    def slope(self) -> float:
        return float(np.sqrt(np.square(self.responses).sum(axis=1).mean()))

    @property
    def middle(self) -> int:
        """Where to cut. Responses mostly decay, so the first part has at most an octave."""
        return self.first + min(max(self.first, _LEAF), -(-self.size // (2 * _LEAF)) * _LEAF)


@dataclass(frozen=True)
class Response:
    """`blurs` (K,) is the squared noise in each column of the Jacobian behind `gaussian`."""

    gaussian: Gaussian
    blurs: Array

    @staticmethod
    def measure(here: Differences, random: np.random.Generator) -> "Response":
        """By forward differences, and then by better ones where their noise matters."""
        blocks = _blocks_that_matter(_for_probes(here), _probes(here, random))
        modes = np.concatenate([np.arange(block.first, block.end) for block in blocks])
        slopes = np.concatenate([np.full(b.size, b.slope / np.sqrt(b.size)) for b in blocks])
        columns, blurs = _columns(here, modes, slopes)
        widest = here.forward.prior.widest(here.z)
        response, central = Response(Gaussian.of(modes, columns, widest), blurs), 0
        while (harms := response._harms(here)).sum() > _SMALL_BLUR and central < _MOST_REPEATS:
            order = np.argsort(harms)
            worst = order[np.cumsum(harms[order]) > _SMALL_BLUR / 2]
            central = max(central + 1, math.ceil(2 * central * harms.sum() / _SMALL_BLUR))
            if central > _MOST_REPEATS**2:
                break  # no number of them would do
            slopes = np.sqrt(np.maximum(np.square(columns).sum(axis=1), blurs))[worst]
            better = replace(here, central=min(central, _MOST_REPEATS))
            columns[worst], blurs[worst] = _columns(better, modes[worst], slopes)
            response = Response(Gaussian.of(modes, columns, widest), blurs)
        return response

    def reweighted(self, ratios: Array) -> "Response":
        """That of the residuals times (D,) `ratios`."""
        return Response(self.gaussian.reweighted(ratios), self.blurs * np.square(ratios).mean())

    def blur(self, here: Differences) -> float:
        """The squared distance, in deviations, by which noise may misplace the mean."""
        return float(self._harms(here).sum()) + here.noise**2

    def _harms(self, here: Differences) -> Array:
        """(K,) each column's part of that."""
        gaussian, count = self.gaussian, len(here.residuals)
        # It matters where residuals are left, and where the data say little: it passes for more.
        exposed = max(count - (1 - gaussian.widths**2).sum(), here.residuals @ here.residuals)
        return self.blurs * gaussian.variances() * exposed / count

    def holds(self, here: Differences, random: np.random.Generator) -> bool:
        """Whether this is the response at another point too, as it is for a linear model."""
        gaussian, probes, here = self.gaussian, _probes(here, random), _for_probes(here)
        measured = np.isin(np.arange(len(here.z)), gaussian.modes)
        steps = here.steps(probes * measured, np.full(len(probes), here.slope))
        errors = here.along(probes * measured, steps) - gaussian.response(probes)
        # An error counts in proportion to the response in its own direction, or else to the noise.
        errors -= (errors @ gaussian.left * (1 - gaussian.widths)) @ gaussian.left.T
        allowed = _CHANGED + 2 * (self.blurs.sum() + here.blur(steps).mean())
        if np.square(errors).sum() / len(probes) > allowed:
            return False
        if measured.all():
            return True
        steps = here.steps(probes * ~measured, np.zeros(len(probes)))
        others = here.along(probes * ~measured, steps)
        return bool(_neglect(others, here.blur(steps).mean(), here) <= 2 * _NEGLECTED)


def _columns(here: Differences, modes: Modes, slopes: Array) -> tuple[Array, Array]:
    """The (K, D) derivatives by `modes`, whose lengths are about `slopes`, and their blurs."""
    columns, blurs, batch = [], [], here.forward.batch
    for first in range(0, len(modes), batch):
        directions = modes[first : first + batch, None] == np.arange(len(here.z))
        steps = here.steps(directions, slopes[first : first + batch])
        columns.append(here.along(directions, steps))
        blurs.append(here.blur(steps))
    return np.vstack(columns), np.concatenate(blurs)


def _for_probes(here: Differences) -> Differences:
    return replace(here, central=1) if here.noise > _NOISY else here


def _probes(here: Differences, random: np.random.Generator) -> Array:
    """Of unit variance. No entry is small, which would hide a mode, and no two can cancel."""
    shape = _PROBES if len(here.residuals) > _FEW_DATA else _PROBES_OF_FEW, len(here.z)
    return np.sqrt(random.uniform(0.5, 1.5, shape)) * random.choice([-1, 1], shape)


def _neglect(responses: Array, blur: float, here: Differences) -> float:
    """A generous estimate of some modes' squared response, from (probes, D) with noise `blur`."""
    products, count = responses @ responses.T, len(responses)
    square = float(np.trace(products)) / count
    alike = np.square(products[np.triu_indices(count, 1)]).mean() / (square or 1)
    # A poor fit pulls on the modes more strongly than their response alone says.
    pull = np.square(responses @ here.residuals).mean()
    return max(float(max(square + _CONCENTRATED * alike, pull) - _MARGIN * blur), 0.0)


def _blocks_that_matter(here: Differences, probes: Array) -> list[Block]:
    """Small blocks, the first always among them, outside which the response is negligible."""
    dim, spread = len(here.z), here.forward.prior.spread

    def probed(spans: list[tuple[int, int, float]]) -> list[Block]:
        directions = np.zeros((len(spans), *probes.shape))
        for rows, (first, end, _) in zip(directions, spans, strict=True):
            rows[:, first:end] = probes[:, first:end]
        slopes = np.repeat([slope for *_, slope in spans], len(probes))
        steps = here.steps(directions.reshape(-1, dim), slopes)
        found = np.split(here.along(directions.reshape(-1, dim), steps), len(spans))
        blurs = here.blur(steps).reshape(len(spans), -1).mean(axis=1)
        return [Block(*s[:2], *rest) for s, *rest in zip(spans, found, blurs, strict=True)]

    def weight(block: Block) -> float:
        importance = max(1.0, _OF_WIDE_MODES * (spread[block.first] / spread[0]) ** 2)
        return importance * _neglect(block.responses, block.blur, here)

    leading = Block(0, min(dim, _LEAF), np.full((1, 1), here.slope))
    if dim <= _LEAF:
        return [leading]
    blocks = probed([(_LEAF, dim, here.slope * spread[_LEAF] / spread[0])])
    while True:
        # Leave out first what saves the most evaluations for the least harm.
        blocks.sort(key=lambda block: weight(block) / block.size)
        kept = dim - np.cumsum([block.size for block in blocks])
        allowed = _NEGLECTED * np.minimum(kept / _CHEAP, 1)
        left_out = int((np.cumsum([weight(block) for block in blocks]) <= allowed).sum())
        large = [block for block in blocks[left_out:] if block.size > _LEAF]
        if not large:
            return [leading, *blocks[left_out:]]
        blocks = blocks[:left_out] + [block for block in blocks[left_out:] if block.size <= _LEAF]
        heads = probed([(block.first, block.middle, block.slope) for block in large])
        for block, head in zip(large, heads, strict=True):
            rest = block.responses - head.responses, block.blur + head.blur
            blocks += [head, Block(head.end, block.end, *rest)]
