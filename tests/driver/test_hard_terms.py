"""`Terms` whose curvature misleads at first, or whose constraints do. Optima are in closed form,
or from Moré, Garbow and Hillstrom."""

import math

import numpy as np
import pytest
from scipy import optimize

from torchcbo import AdaptiveCBO, Bounded, CosineBasis, EuclideanBasis, Field, Terms, minimize

pytestmark = pytest.mark.filterwarnings("ignore")

SEED = 0


def search(objective, init, budget, **options):
    space = EuclideanBasis(len(init))
    options |= {"init": init, "max_evaluations": budget, "restarts": 0, "seed": SEED}
    return minimize(lambda swarm: objective(swarm.numpy()), space, **options)


def cost(objective, init, least, budget, **options):
    """The evaluations to a feasible point within 1e-4 of the `least` value, or infinity."""
    result = search(objective, init, budget, target=least + 1e-4 * max(abs(least), 1), **options)
    return result.nfev if result.success else math.inf


# Curvature.


def test_a_curvature_that_the_multiplier_cancels_is_lowered():
    def terms(x):  # on the circle the energy is x_1, and a thousand times flatter than off it
        off = (x**2).sum(axis=1) - 1
        return Terms(1e3 * off + x[:, 0], zero=off)

    assert cost(terms, [0.3, 0.4], -1, 300) <= 300


def test_a_curvature_that_fades_is_measured_again():
    def terms(x):
        return Terms(np.cosh(x).sum(axis=1), zero=x.sum(axis=1))

    result = search(terms, [20.0, -8.0, -12.0], 1_500, scale=1.0)
    assert result.success and result.fun == pytest.approx(3, abs=1e-8)


def test_a_stiff_valley_with_a_flat_floor_is_followed_to_its_end():
    def terms(x):  # the floor is the line through (1, 2, 3), and ends at (0.5, 1, 1.5)
        across = x @ np.array([[2.0, 3], [-1, 0], [0, -1]])
        return Terms(1e8 * (across**2).sum(axis=1) - x.sum(axis=1), nonpositive=x[:, 1] - 1)

    assert cost(terms, [0.0] * 3, -3, 2_000) <= 2_000


def test_a_valley_so_stiff_that_steps_gain_less_than_rounding_is_no_minimum():
    def terms(x):
        across = x[:, 0] - 3 * x[:, 1]
        return Terms(1e4 + 1e10 * across**2 - x.sum(axis=1), nonpositive=x[:, 1] - 1)

    assert search(terms, [0.0, 0.0], 1_500).fun == pytest.approx(1e4 - 4, abs=1e-3)


def test_a_lagrangian_with_no_diagonal_ends_in_success():
    def terms(x):  # the largest box of a given girth is a cube
        return Terms(-x.prod(axis=1), nonpositive=x.sum(axis=1) - 6)

    result = search(terms, [1.0, 0.5, 1.5], 800, bounds=(0, 5))
    assert result.success and result.fun == pytest.approx(-8, abs=1e-5)


def brown_dennis(x):
    t = np.arange(1, 21) / 5
    a, b, c, d = x.T[..., None]
    return Terms(residuals=(a + t * b - np.exp(t)) ** 2 + (c + d * np.sin(t) - np.cos(t)) ** 2)


def test_large_residuals_are_cheap_although_gauss_newton_creeps():
    problem = brown_dennis, [25.0, 5, -5, -1], 85822.2 / 2 * (1 - 0.999e-4), 1_000
    assert cost(*problem) <= 200


def test_a_saturating_control_costs_about_as_much_on_residuals_as_on_one_number():
    times = (np.arange(64) + 0.5) / 64
    control = Field(CosineBasis(32), std=1.0, transform=Bounded(-1, 1))
    on, track = control.on(times), 0.4 * np.sin(6 * times)  # steeper than the control allows
    least = optimize.lsq_linear(np.tril(np.ones((64, 64))) / 64, track, (-1, 1)).cost

    def lag(swarm):
        return on(swarm).numpy().cumsum(axis=1) / 64 - track

    options = {"target": 1.01 * least, "max_evaluations": 3_000, "restarts": 0, "seed": SEED}
    terms = minimize(lambda swarm: Terms(residuals=lag(swarm)), control, **options)
    scalar = minimize(lambda swarm: (lag(swarm) ** 2).sum(axis=1) / 2, control, **options)
    assert terms.success and terms.nfev <= 2 * scalar.nfev


# Constraints.


def test_a_constraint_that_is_only_a_flag_is_kept():
    def terms(x):
        return Terms(((x - [3, 4]) ** 2).sum(axis=1), nonpositive=1.0 * (np.hypot(*x.T) > 1))

    assert cost(terms, [0.1, 0.1], 16.01, 4_000) <= 4_000


def test_the_drift_does_not_start_from_a_wildly_infeasible_leader():
    def terms(x):  # the most entropy, in logarithms and a box that is far too wide
        return Terms((np.exp(x) * x).sum(axis=1), zero=np.exp(x).sum(axis=1) - 1)

    init = [-1.0, -1.5, -2, -2.5, -3, -2]
    assert cost(terms, init, -math.log(6), 400, bounds=(-100, 100)) <= 400


@pytest.mark.parametrize(("start", "bounds"), [(1e-12, (1e-12, 1)), (0.0, (-1e10, 1))])
def test_an_extreme_bound_sets_no_scale(start, bounds):
    def terms(x):
        return Terms(((x - [0.5, 0.7]) ** 2).sum(axis=1), nonpositive=x.sum(axis=1) - 1)

    assert cost(terms, [start] * 2, 0.02, 100, bounds=bounds) <= 100
    assert (
        0.01 < np.ptp(AdaptiveCBO(EuclideanBasis(2), init=start, bounds=bounds).ask().numpy()) < 100
    )


def test_an_energy_that_is_undefined_beyond_its_constraint_is_minimized_there():
    def terms(x):
        room = 1 - x.sum(axis=1)
        return Terms(room**1.5 + room + (x[:, 0] - x[:, 1]) ** 2, nonpositive=-room)

    assert cost(terms, [0.1, 0.3], 0, 1_000) <= 1_000
