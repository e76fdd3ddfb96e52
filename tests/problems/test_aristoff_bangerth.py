import math

import numpy as np
import pytest
import skfem
import torch
from skfem.helpers import dot, grad
from skfem.models.poisson import unit_load

from torchcbo import problems
from torchcbo.problems.numbers import read_numbers

LN_THETA = np.random.default_rng(0).normal(size=64)


@pytest.fixture(scope="module")
def pressures():
    """The sensors' values for LN_THETA, by scikit-fem."""

    @skfem.BilinearForm
    def diffusion(u, v, w):
        i, j = (8 * w.x).astype(int)
        return np.exp(LN_THETA)[i + 8 * j] * dot(grad(u), grad(v))

    fem = skfem.Basis(skfem.MeshQuad().refined(5), skfem.ElementQuad1())
    system = skfem.condense(diffusion.assemble(fem), 10 * unit_load.assemble(fem), D=fem.get_dofs())
    sensors = np.array([(p, q) for p in range(1, 14) for q in range(1, 14)]).T / 14
    return fem.probes(sensors) @ skfem.solve(*system)


@pytest.fixture(scope="module")
def problem(pressures, tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "z.txt"
    np.savetxt(path, pressures + 0.05)
    return problems.aristoff_bangerth(path)


def test_pressures_and_energy_agree_with_scikit_fem(problem, pressures):
    assert problem.energy.predict(LN_THETA).numpy() == pytest.approx(pressures, abs=1e-12)
    assert problem.energy(LN_THETA).item() == pytest.approx(169 / 2 + LN_THETA @ LN_THETA / 8)


def test_the_solution_is_a_minimum(problem):
    steps = 1e-3 * torch.cat([torch.eye(64), -torch.eye(64)])
    assert (problem.energy(problem.solution + steps) > problem.optimum).all()


def test_a_wild_particle_is_infinitely_bad_and_spares_the_rest(problem):
    energies = problem.energy(torch.stack([problem.solution, torch.full((64,), 1e3).double()]))
    assert energies.tolist() == pytest.approx([problem.optimum, math.inf])


def test_made_data_reveal_both_squares_in_float32_too():
    problem = problems.aristoff_bangerth(dtype=torch.float32)
    blocks = problem.solution.reshape(8, 8)
    assert blocks[1:3, 1:3].mean() < -1.5 and blocks[5:7, 5:7].mean() > 0.5
    assert problem.energy(problem.solution).dtype == torch.float32


@pytest.mark.parametrize("measurements", [np.ones(168), np.full(169, np.nan)])
def test_bad_measurements_are_refused(measurements):
    with pytest.raises(ValueError, match="169 finite numbers"):
        problems.aristoff_bangerth(measurements)


@pytest.mark.parametrize(
    "data",
    [
        b"0.5\n-1.25\n3\n0.04\n",
        b"\xef\xbb\xbf0.5,-1.25\r\n\r\n3,4e-2,\r\n",
        "Druck in Pa\n0,5;\N{MINUS SIGN}1,25\n3;0,04".encode("utf-16"),
        b"Messung f\xfcr 2 Reihen\n0,5\r-1,25\r3\r0,04",
        b'# 4 sensors\n"0.5"\t"-1.25"\n+3. 4.0D-02 # last\n',
        b"[0.5, -1.25, 3, 0.04]",
    ],
)
def test_files_are_read_however_they_were_saved(data, tmp_path):
    (tmp_path / "z").write_bytes(data)
    assert read_numbers(tmp_path / "z", 4) == [0.5, -1.25, 3, 0.04]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1\n2\n3.o\n4", "line 3: '3.o'"),
        ("nan\n2\n3\n4", "line 1: 'nan'"),
        ("0,1.5\n1,2.5\n2,3.5\n3,4.5", "8 numbers, not 4"),
        ("N/A\n2\n3\n4", "Line 1, starting 'N/A'"),
        ("", "0 numbers"),
    ],
)
def test_a_faulty_file_is_refused_with_the_cause(text, message, tmp_path):
    (tmp_path / "z").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_numbers(tmp_path / "z", 4)
