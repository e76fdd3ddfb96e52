"""The bifunctional catalyst blend (Luus, Iterative Dynamic Programming, 6.2.1)."""

import torch
from torch import Tensor

from torchcbo.bases import EuclideanBasis
from torchcbo.problems.problem import Energy, Problem, placed

_STAGES = 10
_SPECIES = 7
_LENGTH = 2000.0
# (from species, to species): the coefficients of 1, u, u^2 and u^3 in the reaction's rate.
_REACTIONS = {
    (1, 2): (0.2918487e-02, -0.8045787e-02, 0.6749947e-02, -0.1416647e-02),
    (2, 3): (0.9509977e01, -0.3500994e02, 0.4283329e02, -0.1733333e02),
    (2, 5): (0.2682093e02, -0.9556079e02, 0.1130398e03, -0.4429997e02),
    (5, 2): (0.2087241e03, -0.7198052e03, 0.8277466e03, -0.3166655e03),
    (5, 4): (0.1350005e01, -0.6850027e01, 0.1216671e02, -0.6666689e01),
    (4, 5): (0.1921995e-01, -0.7945320e-01, 0.1105666e00, -0.5033333e-01),
    (6, 5): (0.1323596e00, -0.4696255e00, 0.5539323e00, -0.2166664e00),
    (5, 6): (0.7339981e01, -0.2527328e02, 0.2993329e02, -0.1199999e02),
    (5, 7): (-0.3950534e00, 0.1679353e01, -0.1777829e01, 0.4974987e00),
    (7, 5): (-0.2504665e-04, 0.1005854e-01, -0.1986696e-01, 0.9833470e-02),
}


def catalyst_blend(
    *, device: torch.device | str | None = None, dtype: torch.dtype = torch.float64
) -> Problem:
    """Blend a catalyst along a tubular reactor: a bounded problem with many local maxima.

    Choose the blend, in [0.6, 0.9], on each of ten equal stages, to maximize 1000 times the
    outflow of the last of seven species. The published global maximum is 10.0942; the next is
    10.0527. The search starts in the middle of the box, with a deviation of a third of its width.

    >>> problem = catalyst_blend()
    >>> round(float(problem.energy(problem.solution)), 4), problem.options["maximize"]
    (10.0942, True)
    """
    solution = torch.tensor([0.6661, 0.6734, 0.6764] + 7 * [0.9], dtype=torch.float64)
    options = {
        "init": torch.full_like(solution, 0.75),
        "scale": 0.1,
        "bounds": (0.6, 0.9),
        "maximize": True,
    }
    basis = EuclideanBasis(_STAGES)
    problem = Problem("catalyst-blend", _Outflow(), basis, 10.0942, solution, options)
    return placed(problem, device, dtype)


class _Outflow(Energy):
    """The kinetics are linear, so a stage is one matrix exponential, with no time steps."""

    kinetics: Tensor

    def __init__(self) -> None:
        super().__init__(_STAGES)
        kinetics = torch.zeros(4, _SPECIES, _SPECIES, dtype=torch.float64)
        for (source, product), cubic in _REACTIONS.items():
            rate = torch.tensor(cubic, dtype=torch.float64)
            kinetics[:, source - 1, source - 1] -= rate
            kinetics[:, product - 1, source - 1] += rate
        self.register_buffer("kinetics", kinetics * _LENGTH / _STAGES)

    def evaluate(self, swarm: Tensor) -> Tensor:
        powers = torch.linalg.vander(swarm.T, N=4)
        stages = torch.linalg.matrix_exp(torch.tensordot(powers, self.kinetics, dims=1))
        species = stages[0, :, :, :1]  # only the first species flows in
        for stage in stages[1:]:
            species = stage @ species
        return 1000 * species[:, -1, 0]
