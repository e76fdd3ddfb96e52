"""Any family of functions, made orthonormal."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from torchcbo import _checks
from torchcbo.bases import _inputs, _quadrature
from torchcbo.bases._base import Basis, differentiate
from torchcbo.bases._inputs import Box, Function, Orders
from torchcbo.bases._quadrature import CPU, Rule


class OrthonormalizedBasis(Basis):
    """The Gram-Schmidt basis of a family: its first k modes span the family's first k functions.

    It comes from a QR factorization of weighted samples, which loses half as many digits as
    factoring the Gram matrix would. A family that is dependent to working precision is refused.

    Args:
        functions: a function from points `(P,)` or `(P, d)` to values `(P, M)`, a list of M
            functions to values `(P,)`, or a `Basis`. They get float64 points on the CPU, and need
            to be torch code only if they are differentiated.
        domain: an interval `(a, b)`, or one for each axis. By default (0, 1), the domain of a
            `Basis`, or the box around a given `quadrature`.
        norm: "L2", or "H1" for the integral of u^2 + |grad u|^2. `project` uses the same norm.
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
        family = _Family(functions, box)
        super().__init__(family.size, box)
        _checks.fits_in_memory(
            f"Orthonormalizing {self.dim:,} functions", 1024 * self.dim**2, CPU, "Use fewer."
        )
        self.norm = norm
        self._family = family
        self._terms = _inputs.derivative(0, len(box))  # whose squares the norm integrates
        if norm == "H1":
            self._terms += _inputs.derivative(1, len(box))

        if rule is not None:
            _inputs.points(rule[0], box)
            self._x, self._weights = rule
        else:
            self._x, self._weights = self._adapted_rule() if len(box) == 1 else self._refined_rule()
        self._transform = self._invert(self._factor((self._x, self._weights)))

    def family_coefficients(self, coefficients: Any) -> Tensor:
        """The coefficients `(..., M)` of the same functions in the family as it was given."""
        c = _inputs.coefficients(coefficients, self.dim, self._like)
        return c @ self._transform.T.to(c)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, norm={self.norm!r}"

    def _matrix(self, x: Tensor, orders: Orders) -> Tensor:
        return (self._family(x.to(CPU), orders) @ self._transform).to(x)

    def _rule(self) -> Rule:
        return self._x.clone(), self._weights.clone()

    def _project(self, function: Function) -> Tensor:
        def sample(x: Tensor, orders: Orders) -> Tensor:
            def values(x: Tensor) -> Tensor:
                return _inputs.samples(function, x, self._like, differentiable=any(orders))

            return differentiate(values, orders)(x)

        total = self._weights.new_zeros(self.dim)
        for orders in self._terms:
            weighted = sample(self._x, orders) * self._weights
            for rows, block in self._blocks(self._x, orders):
                total = total + weighted[..., rows] @ block
        return total

    def _adapted_rule(self) -> Rule:
        def sample(x: Tensor) -> Tensor:
            return torch.cat([self._family(x, orders).T for orders in self._terms])

        # A power of two, so that the jumps of dyadic families fall on edges.
        edges = _quadrature.even_edges(self._box[0], max(1 << (self.dim // 2).bit_length(), 16))
        return _quadrature.adapted(edges, sample, self._family.rounding, self.dim)

    def _refined_rule(self) -> Rule:
        """Halve the panels of a product rule until the inner products stop changing."""

        def rule(panels: int, order: int) -> Rule:
            edges = [_quadrature.even_edges(interval, panels) for interval in self._box]
            return _quadrature.product([_quadrature.gauss(e[:-1], e[1:], order) for e in edges])

        d = len(self._box)
        order = min(_quadrature.ORDER, max(int(2 ** (16 / d)), 3))
        panels = math.ceil(2 * self.dim ** (1 / d) / order)
        while True:
            finer = rule(panels, order + 1)
            coarse, fine = (r.T @ r for r in map(self._factor, (rule(panels, order), finer)))
            size = fine.diagonal().sqrt()
            change = float(((fine - coarse) / torch.outer(size, size)).nan_to_num().abs().max())
            if change < 1000 * self._family.rounding:
                return rule(panels, order + 8) if d <= 3 else finer
            if len(finer[1]) * 2**d * max(self.dim, 32) > 2**25:
                break
            panels *= 2
        if change > 1e-6:
            warnings.warn(
                f"A rule of {len(finer[1]):,} points leaves the inner products of these functions "
                f"uncertain by about {change:.0e}. If they have jumps or kinks, pass a quadrature "
                "that follows them.",
                stacklevel=3,
            )
        return finer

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
        inverse = torch.linalg.solve_triangular(r, identity, upper=True).triu()
        # Mode k is a sum of the family's functions; this is the rounding error of that sum.
        error = self._family.rounding * (r.norm(dim=0)[:, None] * inverse).norm(dim=0)
        lost = ~(error < 1e-4)
        if lost.any():
            first = int(lost.nonzero()[0])
            raise ValueError(
                f"The functions are linearly dependent: number {first} (counting from 0) is zero, "
                "or a combination of those before it, to working precision. Drop it, or use a "
                "better conditioned family."
            )
        return inverse


class _Family:
    """The user's functions, from points `(P, d)` to `(P, M)` in float64.

    Not a module, so that moving the basis to float32 leaves the family in double precision.
    """

    def __init__(self, functions: Any, box: Box) -> None:
        if isinstance(functions, Basis):
            functions = copy.deepcopy(functions).to(CPU, torch.float64)
        elif not callable(functions):
            if not isinstance(functions, Sequence) or not all(map(callable, functions)):
                raise TypeError(
                    "functions must be a function from points to (P, M) values, a list of "
                    f"functions or a Basis, got {type(functions).__name__}."
                )
            if not functions:
                raise ValueError("functions is empty: a basis needs at least one.")
            functions = tuple(functions)
        self.functions = functions
        self.rounding = torch.finfo(torch.float64).eps
        lower, upper = torch.tensor(box, dtype=torch.float64, device=CPU).T
        # Two counts of points, so that no square result hides a transposed one.
        for count in (2, 3):
            t = torch.linspace(0.3, 0.6, count, dtype=torch.float64, device=CPU)[:, None]
            self.size = self._values(lower + t * (upper - lower), False).shape[1]

    def __call__(self, x: Tensor, orders: Orders) -> Tensor:
        if isinstance(self.functions, Basis):
            return self.functions._matrix(x, orders)
        return differentiate(lambda x: self._values(x, any(orders)), orders)(x)

    def _values(self, x: Tensor, differentiable: bool) -> Tensor:
        def call(function: Callable[[Tensor], Any]) -> Tensor:
            result = _inputs.call(function, _inputs.as_given(x).clone(), differentiable)
            if "float32" in str(getattr(result, "dtype", "")) and _rounded(result):
                self.rounding = torch.finfo(torch.float32).eps
            return _inputs.real("The functions' values", result, torch.float64, CPU)

        if isinstance(self.functions, Basis):
            return self.functions.evaluate(_inputs.as_given(x))
        if callable(self.functions):
            values = call(self.functions)
            if values.ndim != 2 or len(values) != len(x):
                raise ValueError(
                    f"functions must return shape (P, M), a row for each point and a column for "
                    f"each function, but gave {tuple(values.shape)} for {len(x)} points."
                )
            return values
        columns = [call(function) for function in self.functions]
        for k, column in enumerate(columns):
            if column.shape not in ((), (len(x),)):
                raise ValueError(
                    f"functions[{k}] must return one value a point, shape ({len(x)},), "
                    f"got {tuple(column.shape)}."
                )
        return torch.stack([column.expand(len(x)) for column in columns], dim=1)


def _rounded(values: Any) -> bool:
    """Whether float32 has cost these values anything: indicators and ones are exact in it."""
    return bool((values != values.round()).any())


def _checked_rule(quadrature: Any) -> Rule:
    if not isinstance(quadrature, Sequence) or len(quadrature) != 2:
        raise TypeError("quadrature must be a pair (points, weights).")
    x, weights = (_checks.tensor("quadrature", part, device=CPU) for part in quadrature)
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
        own = functions._require_box()
        if domain is None:
            return own
        _inputs.points(torch.tensor(_inputs.box(domain), dtype=torch.float64).T, own)
    if domain is None and rule is not None:
        domain = torch.stack(rule[0].aminmax(dim=0), dim=1)
    return _inputs.box((0.0, 1.0) if domain is None else domain)
