"""Functions on a box, as products of functions on its sides."""

import functools
import math

import torch
from torch import Tensor, nn

from torchcbo import checks
from torchcbo.bases import inputs, quadrature, sampling
from torchcbo.bases.base import Basis, common_placement, require_linear
from torchcbo.bases.inputs import Function, Orders
from torchcbo.bases.quadrature import Rule
from torchcbo.checks import CPU


class TensorProductBasis(Basis):
    """All products of one mode from each axis, ordered by frequency; orthonormal in L2 of the box.

    Points that lie on a grid, in any order and even with holes, are evaluated axis by axis, with
    no matrix of all modes at all points. Points `(Px, Py, 2)` give values `(..., Px, Py)`.

    Args:
        bases: for each axis, a basis of L2 on an interval.

    Example:
        >>> from torchcbo import CosineBasis, SineBasis
        >>> basis = TensorProductBasis(SineBasis(64), CosineBasis(64, domain=(0, 2)))
        >>> grid = torch.cartesian_prod(torch.linspace(0, 1, 256), torch.linspace(0, 2, 256))
        >>> basis.on(grid)(torch.ones(3, 4096)).shape
        torch.Size([3, 65536])
    """

    def __init__(self, *bases: Basis) -> None:
        like = common_placement("TensorProductBasis", bases)
        axes: list[Basis] = []
        for basis in bases:
            require_linear("TensorProductBasis", basis)
            axes += basis._axes if isinstance(basis, TensorProductBasis) else [basis]
        for axis in axes:
            if len(axis._box) != 1 or getattr(axis, "norm", "L2") != "L2":
                raise ValueError(
                    f"TensorProductBasis takes a basis of L2 on an interval for each axis, got "
                    f"{axis}. For another norm, pass the product to OrthonormalizedBasis."
                )
        dim = math.prod(axis.dim for axis in axes)
        checks.fits_in_memory(
            f"A product of {dim:,} modes", 48 * dim, CPU, "Use fewer modes on each axis."
        )
        super().__init__(dim, [axis._box[0] for axis in axes])
        self._like = like
        self.bases = nn.ModuleList(axes)
        squares = self._squared_wavenumbers()
        # Rounded, so that equal frequencies keep one order on every machine.
        self._order = (
            (squares / squares.max().clamp(min=1e-300)).round(decimals=13).argsort(stable=True)
        )

    @property
    def _axes(self) -> list[Basis]:
        return [axis for axis in self.bases if isinstance(axis, Basis)]

    def _squared_wavenumbers(self) -> Tensor:
        """Of the products in row-major order, the last axis fastest."""
        total = torch.zeros(1, dtype=torch.float64, device=CPU)
        for axis in self._axes:
            total = (total[:, None] + axis._wavenumbers() ** 2).flatten()
        return total

    def _wavenumbers(self) -> Tensor:
        return self._squared_wavenumbers()[self._order].sqrt()

    def _nesting(self) -> Tensor:
        shares = [(axis._nesting() + 1) / axis.dim for axis in self._axes]
        shells = torch.stack(torch.meshgrid(*shares, indexing="ij")).amax(dim=0)
        return shells.flatten()[self._order].argsort(stable=True)

    def _mean_squares(self) -> Tensor:
        squares = functools.reduce(torch.kron, (axis._mean_squares() for axis in self._axes))
        return squares[self._order]

    def _matrix(self, x: Tensor, orders: Orders) -> Tensor:
        products = x.new_ones(len(x), 1)
        for axis, column, order in zip(self._axes, x.split(1, dim=1), orders, strict=True):
            products = (products[:, :, None] * axis._matrix(column, (order,))[:, None]).flatten(1)
        return products[:, self._order.to(x.device)]

    def _sampler(self, x: Tensor, orders: Orders, shape: tuple[int, ...]) -> nn.Module:
        if checks.has_values(x) and not inputs.is_differentiated(x):
            ticks, places = zip(
                *(column.unique(return_inverse=True) for column in x.T), strict=True
            )
            if math.prod(map(len, ticks)) <= 8 * len(x):
                index = torch.zeros_like(places[0])
                for tick, place in zip(ticks, places, strict=True):
                    index = index * len(tick) + place
                factors = [
                    axis._rounded_matrix(tick[:, None], (order,)).to(self._like)
                    for axis, tick, order in zip(self._axes, ticks, orders, strict=True)
                ]
                return sampling.Separable(factors, self._order.argsort(), index, shape)
        return super()._sampler(x, orders, shape)

    def _rule(self, at_least: int = 1) -> Rule:
        return quadrature.product(self._axis_rules(at_least))

    def _axis_rules(self, at_least: int) -> list[Rule]:
        per_axis = int(at_least ** (1 / len(self._box)))
        return [axis._given_rule() or axis._rule(per_axis) for axis in self._axes]

    def _project(self, function: Function) -> Tensor:
        # A jump can run in any direction, so refine everywhere, to about a million points.
        rules = self._axis_rules(at_least=2**20)
        values = inputs.samples(function, quadrature.product(rules)[0], self._like)
        factors = [
            axis._matrix(x, (0,)).T * weights
            for axis, (x, weights) in zip(self._axes, rules, strict=True)
        ]
        return sampling.contract(values, factors)[..., self._order]
