"""Classical variational problems with a constraint, across bases and scales, from the defaults.

The curves vanish at both ends of (0, 1). Their least values are the textbooks'.
"""

import math

import numpy as np
import pytest
from numpy.polynomial import legendre
from scipy.optimize import brentq

from torchcbo import LegendreBasis, SineBasis, Terms, minimize

NODES, WEIGHTS = legendre.leggauss(200)
X, WEIGHTS = (NODES + 1) / 2, WEIGHTS / 2


def sines(modes):
    waves = np.pi * np.arange(1, modes + 1)[:, None]
    return SineBasis(modes), 2**0.5 * np.sin(waves * X), 2**0.5 * waves * np.cos(waves * X)


def polynomials(modes):
    """Whose slopes are Legendre's."""
    series = np.eye(modes + 1)[:, 1:] * np.sqrt(2 * np.arange(1, modes + 1) + 1)
    values = legendre.legval(NODES, legendre.legint(series, lbnd=-1)) / 2
    return LegendreBasis(modes), values, legendre.legval(NODES, series)


def arc(slope):
    return np.sqrt(1 + slope**2)


def hanging(length):
    """The height of a catenary's centre of mass, times its length."""
    a = brentq(lambda a: 2 * a * math.sinh(1 / (2 * a)) - length, 0.1, 10)
    return (1 - length * math.cosh(1 / (2 * a))) * a / 2


# A circular arc that turns by one radian on either side of its middle.
LENGTH, AREA = 1 / math.sin(1), (1 - math.sin(2) / 2) / (2 * math.sin(1)) ** 2

# The integrands of the energy and of the constraint, that constraint's kind, and the least value.
PROBLEMS = {
    "Dido": (lambda u, s: (-u, arc(s) - LENGTH), "zero", -AREA),
    "Dido, with rope to spare": (lambda u, s: (-u, arc(s) - LENGTH), "nonpositive", -AREA),
    "the shortest fence": (lambda u, s: (arc(s), u - AREA), "zero", LENGTH),
    "a chain": (lambda u, s: (u * arc(s), arc(s) - 1.25), "zero", hanging(1.25)),
    "a taut chain": (lambda u, s: (u * arc(s), arc(s) - 1.02), "zero", hanging(1.02)),
    "the lowest tone": (lambda u, s: (s**2, u**2 - 1), "zero", math.pi**2),
    "Wirtinger": (lambda u, s: (-(u**2), s**2 - 1), "zero", -(math.pi**-2)),
}


def cost(name, basis, **options):
    (integrands, kind, least), (space, values, slopes) = PROBLEMS[name], basis

    def terms(swarm):
        energy, constraint = integrands(swarm.numpy() @ values, swarm.numpy() @ slopes)
        return Terms(energy @ WEIGHTS, **{kind: constraint @ WEIGHTS})

    target = least + 1e-3 * abs(least)
    result = minimize(terms, space, target=target, max_evaluations=2_000, seed=0, **options)
    assert result.success and result.fun > least - 1e-4 * abs(least)
    return result.nfev


@pytest.mark.parametrize("scale", [0.1, None, 10])
@pytest.mark.parametrize("basis", [sines, polynomials])
def test_each_is_solved_in_a_few_hundred_evaluations(basis, scale):
    assert np.median([cost(name, basis(48), scale=scale) for name in PROBLEMS]) <= 250


def test_ten_times_the_modes_cost_no_more():
    coarse, fine = (sum(cost(name, sines(modes)) for name in PROBLEMS) for modes in (12, 120))
    assert fine <= 1.5 * coarse
