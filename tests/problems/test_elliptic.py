import math

import pytest
import torch

from torchcbo import problems

both_forms = pytest.mark.parametrize("orthonormal", [False, True])


def hessian(problem):
    return torch.autograd.functional.hessian(problem.energy, problem.solution)


@both_forms
def test_the_manufactured_solution_is_the_minimizer(orthonormal):
    problem = problems.elliptic_energy(orthonormal=orthonormal)
    minimum = -(math.pi**2) / 2 - 1 / 8
    assert problem.optimum == pytest.approx(minimum, abs=1e-12)
    assert float(problem.energy(problem.solution)) == pytest.approx(minimum, abs=1e-12)
    assert torch.func.grad(problem.energy)(problem.solution).abs().max() < 1e-8

    points = torch.rand(50, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    exact = torch.sin(math.pi * points).prod(dim=1)
    torch.testing.assert_close(problem.basis(problem.solution, points), exact)


def test_orthonormal_modes_have_the_conditioning_of_the_diffusion_coefficient():
    eigenvalues = torch.linalg.eigvalsh(hessian(problems.elliptic_energy()))
    assert 1 < eigenvalues.min() < eigenvalues.max() < 3


def test_the_papers_modes_are_nearly_dependent():
    assert torch.linalg.cond(hessian(problems.elliptic_energy(orthonormal=False))) > 1e11


@both_forms
def test_the_minimum_falls_with_each_of_the_first_modes(orthonormal):
    minima = [problems.elliptic_energy(m, orthonormal=orthonormal).optimum for m in (1, 2, 3, 4)]
    assert minima[0] > minima[1] > minima[2] > minima[3]
