"""The classical orthonormal bases of L2 on an interval."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from torchcbo.bases import inputs, quadrature
from torchcbo.bases.base import Basis
from torchcbo.bases.inputs import Function, Orders
from torchcbo.bases.quadrature import Rule
from torchcbo.checks import CPU


class _IntervalBasis(Basis):
    """A basis given in closed form on (0, 1), and stretched to the domain."""

    def __init__(self, modes: int, domain: Any = (0.0, 1.0)) -> None:
        if len(inputs.box(domain)) != 1:
            raise ValueError(
                f"domain must be one interval (a, b), got {domain}. For a box, give one basis "
                "for each axis to TensorProductBasis."
            )
        super().__init__(modes, domain)
        self._start, end = self._box[0]
        self._length = end - self._start

    def _unit_matrix(self, t: Tensor, order: int) -> Tensor:
        """A derivative of the basis of L2(0, 1) at points `(P, 1)`, as `(P, M)`."""
        raise NotImplementedError

    def _panels(self) -> list[Tensor]:
        return [quadrature.even_edges(self._box[0], self.dim // 5 + 1)]

    def _matrix(self, x: Tensor, orders: Orders) -> Tensor:
        (order,) = orders
        t = (x - self._start) / self._length
        return self._unit_matrix(t, order) * self._length ** -(order + 0.5)

    def _mean_squares(self) -> Tensor:
        return torch.full((self.dim,), 1 / self._length, dtype=torch.float64, device=CPU)

    def _project(self, function: Function) -> Tensor:
        sample = functools.partial(inputs.samples, function, like=self._like)
        x, weights = self._rule_for(sample)
        return self._integrals(sample(x) * weights, x, (0,))


class _Waves(_IntervalBasis):
    """Sines and cosines."""

    def _half_waves(self, k: Tensor) -> tuple[Tensor, Tensor]:
        """For modes k = 0, 1, ...: how many half waves each has, and whether it is a cosine."""
        raise NotImplementedError

    def _unit_matrix(self, t: Tensor, order: int) -> Tensor:
        n, cosine = self._half_waves(torch.arange(self.dim, dtype=t.dtype, device=t.device))
        amplitude = (1 + n.sign()).sqrt() * (math.pi * n) ** order
        # Each derivative advances a wave by a quarter of a turn.
        return amplitude * torch.sin(math.pi * (n * t + (cosine.to(t) + order) % 4 / 2))

    def _wavenumbers(self) -> Tensor:
        n, _ = self._half_waves(torch.arange(self.dim, dtype=torch.float64, device=CPU))
        return math.pi * n / self._length


class SineBasis(_Waves):
    """Functions that vanish at both ends: sqrt(2) sin(k pi x) on (0, 1), k = 1..modes.

    Example:
        >>> basis = SineBasis(16, domain=(0, 2))
        >>> values = basis.on(torch.linspace(0, 2, 50))
        >>> values(torch.ones(100, 16)).shape
        torch.Size([100, 50])
    """

    def _half_waves(self, k: Tensor) -> tuple[Tensor, Tensor]:
        return k + 1, k < 0


class CosineBasis(_Waves):
    """Functions with flat ends: 1, then sqrt(2) cos(k pi x) on (0, 1), k = 1..modes - 1.

    Example:
        >>> round(CosineBasis(4).project(lambda x: x)[0].item(), 12)  # the mean
        0.5
    """

    def _half_waves(self, k: Tensor) -> tuple[Tensor, Tensor]:
        return k, k >= 0


class FourierBasis(_Waves):
    """Periodic functions: 1, then sqrt(2) cos(2 pi k x) and sqrt(2) sin(2 pi k x) in turn.

    With an odd number of modes every cosine has its sine.

    Example:
        >>> FourierBasis(3)([0, 0, 1], [0.25])
        tensor([1.4142], dtype=torch.float64)
    """

    def _half_waves(self, k: Tensor) -> tuple[Tensor, Tensor]:
        return k + k % 2, (k % 2 == 1) | (k == 0)


class LegendreBasis(_IntervalBasis):
    """Polynomials of degree 0..modes - 1: smooth functions with free ends.

    Example:
        >>> basis = LegendreBasis(3, domain=(-1, 1))
        >>> basis(basis.project(lambda x: x**2), [0.5], derivative=1)
        tensor([1.0000], dtype=torch.float64)
    """

    def _unit_matrix(self, t: Tensor, order: int) -> Tensor:
        # The m-th derivative of P_n is (2m - 1)!! times the Gegenbauer polynomial of degree n - m
        # and index m + 1/2, whose recurrence is as stable as Legendre's own (the case m = 0).
        s, index = 2 * t[:, 0] - 1, order + 0.5
        zero = 0 * s
        columns = [zero] * (order + 1) + [zero + float(math.prod(range(1, 2 * order, 2)))]
        for n in range(1, self.dim - order):
            columns.append(
                torch.addcmul(
                    columns[-2] * ((2 - n - 2 * index) / n),
                    s,
                    columns[-1],
                    value=2 * (n + index - 1) / n,
                )
            )
        degree = torch.arange(self.dim, dtype=t.dtype, device=t.device)
        return torch.stack(columns[1 : self.dim + 1]).T * (2.0**order * (2 * degree + 1).sqrt())

    def _panels(self) -> list[Tensor]:
        # Polynomials oscillate evenly in the angle, so fastest near the ends.
        angle = quadrature.even_edges((0, math.pi / 2), self.dim // 4 + 1)
        return [self._start + self._length * angle.sin() ** 2]

    def _wavenumbers(self) -> Tensor:
        # Degree n changes sign n times, as the n-th cosine does.
        return super()._wavenumbers() - math.pi / self._length


class HaarBasis(_IntervalBasis):
    """Functions with jumps: 1, then the Haar wavelets, level by level and left to right.

    The first 2^j modes span the functions that are constant on 2^j equal cells. At a jump a
    function takes its value from the right; derivatives are zero, as they are between jumps.

    Example:
        >>> HaarBasis(2)([0, 1], [0.0, 0.5, 1.0])
        tensor([ 1., -1., -1.], dtype=torch.float64)
    """

    def _unit_matrix(self, t: Tensor, order: int) -> Tensor:
        k = torch.arange(self.dim, dtype=t.dtype, device=t.device)
        wavelets = 2 ** (torch.frexp(k.clamp(min=1)).exponent.to(t) - 1)  # on the level of mode k
        # Which half of its support a point is in: 0 or 1, and anything else outside it.
        half = (2 * wavelets * t.clamp(0, 1 - 2**-53)).floor() - 2 * (k - wavelets)
        values = wavelets.sqrt() * ((half == 0).to(t) - (half == 1).to(t))
        # Adding 0 t keeps the result in the points' autograd graph.
        return torch.where(k == 0, 1.0, values) * (order == 0) + 0 * t

    def _panels(self) -> list[Tensor]:
        return [quadrature.even_edges(self._box[0], 1 << (self.dim - 1).bit_length())]

    def _rule(self, at_least: int = 1) -> Rule:
        # The modes are constant on each cell: further nodes only serve what multiplies them.
        edges = quadrature.subdivided(self._panels()[0], max(at_least // 4, 4))
        return quadrature.gauss(edges, order=4)

    def _integrals(self, weighted: Tensor, x: Tensor, orders: Orders) -> Tensor:
        # The fast Haar transform of the sums over the finest cells.
        cells = len(self._panels()[0]) - 1
        cell = ((x[:, 0] - self._start) / self._length * cells).long().clamp(0, cells - 1)
        sums = weighted.new_zeros(*weighted.shape[:-1], cells).index_add(-1, cell, weighted)
        levels: list[Tensor] = []
        while sums.shape[-1] > 1:
            left, right = sums[..., 0::2], sums[..., 1::2]
            levels.insert(0, (left - right) * math.sqrt(left.shape[-1]))
            sums = left + right
        return torch.cat([sums, *levels], dim=-1)[..., : self.dim] / math.sqrt(self._length)

    def _wavenumbers(self) -> Tensor:
        # A wavelet is one whole wave across its support.
        k = torch.arange(self.dim, dtype=torch.float64, device=CPU)
        return math.pi * 2 ** torch.frexp(k).exponent.to(k) * k.sign() / self._length
