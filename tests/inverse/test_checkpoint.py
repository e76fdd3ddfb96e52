"""`checkpoint=` covers all of `invert`."""

import shutil
from pathlib import Path

import pytest
import torch

from torchcbo import EuclideanBasis, invert

TIMES = torch.linspace(0, 1, 12, dtype=torch.float64)
DATA = (0.5 * TIMES).exp() + 0.3 * TIMES.sin() + 0.02 * torch.tensor([1.0, -1.0] * 6)


class Model:
    """Keeps each batch; and before each, a copy of the file as a kill would leave it."""

    def __init__(self, file=None, shift=0.0, noise=0.0):
        self.batches, self.file, self.shift, self.noise = [], file, shift, noise

    def __call__(self, c):
        if self.file is not None and self.file.exists():
            shutil.copy(self.file, self.file.with_name(f"{len(self.batches)}.pt"))
        self.batches.append(c.clone())
        exact = (c[:, :1] * TIMES).exp() + c[:, 1:2] * TIMES.sin() + c[:, 2:] + self.shift
        return exact + self.noise * torch.randn_like(exact)

    @property
    def points(self):
        return [tuple(row) for batch in self.batches for row in batch.tolist()]


def inverted(model, file, **options):
    return invert(model, DATA, EuclideanBasis(3), error=0.02, checkpoint=file, **options)


@pytest.fixture
def always_due(monkeypatch):
    monkeypatch.setattr("torchcbo.driver.checkpoint.Checkpoint.save_if_due", lambda it: it.save())


@pytest.mark.parametrize(
    ("options", "stride"), [({}, 2), ({"robust": True, "fit_error": True, "restarts": 1}, 11)]
)
def test_a_kill_at_any_batch_goes_on_through_the_same_points(tmp_path, always_due, options, stride):
    model = Model(tmp_path / "whole")
    whole = inverted(model, tmp_path / "whole", **options)
    draws, copies = whole.draw(2), sorted(tmp_path.glob("*.pt"))
    assert len(copies) == len(model.batches) - 1
    for copy in copies[::stride]:
        again, done = Model(), sum(map(len, model.batches[: int(copy.stem)]))
        resumed = inverted(again, copy, **options)
        assert torch.equal(resumed.x, whole.x) and torch.equal(resumed.draw(2), draws)
        assert (resumed.nfev, resumed.message) == (whole.nfev, whole.message)
        assert set(again.points) <= set(model.points)
        assert len(again.points) <= whole.nfev - done + 6


@pytest.mark.parametrize("noise", [0.0, 1e-5])
def test_repeating_a_finished_job_costs_a_few_checks(tmp_path, noise):
    first = inverted(Model(noise=noise), tmp_path / "job.pt", max_evaluations=2000)
    model = Model(noise=noise)
    second = inverted(model, tmp_path / "job.pt", max_evaluations=2000)
    assert len(model.points) <= 10 and second.nfev == first.nfev
    assert second.success and torch.equal(second.x, first.x)


def test_a_slightly_changed_model_gets_no_stale_answer(tmp_path):
    first = inverted(Model(), tmp_path / "job.pt")
    second = inverted(Model(shift=1e-4), tmp_path / "job.pt")
    assert not torch.equal(second.residuals, first.residuals)
    torch.testing.assert_close(
        second.residuals, (Model(shift=1e-4)(second.x[None])[0] - DATA) / 0.02
    )


def test_another_model_is_refused_and_leaves_the_file(tmp_path):
    inverted(Model(), file := tmp_path / "job.pt")
    before = file.read_bytes()
    with pytest.raises(ValueError, match="another problem"):
        inverted(Model(shift=0.1), file)
    assert file.read_bytes() == before


def test_a_search_after_a_poor_descent_resumes_too(tmp_path, counted):
    def run(model, file):
        with pytest.warns(RuntimeWarning, match="too much for chance|Ctrl-C"):
            return invert(model, DATA, EuclideanBasis(3), error=0.002, checkpoint=file, seed=0)

    whole = run(model := counted(Model()), None)
    for call in 2, len(model.sizes) // 2, len(model.sizes):
        run(counted(Model(), stop_at=call), tmp_path / f"{call}.pt")
        resumed = run(Model(), tmp_path / f"{call}.pt")
        assert torch.equal(resumed.x, whole.x) and resumed.nfev == whole.nfev


def test_an_error_in_the_error_bars_loses_no_batch(tmp_path, counted):
    whole = counted(Model())
    inverted(whole, None, seed=0)

    def failing(c):
        if len(model.batches) == len(whole.sizes) - 1:
            raise OSError("the licence server is away")
        return model(c)

    model, again = Model(), Model()
    with pytest.raises(OSError, match="licence"):
        inverted(failing, tmp_path / "job.pt", seed=0)
    assert inverted(again, tmp_path / "job.pt").success
    assert len(again.points) <= whole.sizes[-1] + 6


def test_a_file_of_format_2_gives_its_answer_and_gains_the_error_bars(tmp_path):
    file = shutil.copy(Path(__file__).with_name("format-2.pt"), tmp_path)
    posterior, model = inverted(Model(), file, seed=0), Model()
    assert posterior.success and posterior.fun == pytest.approx(6.040066)  # as it was then
    assert torch.equal(inverted(model, file).x, posterior.x) and len(model.points) <= 10
