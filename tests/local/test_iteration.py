"""Whole runs of the method: where they end, and what they say of it."""

import copy
import math

import numpy as np
import pytest

from torchcbo import schema
from torchcbo.local import Ending, Run, begin
from torchcbo.local.verdict import proven_floor


def squares(x):
    return (x**2).sum(axis=1)


def valley(x):
    return 0 * x[:, 0], 10 * (x[:, 1] - x[:, 0] ** 2), 1 - x[:, 0]


def hock_schittkowski_71(x):
    energy = x[:, 0] * x[:, 3] * x[:, :3].sum(axis=1) + x[:, 2]
    return energy, squares(x) - 40, 25 - x.prod(axis=1)


# The outputs, the problem's options, the start, and the least value.
SMOOTH = {
    "residuals": (valley, {"residuals": 2}, [-1.2, 1], 0),
    "a far start": (lambda x: (0 * x[:, 0], x**4 - 1), {"residuals": 1}, [1e4], 0),
    "absolute values": (lambda x: (0 * x[:, 0], x - [1, 2, 7]), {"absolute": 3}, [0], 6),
    "constraints": (
        hock_schittkowski_71,
        {"zero": 1, "nonpositive": 1, "lower": 1, "upper": 5},
        [1, 5, 5, 1],
        17.0140173,
    ),
    "a vertex": (
        lambda x: (x @ [2.0, 1], 1 - x.sum(axis=1)),
        {"nonpositive": 1, "lower": 0},
        [0.1, 0.1],
        1,
    ),
    "a stiff valley across the axes": (
        lambda x: (squares(x @ [[1e5, 1], [1e5, -1]] - [1e5, 4]), x[:, 0] - 100),
        {"nonpositive": 1},
        [0, 0],
        0,
    ),
}


@pytest.mark.parametrize("workers", [1, 32])
@pytest.mark.parametrize("case", SMOOTH)
def test_a_smooth_problem_is_solved_and_no_proof_is_false(case, workers, pose, solve):
    outputs, options, start, least = SMOOTH[case]
    problem = pose(len(start), workers=workers, **options)
    state, _ = solve(problem, start, outputs)
    assert state.ending in (Ending.CONVERGED, Ending.UNSURE) and problem.parts.is_feasible(state.y)
    assert problem.parts.value(state.y) == pytest.approx(least, abs=1e-5)
    assert not least + 1e-5 < proven_floor(problem, state) < math.inf


def wall(x):
    return np.where(x[:, 0] > 1, np.nan, -x[:, 0] + x[:, 1] ** 2)


DOUBTS = {
    "a kink": (lambda x: [10 * abs(x[:, 0] - x[:, 1]) + squares(x - 3)], {}, "kinked stalled"),
    "a stair": (lambda x: [x[:, 0] ** 2 + (x[:, 1].round() - 3) ** 2], {}, "flat"),
    "a wall of failures": (lambda x: [wall(x)], {}, "stalled unsure"),
    "no outputs": (lambda x: [np.nan * x[:, 0]], {}, "failed"),
    "a contradiction": (lambda x: (x[:, 0], squares(x) + 1), {"zero": 1}, "infeasible stalled"),
}


@pytest.mark.parametrize("case", DOUBTS)
def test_where_differences_cannot_tell_it_says_so(case, pose, solve):
    outputs, parts, endings = DOUBTS[case]
    problem = pose(2, **parts)
    state, _ = solve(problem, [0.2, -0.3], outputs)
    assert state.ending.value in endings.split() and proven_floor(problem, state) == math.inf


def test_random_residuals_are_averaged(pose, solve, rng):
    def outputs(x):
        return 0 * x[:, 0], x - 1 + 0.01 * rng.normal(size=x.shape)

    state, _ = solve(pose(1, residuals=1), 0, outputs)
    assert state.repeats > 1 and state.x == pytest.approx(1, abs=0.003)


@pytest.mark.parametrize("modes", [64, 1024])
def test_a_fine_mode_that_matters_is_found_without_opening_the_others(modes, pose, solve):
    centre = np.eye(modes)[0] + 0.3 * np.eye(modes)[3 * modes // 4]
    problem = pose(modes, scale=1 / np.arange(1, modes + 1))
    state, _ = solve(problem, 0, lambda x: [squares(x - centre)], modes=8)
    assert state.x == pytest.approx(centre, abs=1e-6) and len(state.active) <= 32


def test_a_linear_energy_does_not_open_every_mode(pose, solve):
    problem = pose(500, scale=1 / np.arange(1, 501), nonpositive=1)
    slopes = np.arange(1.0, 501) ** -6
    state, _ = solve(problem, 0, lambda x: (x @ slopes, squares(x) - 1), modes=8)
    assert state.y[0] == pytest.approx(-np.linalg.norm(slopes)) and len(state.active) < 50


def loaded(data):
    return schema.Reader({"M": 2}).read(Run, data, "run")


def test_a_run_resumes_bit_for_bit_after_every_batch(pose):
    problem = pose(2, residuals=2)
    run = Run.of(problem, begin(problem, np.array([-1.2, 1]), problem.order))
    while run.asked is not None:
        for resumed in loaded(schema.dump(run)), copy.deepcopy(run):
            assert np.array_equal(resumed.asked, run.asked) and not resumed.strayed
        run.tell(np.column_stack(valley(run.asked)))


def test_a_run_that_rounds_otherwise_goes_on_from_the_start_of_its_iteration(pose):
    problem = pose(2, residuals=2)
    run = Run.of(problem, begin(problem, np.array([-1.2, 1]), problem.order))
    while run.state.iteration < 2 or len(run.checksums) < 2:
        run.tell(np.column_stack(valley(run.asked)))
    data = schema.dump(run)
    data["start"]["x"] += 1e-15
    resumed = loaded(data)
    assert resumed.strayed and resumed.state.iteration == run.state.iteration
    while resumed.asked is not None:
        resumed.tell(np.column_stack(valley(resumed.asked)))
    assert resumed.state.x == pytest.approx([1, 1])
