"""Any family of functions, made orthonormal."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from torchcbo import checks
from torchcbo.bases import inputs, quadrature
from torchcbo.bases.base import Basis, require_linear
from torchcbo.bases.derivatives import differentiate
from torchcbo.bases.family import Family
from torchcbo.bases.inputs import Box, Function, Orders
from torchcbo.bases.quadrature import Rule
from torchcbo.checks import CPU


class OrthonormalizedBasis(Basis):
    """The Gram-Schmidt basis of a family: its first k modes span the family's first k functions.

    It comes from a QR factorization of weighted samples, which loses half as many digits as
    factoring the Gram matrix would. A family that would keep fewer than four is refused, and the
    error names the first function at fault. The basis pickles if the functions do.

    Args:
        functions: a function from points `(P,)` or `(P, d)` to values `(P, M)`, a list of M
            functions to values `(P,)`, or a `Basis`. They get float64 points on the CPU, and need
            to be torch code only if they are differentiated.
        domain: an interval `(a, b)`, or one for each axis. By default (0, 1), the domain of a
            `Basis`, or the box around a given `quadrature`.
        norm: "L2", or "H1" for the integral of u^2 + |grad u|^2, which needs continuous
            functions. `project` uses the same norm.
        quadrature: `(points, weights)` that define the integral, for a weight function or a
            region inside the box. By default a Gauss rule, refined until it resolves the family.

    Example:
        >>> basis = OrthonormalizedBasis(lambda x: x[:, None] ** torch.arange(1, 5), norm="H1")
        >>> round(basis.project(lambda x: x).square().sum().item(), 9)  # 1/3 + 1
        1.333333333
    """

    def __init__(
        self,
        functions: Function | Sequence[Function] | Basis,
        domain: Any = None,
        *,
        norm: Literal["L2", "H1"] = "L2",
        quadrature: tuple[Any, Any] | None = None,
    ) -> None:
        if norm not in ("L2", "H1"):
            raise ValueError(f'norm must be "L2" or "H1", got {norm!r}.')
        rule = None if quadrature is None else _checked_rule(quadrature)
        box = _choose_box(domain, functions, rule)
        family = Family(functions, box)
        super().__init__(family.size, box)
        checks.fits_in_memory(
            f"Orthonormalizing {self.dim:,} functions", 1024 * self.dim**2, CPU, "Use fewer."
        )
        self.norm = norm
        self._family = family
        self._terms = inputs.derivative(0, len(box))  # whose squares the norm integrates
        if norm == "H1":
            self._terms += inputs.derivative(1, len(box))

        self._given = rule
        if rule is None:
            self._edges = [self._adapted_edges()] if len(box) == 1 else self._refined_edges()
        else:
            inputs.points(rule[0], box)
        self._transform = self._invert(self._factor(self._rule()))

    def family_coefficients(self, coefficients: Any) -> Tensor:
        """The coefficients `(..., M)` of the same functions in the family as it was given."""
        c = inputs.coefficients(coefficients, self.dim, self._like)
        return c @ self._transform.T.to(c)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, norm={self.norm!r}"

    def _matrix(self, x: Tensor, orders: Orders) -> Tensor:
        return (self._family(x.to(CPU), orders) @ self._transform).to(x)

    def _panels(self) -> list[Tensor]:
        return self._edges

    def _given_rule(self) -> Rule | None:
        return self._given and (self._given[0].clone(), self._given[1].clone())

    def _rule(self, at_least: int = 1) -> Rule:
        return self._given_rule() or super()._rule(at_least)

    def _project(self, function: Function) -> Tensor:
        def sample(x: Tensor, orders: Orders) -> Tensor:
            def values(x: Tensor) -> Tensor:
                return inputs.samples(function, x, self._like, differentiable=any(orders))

            return differentiate(values, orders)(x)

        x, weights = self._rule_for(lambda x: torch.stack([sample(x, o) for o in self._terms]))
        integrals = [self._integrals(sample(x, o) * weights, x, o) for o in self._terms]
        return torch.stack(integrals).sum(dim=0)

    def _adapted_edges(self) -> Tensor:
        def sample(x: Tensor) -> Tensor:
            return torch.cat([self._family(x, orders).T for orders in self._terms])

        # A power of two, so that the jumps of dyadic families fall on edges.
        edges = quadrature.even_edges(self._box[0], max(1 << (self.dim // 2).bit_length(), 16))
        return quadrature.adapted(edges, sample, self._family.rounding, self.dim)

    def _refined_edges(self) -> list[Tensor]:
        """Halve the panels of a product rule until one of lower order agrees with it."""
        d, orders = len(self._box), (quadrature.ORDER - 3, quadrature.ORDER)
        panels = math.ceil(self.dim ** (1 / d) / 10)
        while True:
            edges = [quadrature.even_edges(interval, panels) for interval in self._box]
            rules = [quadrature.product([quadrature.gauss(e, n) for e in edges]) for n in orders]
            coarse, fine = (r.T @ r for r in map(self._factor, rules))
            size = fine.diagonal().sqrt()
            change = float(((fine - coarse) / torch.outer(size, size)).nan_to_num().abs().max())
            points = len(rules[1][1])
            if change < 1000 * self._family.rounding or points * 2**d * max(self.dim, 32) > 2**25:
                break
            panels *= 2
        if change > 1e-6:
            warnings.warn(
                f"A rule of {points:,} points leaves the inner products of these functions "
                f"uncertain by about {change:.0e}. If they have jumps or kinks, pass a quadrature "
                "that follows them.",
                stacklevel=3,
            )
        return edges

    def _factor(self, rule: Rule) -> Tensor:
        """R of the weighted samples, updated a block of rows at a time to bound the memory."""
        r = torch.zeros(self.dim, self.dim, dtype=torch.float64, device=CPU)
        rows = max(2**20 // self.dim, 4 * self.dim)
        for x, weights in zip(rule[0].split(rows), rule[1].split(rows), strict=True):
            for orders in self._terms:
                block = self._family(x, orders).detach() * weights.sqrt()[:, None]
                r = torch.linalg.qr(torch.cat([r, block]), mode="r").R
        if not r.isfinite().all():
            raise ValueError(
                f"The functions have no finite {self.norm} norm: some are NaN or infinite inside "
                f"the domain {self.domain}."
            )
        return r * torch.where(r.diagonal() < 0, -1, 1)[:, None]

    def _invert(self, r: Tensor) -> Tensor:
        identity = torch.eye(self.dim, dtype=r.dtype, device=CPU)
        zero = r.diagonal() == 0
        inverse = torch.linalg.solve_triangular(r + zero.diag(), identity, upper=True)
        # Mode k is a sum of the family's functions; this is the rounding error of that sum.
        error = self._family.rounding * (r.norm(dim=0)[:, None] * inverse).norm(dim=0)
        lost = zero | ~(error < 1e-4)
        if lost.any():
            first = int(lost.nonzero()[0])
            raise ValueError(
                f"The functions are linearly dependent: number {first} (counting from 0) is zero, "
                "or a combination of those before it, to working precision. Drop it, or use a "
                "better conditioned family."
            )
        return inverse


def _checked_rule(quadrature: Any) -> Rule:
    if not isinstance(quadrature, Sequence) or len(quadrature) != 2:
        raise TypeError("quadrature must be a pair (points, weights).")
    x, weights = (inputs.on_host("quadrature", part) for part in quadrature)
    if x.ndim not in (1, 2) or weights.shape != x.shape[:1] or not len(x):
        raise ValueError(
            "quadrature must be points (P,) or (P, d) and weights (P,), "
            f"got {tuple(x.shape)} and {tuple(weights.shape)}."
        )
    if not (x.isfinite().all() and weights.isfinite().all() and (weights >= 0).all()):
        raise ValueError("quadrature must have finite points, and finite weights of at least 0.")
    return x.reshape(len(x), -1), weights


def _choose_box(domain: Any, functions: Any, rule: Rule | None) -> Box:
    if isinstance(functions, Basis):
        require_linear("OrthonormalizedBasis", functions)
        own = functions._require_box()
        if domain is None:
            return own
        inputs.points(torch.tensor(inputs.box(domain), dtype=torch.float64, device=CPU).T, own)
    if domain is None and rule is not None:
        domain = torch.stack(rule[0].aminmax(dim=0), dim=1)
    return inputs.box((0.0, 1.0) if domain is None else domain)
