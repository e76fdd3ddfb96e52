"""`Basis`: what all bases share, and all that a user's own subclass needs."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from torchcbo import checks
from torchcbo.bases import fitting, inputs, quadrature, sampling
from torchcbo.bases.derivatives import differentiate
from torchcbo.bases.inputs import Box, Function, Orders
from torchcbo.bases.quadrature import Rule
from torchcbo.checks import CPU


class Canvas(NamedTuple):
    """Where to draw a function.

    Attributes:
        points: `(P,)` along a line, or `(P, 2)` in the plane.
        triangles: `(T, 3)`, if a mesh says which points are joined.
        nodal: whether the values there are those of `on()`, and not of `on(points)`.
        axis: the name of the coordinate along a line.
    """

    points: Tensor
    triangles: Tensor | None = None
    nodal: bool = False
    axis: str = "x"


class Source(NamedTuple):
    """The basis and the arguments from which `on` has made a module."""

    basis: "Basis"
    points: Any
    derivative: Any


# For `Unknowns`. A module doesn't hold its own, since a `Field`'s mean may not pickle.
SOURCES = WeakKeyDictionary[nn.Module, Source]()


def remembered(on: Callable[..., nn.Module]) -> Callable[..., nn.Module]:
    """Have a method `on` note each module's source."""

    @functools.wraps(on)
    def method(self: "Basis", points: Any = None, derivative: Any = 0) -> nn.Module:
        module = on(self, points, derivative)
        SOURCES[module] = Source(self, points, derivative)
        return module

    return method


class Basis(nn.Module):
    """An orthonormal family of functions, ordered from coarse to fine.

    A row of `dim` coefficients stands for a function, and its Euclidean norm is that function's
    norm. A basis is float64 until it is moved with `.to`. The built-in ones compute in float64 and
    round once, so high modes stay accurate in float32. They do so on the CPU if the device has no
    float64, like Apple's MPS; that has been run only in emulation.

    For a basis of your own, subclass this and write `evaluate`; derivatives come from autograd.
    If the functions are not orthonormal already, use `OrthonormalizedBasis`. Nothing checks it.

    Args:
        modes: the number of functions.
        domain: an interval `(a, b)`, or one for each axis of a box.

    Example:
        >>> class QuarterWaves(Basis):  # zero at 0, flat at 1
        ...     def evaluate(self, points):
        ...         k = torch.arange(self.dim).to(points) + 0.5
        ...         return 2**0.5 * torch.sin(torch.pi * k * points[:, None])
        >>> QuarterWaves(8)(torch.ones(5, 8), [0.0, 0.5, 1.0]).shape
        torch.Size([5, 3])
    """

    _like: Tensor
    _linear = True  # a function is the sum of its coefficients times the modes
    _vector = False  # the values are plain numbers, at no points

    def __init__(self, modes: int, domain: Any = (0.0, 1.0)) -> None:
        super().__init__()
        self._dim = checks.count("modes", modes)
        checks.fits_in_memory(
            f"The smallest swarm in a basis of {self._dim:,} modes",
            4 * 8 * self._dim,  # two particles, their consensus and the noise's spectrum
            CPU,
            "Use fewer modes.",
        )
        self._box: Box = () if domain is None else inputs.box(domain)
        # Only this follows `.to`. What defines a basis stays in float64 and each result is
        # rounded once, so float32 loses nothing to high frequencies or to ill conditioning.
        self.register_buffer("_like", torch.empty(0, dtype=inputs.widest(None)), persistent=False)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "evaluate" in vars(cls) and cls._matrix is not Basis._matrix:
            raise TypeError(
                f"{cls.__name__}.evaluate would be ignored, as the built-in kinds compute their "
                "functions another way. Subclass Basis itself."
            )

    @property
    def dim(self) -> int:
        """The number of basis functions, M."""
        return self._dim

    @property
    def domain(self) -> Any:
        """The interval `(a, b)`, or one for each axis; None where there are no points."""
        return self._box[0] if len(self._box) == 1 else self._box or None

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of results, and of the swarm of an optimizer built on this basis."""
        return self._like.dtype

    @property
    def device(self) -> torch.device:
        """The device of results, and of the swarm of an optimizer built on this basis."""
        return self._like.device

    def evaluate(self, points: Tensor) -> Tensor:
        """Every basis function at points `(P,)` or `(P, d)`, as a matrix `(P, M)`."""
        box = self._require_box()
        if type(self)._matrix is Basis._matrix:
            raise NotImplementedError(
                f"{type(self).__name__} must define evaluate(points), returning (P, M) values."
            )
        x, _ = inputs.points(points, box)
        return self._rounded_matrix(x, (0,) * x.shape[1])

    def forward(self, coefficients: Any, points: Any = None, derivative: Any = 0) -> Any:
        """Values `(..., P)` of the functions with coefficients `(..., M)`; see `on`."""
        return self.on(points, derivative)(coefficients)

    @remembered
    def on(self, points: Any = None, derivative: Any = 0) -> nn.Module:
        """A module from coefficients `(..., M)` to values `(..., P)`, with its matrix precomputed.

        It stores P x M numbers, and refuses a matrix larger than the device's memory.

        Args:
            points: `(P,)` in one dimension and `(P, d)` in more, inside the domain.
            derivative: its order. In several dimensions, an order for each axis, or 1 for the
                gradient `(..., P, d)`.
        """
        x, shape = inputs.points(points, self._require_box())
        partials = [
            self._sampler(x, orders, shape) for orders in inputs.derivative(derivative, x.shape[1])
        ]
        return partials[0] if len(partials) == 1 else sampling.Gradient(partials)

    def project(self, function: Any, points: Any = None) -> Tensor:
        """Coefficients `(M,)` of the function in the span that is nearest to `function`.

        On an interval it refines its rule around jumps and kinks. On a box the rule is fixed, so a
        jump leaves a small error. Measurements get a Gaussian regression, as least squares would
        swing wildly in their gaps: its noise and its prior (variance k^-2, k^-4 or k^-6 in mode k)
        are those that make them most likely.

        Args:
            function: maps points to values `(P,)`, or to `(N, P)` for coefficients `(N, M)`. With
                `points` it may be those values themselves, NaN where one is missing.
            points: where the values were measured. What they leave open is filled in smoothly,
                and noise is smoothed if there are points enough to tell it from the function.
        """
        box = self._require_box()
        if points is None:
            return self._project(function).to(self._like)
        x, shape = inputs.points(points, box)
        checks.fits_in_memory(
            f"Fitting {self.dim:,} modes to {len(x):,} points",
            10 * 8 * len(x) * self.dim,  # the matrix, its copies and its factors
            CPU,
            "Use fewer points, or project a function that interpolates them.",
        )
        values = inputs.measurements(function, x, shape, self._like)
        return self._fit(self._matrix(x, (0,) * x.shape[1]), values)

    def quadrature(self) -> tuple[Tensor, Tensor]:
        """Points and weights `(P,)` that integrate products of two basis functions."""
        self._require_box()
        x, weights = self._rule()
        return inputs.as_given(x).to(self._like), weights.to(self._like)

    def extra_repr(self) -> str:
        return f"modes={self.dim}" + (f", domain={self.domain}" if self._box else "")

    # What other packages ask of a basis, through the functions below. The underscores keep these
    # names clear of those in a user's subclass.

    @property
    def _spatial_dim(self) -> int:
        return len(self._require_box())

    def _spectrum(self) -> Tensor:
        """The default eigenvalues of the noise, `(M,)`."""
        return self._variances().to(self._like)

    def _frequencies(self) -> Tensor:
        """Square roots of the Laplace eigenvalues of the modes, or their analogue, `(M,)`."""
        self._require_box()
        return self._wavenumbers().to(self._like)

    def _canvas(self) -> Canvas | None:
        if len(self._box) not in (1, 2):
            return None
        panels = min(max(256, 4 * self.dim), 2048) if len(self._box) == 1 else 63
        axes = [quadrature.even_edges(interval, panels) for interval in self._box]
        return Canvas(torch.cartesian_prod(*axes))

    # What the built-in kinds replace. All of it is in float64, with points as (P, d).

    def _matrix(self, x: Tensor, orders: Orders) -> Tensor:
        """A partial derivative of every basis function, `(P, M)`, on the device of `x`."""
        values = differentiate(self._checked_evaluate, orders)(x.to(self._like))
        if not checks.has_values(values):
            return values
        return inputs.real("evaluate's result", values, x.dtype, x.device)

    def _sampler(self, x: Tensor, orders: Orders, shape: tuple[int, ...]) -> nn.Module:
        return sampling.Dense(self._rounded_matrix(x, orders), shape)

    def _panels(self) -> list[Tensor]:
        """For each axis, the edges of Gauss panels that resolve every product of two modes."""
        d = len(self._box)
        panels = math.ceil(self.dim ** (1 / d) / 3) + (16 if d == 1 else 0)
        return [quadrature.even_edges(interval, panels) for interval in self._box]

    def _rule(self, at_least: int = 1) -> Rule:
        """The rule of `quadrature`, its panels cut to give about `at_least` points."""
        panels = self._panels()
        count = int(at_least ** (1 / len(panels))) // quadrature.ORDER
        return quadrature.product(
            [quadrature.gauss(quadrature.subdivided(edges, count)) for edges in panels]
        )

    def _rule_for(self, sample: Callable[[Tensor], Tensor]) -> Rule:
        """A rule for the products of the modes with a function that may jump."""
        if rule := self._given_rule():
            return rule
        panels = self._panels()
        if len(panels) > 1:
            return self._rule(at_least=2**16)
        # A few modes need few panels, but the function may have narrow features.
        edges = quadrature.subdivided(panels[0], 64)
        rounding = torch.finfo(self.dtype).eps
        return quadrature.gauss(quadrature.adapted(edges, sample, rounding, self.dim))

    def _project(self, function: Function) -> Tensor:
        # Least squares, as the rule need not be exact for modes we know nothing about.
        sample = functools.partial(inputs.samples, function, like=self._like)
        x, weights = self._rule_for(sample)
        root = weights.sqrt()
        q, r = torch.linalg.qr(self._matrix(x, (0,) * x.shape[1]) * root[:, None])
        moments = sample(x) * root @ q
        return torch.linalg.solve_triangular(r, moments[..., None], upper=True)[..., 0]

    def _variances(self) -> Tensor:
        """The default spectrum."""
        return _ranks(self.dim) ** -2

    def _mean_squares(self) -> Tensor:
        """Each mode's mean square over the domain, `(M,)`; its norm need not be that of L2."""
        self._require_box()
        x, weights = self._given_rule() or self._rule()
        blocks = self._blocks(x, (0,) * x.shape[1])
        return torch.stack([weights[rows] @ b**2 for rows, b in blocks]).sum(dim=0) / weights.sum()

    def _nesting(self) -> Tensor:
        """The modes in the order in which ever larger bases of this kind gain them."""
        return torch.arange(self.dim, device=CPU)

    def _wavenumbers(self) -> Tensor:
        # Weyl's law for the k-th Laplace eigenvalue; in one dimension it is pi k / length.
        d, volume = len(self._box), math.prod(b - a for a, b in self._box)
        ball = math.pi ** (d / 2) / math.gamma(d / 2 + 1)
        return 2 * math.pi * (_ranks(self.dim) / (ball * volume)) ** (1 / d)

    # Helpers.

    def _require_box(self) -> Box:
        if not self._box:
            raise TypeError(self._why_no_points())
        return self._box

    def _why_no_points(self) -> str:
        return f"{type(self).__name__} has no domain, so no points or frequencies."

    def _given_rule(self) -> Rule | None:
        """The user's own rule, which defines the inner product and so must not be refined."""
        if type(self).quadrature is Basis.quadrature:
            return None
        points, weights = (inputs.on_host("quadrature", a) for a in self.quadrature())
        return points.reshape(len(weights), -1), weights

    def _integrals(self, weighted: Tensor, x: Tensor, orders: Orders) -> Tensor:
        """Sums `(..., M)` over the points of `weighted` `(..., P)` times each mode."""
        total = weighted.new_zeros(*weighted.shape[:-1], self.dim)
        for rows, block in self._blocks(x, orders):
            total = total + weighted[..., rows] @ block
        return total

    def _fit(self, matrix: Tensor, values: Tensor) -> Tensor:
        """Coefficients `(..., M)` from values `(..., P)`, where the modes are `matrix`."""
        rows = values.detach().cpu().reshape(math.prod(values.shape[:-1]), len(matrix))
        c = fitting.fit(matrix.detach().cpu(), rows, self._variances(), self._mean_squares())
        return c.reshape(*values.shape[:-1], self.dim).to(self._like)

    def _checked_evaluate(self, x: Tensor) -> Tensor:
        values = self.evaluate(inputs.as_given(x))
        if not isinstance(values, Tensor) or values.shape != (len(x), self.dim):
            got = tuple(values.shape) if isinstance(values, Tensor) else type(values).__name__
            raise ValueError(
                f"{type(self).__name__}.evaluate must return a tensor of shape ({len(x)}, "
                f"{self.dim}), a row for each point and a column for each function, got {got}."
            )
        return values

    def _blocks(self, x: Tensor, orders: Orders) -> Iterator[tuple[slice, Tensor]]:
        """The matrix in blocks of rows, so that float64 temporaries stay small."""
        rows = max(2**22 // self.dim, 1)
        for start in range(0, len(x), rows):
            block = slice(start, start + rows)
            yield block, self._matrix(x[block], orders)

    def _rounded_matrix(self, x: Tensor, orders: Orders) -> Tensor:
        checks.fits_in_memory(
            f"The matrix of {self.dim:,} modes at {len(x):,} points",
            len(x) * self.dim * self._like.element_size(),
            self.device,
            "Use fewer modes or fewer points.",
        )
        matrix = self._like.new_empty(len(x), self.dim)
        if checks.has_values(matrix):
            for rows, block in self._blocks(x, orders):
                matrix[rows] = block.to(matrix.dtype)
        return matrix


def spectrum_of(basis: Basis) -> Tensor:
    """The default eigenvalues of the noise, `(M,)`."""
    return basis._spectrum()


def nesting_of(basis: Basis) -> Tensor:
    """The `(M,)` modes, on the host, in the order in which ever larger bases gain them."""
    return basis._nesting()


def frequencies_of(basis: Basis) -> tuple[Tensor, int]:
    """The modes' frequencies `(M,)`, and the dimension of the domain."""
    return basis._frequencies(), basis._spatial_dim


def plot_points_of(basis: Basis) -> Tensor | None:
    """Where to sample a function to draw it; None if the basis has no picture."""
    canvas = basis._canvas()
    if canvas is None:
        return None
    points = canvas.points.sort().values if canvas.points.ndim == 1 else canvas.points
    return points.to(basis.device, basis.dtype, copy=True)


def canvas_of(basis: Basis) -> Canvas | None:
    """Where to draw a function, in float64 on the CPU; None if the basis has no picture."""
    return basis._canvas()


def is_vector(basis: Basis) -> bool:
    """Whether the space's values are plain numbers, which `on()` gives with no points."""
    return basis._vector


def require_linear(owner: str, basis: Basis) -> None:
    """Refuse a `Field` where modes are needed."""
    if not basis._linear:
        raise TypeError(
            f"{owner} combines modes, and a Field has a mean and a transform besides. Give it "
            f"plain bases, and wrap the result: Field({owner}(...), mean=..., std=...)."
        )


def common_placement(owner: str, bases: Sequence[Any]) -> Tensor:
    """An empty tensor with the dtype and device that the parts of a basis share."""
    if not bases:
        raise ValueError(f"{owner} needs at least one basis.")
    for basis in bases:
        if not isinstance(basis, Basis):
            raise TypeError(
                f"{owner} takes bases, each as its own argument, got {type(basis).__name__}."
            )
    if len({(basis.dtype, basis.device) for basis in bases}) > 1:
        raise ValueError(
            f"The bases of a {owner} must share a dtype and a device. Build it first, and then "
            "move it whole with .to()."
        )
    return torch.empty(0, dtype=bases[0].dtype, device=bases[0].device)


def _ranks(dim: int) -> Tensor:
    return torch.arange(1, dim + 1, dtype=torch.float64, device=CPU)
