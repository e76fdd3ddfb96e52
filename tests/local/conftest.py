import numpy as np
import pytest

from torchcbo.local import Parts, Problem, Run, State, begin


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


@pytest.fixture
def pose():
    """A problem in `size` unknowns of scale 1, about zero."""

    def problem(size, lower=-np.inf, upper=np.inf, scale=1.0, workers=1, **parts):
        return Problem(
            origin=np.zeros(size),
            scale=np.full(size, 1.0) * scale,
            lower=np.full(size, 1.0) * lower,
            upper=np.full(size, 1.0) * upper,
            order=np.arange(size),
            parts=Parts(tolerance=1e-8, **parts),
            workers=workers,
        )

    return problem


@pytest.fixture
def drive():
    """Answers a generator's batches by `outputs`, and gives what it returns."""

    def answer(batches, outputs):
        told = None
        while True:
            try:
                told = outputs(batches.send(told))
            except StopIteration as stop:
                return stop.value

    return answer


@pytest.fixture
def state_at():
    """A state at `x` that knows its outputs, with all modes active."""

    def state(problem, x, outputs):
        found = State.at(x, problem.order)
        found.take_first_outputs(problem, outputs(x[None])[0])
        return found

    return state


@pytest.fixture
def solve():
    """Runs the method to its end. Gives the state and the evaluations."""

    def run_to_the_end(problem, start, outputs, modes=None):
        start = np.full(len(problem.order), 1.0) * start
        run, spent = Run.of(problem, begin(problem, start, problem.order[:modes])), 0
        while run.asked is not None:
            assert (run.asked >= problem.lower).all() and (run.asked <= problem.upper).all()
            spent += len(run.asked)
            assert spent < 20_000
            run.tell(np.column_stack(outputs(run.asked)))
        return run.state, spent

    return run_to_the_end
