import pytest
import torch

from benchmarks.problems.regressions import regression

# Made up, in NIST's layout: y = 2 x^3, with the last value off by 1.
FILE = """Starting Values   (lines 3 to 4)
Data              (lines 6 to  8)
  b1 =   1     4    2.0E+00  1.0E-02
  b2 =   5     6    3.0E+00  1.0E-02
Residual Sum of Squares:   1.0E+00
  2.0E0   1.0
 16.0E0   2.0
 55.0E0   3.0
"""


def written(tmp_path, text):
    path = tmp_path / "DanWood.dat"
    path.write_text(text)
    return path


def test_a_file_gives_a_benchmark_for_each_start(tmp_path):
    first, second = regression(written(tmp_path, FILE))
    assert [first.start.tolist(), second.start.tolist()] == [[1, 5], [4, 6]]
    assert (first.optimum, first.tolerance) == (0.5, 0.5e-4)
    residuals = second.terms(torch.tensor([[2.0, 3.0], [1.0, 1.0]])).residuals
    assert residuals.tolist() == [[0, 0, -1], [-1, -14, -52]]


@pytest.mark.parametrize(
    ("text", "message"),
    [(FILE.replace("55.0", "56.0"), "certified sum"), ("<html>", "which lines")],
)
def test_a_file_that_is_not_nists_is_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        regression(written(tmp_path, text))
