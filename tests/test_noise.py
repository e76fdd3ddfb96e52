import math

import numpy as np
import pytest
import torch

from torchcbo import (
    AnisotropicNoise,
    EuclideanBasis,
    IsotropicNoise,
    SineBasis,
    TensorProductBasis,
    TraceClassNoise,
)


def test_trace_of_the_power_law_tends_to_zeta_of_two_while_the_isotropic_one_grows():
    assert float(TraceClassNoise.power_law(10**5).trace) == pytest.approx(math.pi**2 / 6, abs=2e-5)
    assert IsotropicNoise(175).trace == 175


def test_only_anisotropic_noise_is_independent_by_default():
    kinds = TraceClassNoise([1.0]), IsotropicNoise(1), AnisotropicNoise(1)
    assert [noise.common for noise in kinds] == [True, True, False]


@pytest.mark.parametrize("values", [[4, 1, 0], np.array([0, 1, 4.0])[::-1], np.float32([4, 1, 0])])
def test_eigenvalues_of_any_array_type_are_copied(values):
    noise = TraceClassNoise(values)
    assert noise.eigenvalues.dtype == torch.float64
    assert noise.eigenvalues.tolist() == [4, 1, 0]
    noise.eigenvalues.zero_()
    assert values[0] == 4


def test_follows_to():
    noise = TraceClassNoise.power_law(3).to("meta", torch.float32)
    assert (noise.trace.device.type, noise.trace.dtype) == ("meta", torch.float32)


def test_matern_of_smoothness_one_half_is_the_ornstein_uhlenbeck_spectrum():
    density = 1 / (1 + (0.3 * math.pi * torch.arange(1.0, 9, dtype=torch.float64) / 2) ** 2)
    noise = TraceClassNoise.matern(SineBasis(8, (0, 2)), length_scale=0.3, smoothness=0.5)
    torch.testing.assert_close(noise.eigenvalues, density / density[0])


def test_matern_takes_the_spatial_dimension_into_account():
    square = TensorProductBasis(SineBasis(2), SineBasis(2))
    density = (2 + math.pi**2 * torch.tensor([2, 5, 5, 8], dtype=torch.float64)) ** -2
    torch.testing.assert_close(
        TraceClassNoise.matern(square, 1, 1).eigenvalues, density / density[0]
    )


@pytest.mark.parametrize(
    ("build", "word"),
    [
        (lambda: TraceClassNoise([]), "eigenvalues"),
        (lambda: TraceClassNoise([1, -1]), "negative"),
        (lambda: TraceClassNoise([1, math.nan]), "finite"),
        (lambda: TraceClassNoise([0, 0]), "all zero"),
        (lambda: TraceClassNoise([[1.0]]), "shape"),
        (lambda: TraceClassNoise([1], common="no"), "common"),
        (lambda: TraceClassNoise.power_law(0), "dim"),
        (lambda: TraceClassNoise.power_law(3, math.nan), "decay"),
        (lambda: IsotropicNoise(10**13), "GiB"),
        (lambda: TraceClassNoise.matern(SineBasis(3), 0, 1), "length_scale"),
        (lambda: TraceClassNoise.matern(3, 1, 1), "basis"),
        (lambda: TraceClassNoise.matern(EuclideanBasis(3), 1, 1), "EuclideanBasis"),
    ],
)
def test_bad_arguments_are_named(build, word):
    with pytest.raises((ValueError, TypeError, MemoryError), match=word):
        build()
