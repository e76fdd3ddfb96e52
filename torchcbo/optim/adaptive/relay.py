"""Which of `AdaptiveCBO`'s two schemes has a run: the strategy, or Gibbs steps and the drift.

The strategy needs little memory and withstands minibatches, but never reaches the last digits.
"""

from dataclasses import replace

from torchcbo.objectives.evaluation import Evaluation
from torchcbo.objectives.seeded import SEEDED_FROM
from torchcbo.optim.adaptive.cloud import WideCloud
from torchcbo.optim.adaptive.covariance import FULL_LIMIT
from torchcbo.optim.adaptive.drift import can_model
from torchcbo.optim.adaptive.given import Given
from torchcbo.optim.adaptive.knowledge import first_modes
from torchcbo.optim.adaptive.scheme import AdaptiveScheme
from torchcbo.optim.adaptive.strategy import Strategy
from torchcbo.optim.scheme import Scheme, Setup
from torchcbo.optim.start import LayeredStart, Start

# Few of a network's directions are stiff, so ranks outrun differences for so many evaluations for
# each weight.
_ADVANTAGE = 10
# Energies that tie repeat by chance, so they are trusted only after so many steps without noise.
_QUIET_STEPS = 48


def suits_strategy(start: Start, setup: Setup) -> bool:
    """Whether a run from `start` has very many modes, or none; or may be a network's."""
    if isinstance(start, LayeredStart):
        return True
    box = setup.box
    spread = start.spread if box is None else start.spread * (box.lower < box.upper)
    active, dormant = first_modes(setup.noise.eigenvalues, spread)
    network = start.headroom is not None and not len(dormant)
    return not len(active) or (not start.modelled and (network or len(active) > FULL_LIMIT))


def advanced(
    scheme: Scheme, evaluation: Evaluation, start: Start, sizes: list[int], setup: Setup
) -> Scheme:
    """The scheme that has the run after this step, with its next swarm."""
    cloud = scheme.known.saved_cloud if isinstance(scheme, AdaptiveScheme) else None
    if isinstance(cloud, WideCloud):  # from an old file, whose waiting swarm teaches nothing
        start = replace(start, centre=scheme.consensus)
        return Strategy.begin(start, scheme.particles, sizes, setup, cloud.step_size())
    given = isinstance(scheme, AdaptiveScheme) and isinstance(scheme.phase, Given)
    scheme.observe(evaluation, setup)
    successor = scheme
    if isinstance(scheme, Strategy) and _has_served(scheme, evaluation):
        start = Start(centre=scheme.consensus, spread=scheme.spread, headroom=scheme.headroom)
        successor = AdaptiveScheme.begin(start, scheme.particles, setup, scheme.width)
    elif isinstance(scheme, AdaptiveScheme):
        wide = scheme.known.cloud.size > FULL_LIMIT and evaluation.columns.is_plain
        noisy = scheme.known.control.noisy
        network = noisy and start.headroom is not None
        if network or ((given or (noisy and wide)) and suits_strategy(start, setup)):
            start, width = replace(start, centre=scheme.consensus), scheme.known.cloud.step_size()
            successor = Strategy.begin(start, scheme.particles, sizes, setup, width)
            successor.noisy = noisy
    if successor is scheme:
        scheme.propose(setup)
    successor.variance, successor.effective_size = scheme.variance, scheme.effective_size
    successor.merit = scheme.merit
    return successor


def _has_served(strategy: Strategy, evaluation: Evaluation) -> bool:
    """Whether a model or a learned covariance would now do better."""
    modes, columns = strategy.modes, evaluation.columns
    on_terms = not columns.is_plain and can_model(modes, columns)
    exact = strategy.exact or (not strategy.noisy and strategy.steps >= _QUIET_STEPS)
    wait = 0 if on_terms else modes  # a Jacobian stands still for so many evaluations
    if strategy.headroom is None:
        exact |= on_terms  # a model of terms averages their noise itself
    elif modes > FULL_LIMIT:  # to such a network, a metric's stairs are noise on a smooth slope
        exact, wait = strategy.exact and len(strategy.scout) <= SEEDED_FROM, _ADVANTAGE * wait
    return modes > 0 and exact and strategy.steps * strategy.particles >= wait
