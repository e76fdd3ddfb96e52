"""The growing subspace: scouts tell which dormant modes are worth a column of the Jacobian.

A scout is a central difference along one random direction in a band of dormant modes.
"""

import numpy as np

from torchcbo.local.arrays import Array, Batches, Modes, norm, row_norms
from torchcbo.local.measure import Plan, measure
from torchcbo.local.model import Model, build_model
from torchcbo.local.problem import Problem
from torchcbo.local.state import Scouts, State, dormant_modes, negligible
from torchcbo.local.step import propose

# Dormant modes are opened if they promise this share of what the active ones do.
_RIVAL = 0.3
# A band that would more than double the subspace is first cut into so many, and scouted again.
_PIECES = 4


def bands_to_scout(problem: Problem, state: State) -> list[Modes]:
    """The dormant modes in bands: half as many as are active, then twice that, and so on.

    As a rule only two are scouted, so that the cost doesn't depend on the number of modes. A check
    scouts all of them, twice.
    """
    dormant, bands = dormant_modes(problem, state), []
    start, size = 0, max(len(state.active) // 2, 1)
    while start < len(dormant):
        bands.append(dormant[start : start + size])
        start, size = start + size, 2 * size
    return 2 * bands if state.checking else bands[:2]


def mean_gains(problem: Problem, state: State, scouts: Scouts) -> Array:
    """For each scout, what a Newton step would gain in an average mode of its band."""
    parts = problem.parts
    curving = row_norms(scouts.slopes[:, parts.fits]) ** 2 + np.abs(scouts.bends @ state.weights)
    if parts.absolute and not state.y[0]:
        # Many kinks act as a curvature, if they are spread over the entries' typical size.
        typical = parts.value(state.y) / parts.absolute + 1e-300
        curving += row_norms(scouts.slopes[:, parts.kinks]) ** 2 / typical
    gains = (scouts.slopes @ state.weights) ** 2 / (2 * curving + 1e-300)
    first = scouts.bands.argmax(axis=1)
    same_band = first == first[:, None]
    return same_band @ gains.clip(max=1e300) / same_band.sum(axis=1)


def widen(problem: Problem, state: State, rng: np.random.Generator) -> Batches[Model]:
    """Open the most promising band while the dormant modes rival the active ones.

    Returns the model of the modes that are then active.
    """
    model, state.dormant_gain = build_model(problem, state), 0.0
    while (scouts := state.scouts) is not None and _are_rivals(problem, state, model, scouts):
        band, bend = _best_band(problem, state, scouts)
        while len(band) > max(len(state.active), _PIECES):
            plan = Plan(state.x, state.y, band[:0], bands=np.array_split(band, _PIECES))
            pieces = (yield from measure(problem, state, plan, rng)).scouts
            band, bend = _best_band(problem, state, pieces or scouts)
        bends = bend[:, None] / problem.units(state.x)[band] ** 2
        state.open(band, np.zeros_like(bends), bends)
        state.checking, state.dormant_gain = False, 0.0
        plan = Plan(state.x, state.y, band, bands=bands_to_scout(problem, state))
        survey = yield from measure(problem, state, plan, rng)
        state.jacobian[:, -len(band) :], state.scouts = survey.jacobian, survey.scouts
        model = build_model(problem, state)
    return model


def _are_rivals(problem: Problem, state: State, model: Model, scouts: Scouts) -> bool:
    """Whether the dormant modes promise enough to be opened."""
    proposal, first = propose(problem, state, model), scouts.bands.argmax(axis=1)
    sizes = scouts.bands.sum(axis=1) / (first == first[:, None]).sum(axis=1)
    state.dormant_gain = float(sizes @ mean_gains(problem, state, scouts))
    if not state.dormant_gain > max(negligible(problem, state), _RIVAL * proposal.expected):
        return False
    # A young Hessian may promise little of active modes that are still the steeper ones.
    steepness = sizes @ (scouts.slopes @ state.weights) ** 2
    return not (proposal.worthwhile and steepness < norm(model.extra @ proposal.move) ** 2)


def _best_band(problem: Problem, state: State, scouts: Scouts) -> tuple[Modes, Array]:
    """The modes of the band that promises most for each, and the outputs' bend in it."""
    best = int(mean_gains(problem, state, scouts).argmax())
    return problem.order[scouts.bands[best, problem.order]], scouts.bends[best]
