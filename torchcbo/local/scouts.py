"""The growing subspace: scouts tell which dormant modes are worth a column of the Jacobian.

A scout is a central difference along one random direction in a band of dormant modes.
"""

import numpy as np

from torchcbo.local.arrays import Array, Batches, Mask, Modes, norm, row_norms
from torchcbo.local.measure import Plan, measure
from torchcbo.local.model import Model, build_model
from torchcbo.local.problem import Problem
from torchcbo.local.state import Scouts, State, are_misfits, dormant_modes, negligible
from torchcbo.local.step import Proposal, propose

# Dormant modes are opened if they promise so many times what the active ones do. Their slopes
# repeat much of the active ones', unless they are those of misfits at the end of the step.
_RIVAL, _RIVAL_OF_MISFITS = 3, 0.3
# A band that would more than double the subspace is first cut into so many, and scouted again.
_PIECES = 4
# A check scouts each band so often, since one scout may well miss by a factor of 100.
_IN_A_CHECK = 3


def bands_to_scout(problem: Problem, state: State) -> list[Modes]:
    """The dormant modes in bands: half as many as are active, then twice that, and so on.

    As a rule only two are scouted, so that the cost doesn't depend on the number of modes. A check
    scouts all of them.
    """
    if state.promise == np.inf and problem.workers == 1 and not state.checking:
        return []  # the radius holds the active modes back, so they have enough to do
    dormant, bands = dormant_modes(problem, state), []
    start, size = 0, max(len(state.active) // 2, 1)
    while start < len(dormant):
        bands.append(dormant[start : start + size])
        start, size = start + size, 2 * size
    return _IN_A_CHECK * bands if state.checking else bands[:2]


def mean_gains(problem: Problem, state: State, scouts: Scouts, damping: float) -> Array:
    """For each scout, what a step with this `damping` would gain in an average mode of its band."""
    parts = problem.parts
    curving = row_norms(scouts.slopes[:, parts.fits]) ** 2 + np.abs(scouts.bends @ state.weights)
    if parts.absolute and not state.y[0]:
        # Many kinks act as a curvature, if they are spread over the entries' typical size.
        typical = parts.value(state.y) / parts.absolute + 1e-300
        curving += row_norms(scouts.slopes[:, parts.kinks]) ** 2 / typical
    gains = (scouts.slopes @ state.weights) ** 2 / (2 * (curving + damping) + 1e-300)
    same_band = _same_band(scouts)
    return same_band @ gains.clip(max=1e300) / same_band.sum(axis=1)


def widen(
    problem: Problem, state: State, rng: np.random.Generator
) -> Batches[tuple[Model, Proposal]]:
    """Open the most promising band while the dormant modes rival the active ones.

    Returns the model of the modes that are then active, and its first step.
    """
    while True:
        model = build_model(problem, state)
        proposal, scouts = propose(problem, state, model), state.scouts
        # A step in dormant modes would be held to the radius too.
        damping = abs(proposal.expected) / state.radius**2 if proposal.cut_short else 0.0
        state.dormant_gain = 0.0
        if scouts is None:
            return model, proposal
        state.dormant_gain = _total_gain(problem, state, scouts, proposal, damping)
        if not _are_rivals(problem, state, scouts, model, proposal):
            return model, proposal

        band, bend = _best_band(problem, state, scouts, damping)
        while len(band) > max(len(state.active), _PIECES):
            plan = Plan(state.x, state.y, band[:0], bands=np.array_split(band, _PIECES))
            pieces = (yield from measure(problem, state, plan, rng)).scouts
            band, bend = _best_band(problem, state, pieces or scouts, damping)
        yield from _open(problem, state, band, bend, rng)


def _open(
    problem: Problem, state: State, band: Modes, bend: Array, rng: np.random.Generator
) -> Batches[None]:
    """Measure the band's columns, and scout the next bands. `bend` is its scout's."""
    bends = bend[:, None] / problem.units(state.x)[band] ** 2
    state.open(band, np.zeros_like(bends), bends)
    state.checking, state.promise = False, 0.0
    bands = bands_to_scout(problem, state)
    rounds = [-(-(order * len(band) + 2 * len(bands)) // problem.workers) for order in (1, 2)]
    # One number has no other source of the new modes' curvature, which is worth a second point.
    central = problem.parts.total == 1 or rounds[0] == rounds[1]
    plan = Plan(state.x, state.y, band, 1 + central, bands)
    survey = yield from measure(problem, state, plan, rng)
    state.jacobian[:, -len(band) :], state.scouts = survey.jacobian, survey.scouts
    state.bends[:, -len(band) :] = np.where(np.isnan(survey.bends), bends, survey.bends)


def _modes_for_each(scouts: Scouts) -> Array:
    """How many modes each scout speaks for: its band's, shared with any others in that band."""
    return scouts.bands.sum(axis=1) / _same_band(scouts).sum(axis=1)


def _same_band(scouts: Scouts) -> Mask:
    first = scouts.bands.argmax(axis=1)
    return first == first[:, None]


def _total_gain(
    problem: Problem, state: State, scouts: Scouts, proposal: Proposal, damping: float
) -> float:
    """What all the scouted modes promise beyond the active ones' `proposal`."""
    gain = float(_modes_for_each(scouts) @ mean_gains(problem, state, scouts, damping))
    if not are_misfits(problem, state):
        return gain
    return min(gain, max(problem.parts.value(state.y) - proposal.expected, 0.0))  # misfits end at 0


def _are_rivals(
    problem: Problem, state: State, scouts: Scouts, model: Model, proposal: Proposal
) -> bool:
    """Whether the dormant modes promise enough to be opened."""
    share = _RIVAL_OF_MISFITS if are_misfits(problem, state) else _RIVAL
    if not state.dormant_gain > max(negligible(problem, state), share * proposal.expected):
        return False
    # A young Hessian may promise little of active modes that are still the steeper ones.
    steepness = _modes_for_each(scouts) @ (scouts.slopes @ state.weights) ** 2
    return not (proposal.worthwhile and steepness < norm(model.extra @ proposal.move) ** 2)


def _best_band(
    problem: Problem, state: State, scouts: Scouts, damping: float
) -> tuple[Modes, Array]:
    """The modes of the band that promises most for each, and the outputs' bend in it."""
    best = int(mean_gains(problem, state, scouts, damping).argmax())
    return problem.order[scouts.bands[best, problem.order]], scouts.bends[best]
