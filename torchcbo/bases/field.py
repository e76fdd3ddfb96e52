"""An unknown function in its own units."""

import functools
from typing import Any

import torch
from torch import Tensor, nn

from torchcbo import checks
from torchcbo.bases import inputs, matrices, sampling, transforms
from torchcbo.bases.base import Basis, Canvas, remembered
from torchcbo.bases.bounded import Bounded
from torchcbo.bases.derivatives import differentiate
from torchcbo.bases.direct_sum import DirectSum
from torchcbo.bases.euclidean import EuclideanBasis
from torchcbo.bases.inputs import Orders
from torchcbo.bases.mesh import MeshBasis
from torchcbo.bases.transforms import Transform
from torchcbo.checks import CPU


class Field(Basis):
    """The function `transform(mean + a * sum of c_k phi_k)`, for the modes phi_k of a basis.

    The constant `a` gives the prior, and so an optimizer's default first swarm, a root-mean-square
    deviation of `std` over the domain. The coefficients have no units: a problem takes the same
    search on a domain of any size, and `scale=1` is right.

    Args:
        basis: of functions; or a `EuclideanBasis`, for numbers, whose values are `field(c)`.
        mean: before the transform. A number, a function of the points, or a value for each node
            of a mesh or each entry of a vector.
        std: before the transform. A number, or one for each entry of a vector.
        prior: a `TraceClassNoise`, whose eigenvalues share the variance among the modes. By default
            the basis's own spectrum.
        transform: a function of each value alone, such as `torch.exp` or a `Bounded`. For
            `project` it must be monotone or have a method `inverse`.

    Example:
        >>> from torchcbo import SineBasis
        >>> height = Field(SineBasis(64), mean=lambda x: 1 + 2 * x, std=0.5)  # ends held at 1 and 3
        >>> height(torch.ones(64), [0.0, 1.0])
        tensor([1.0000, 3.0000], dtype=torch.float64)
    """

    _linear = False

    def __init__(
        self,
        basis: Basis,
        *,
        mean: Any = 0.0,
        std: Any = 1.0,
        prior: Any = None,
        transform: Transform | None = None,
    ) -> None:
        if not isinstance(basis, Basis) or isinstance(basis, Field | DirectSum):
            raise TypeError(
                f"Field takes one basis, such as a SineBasis, got {type(basis).__name__}. For "
                "several unknowns, make a Field of each and put those in a DirectSum."
            )
        if transform is not None and not callable(transform):
            raise TypeError(f"transform must be a function, such as torch.exp, got {transform!r}.")
        super().__init__(basis.dim, basis.domain)
        self.basis, self.transform = basis, transform
        self._vector = basis._vector
        self._mean = mean if callable(mean) else _checked_mean(mean, basis)
        self._std = _checked_std(std, basis)
        self._prior = _checked_prior(prior, basis)
        self._amplitude = self._std / (self._prior @ basis._mean_squares()).sqrt()
        if checks.has_values(basis._like):
            self._check_at_the_mean()

    @property
    def dtype(self) -> torch.dtype:
        return self.basis.dtype

    @property
    def device(self) -> torch.device:
        return self.basis.device

    @remembered
    def on(self, points: Any = None, derivative: Any = 0) -> nn.Module:
        """A module from coefficients `(..., M)` to the field's values, or derivatives, `(..., P)`.

        It takes what the basis's `on` takes. On a mesh, a sparse matrix acts on the field's nodal
        values, after the transform. A vector has no points, and gives its entries.
        """
        if self._at_nodes(points):
            return self._on_nodes(points, derivative)
        x, shape = inputs.points(points, self._require_box())

        @functools.cache
        def inner(orders: Orders) -> nn.Module:
            offset = self._mean_at(x, orders).reshape(shape)
            return self._affine(self.basis.on(points, orders if any(orders) else 0), offset)

        partials = [
            inner(orders)
            if self.transform is None
            else transforms.Chain(self.transform, inner, orders)
            for orders in inputs.derivative(derivative, x.shape[1])
        ]
        return partials[0] if len(partials) == 1 else sampling.Gradient(partials)

    def project(self, function: Any, points: Any = None) -> Tensor:
        """Coefficients `(..., M)` from a function, or from values, in the field's own units.

        It takes what the basis's `project` takes, and fits before the transform. It refuses
        values outside the transform's range. The field's `prior` plays no part.
        """
        if points is not None and not self._at_nodes(points):
            x, shape = inputs.points(points, self._require_box())
            values = inputs.measurements(function, x, shape, self.basis._like)
            mean = self._mean_at(x, (0,) * x.shape[1])
            return self.basis.project(self._deviation(values, mean), x)
        if callable(function) and points is None and not self._at_nodes(points):
            return self.basis.project(functools.partial(self._deviation_of, function))
        if not self._at_nodes(points):
            return self.basis.project(function)  # which says what is missing

        mean = self._nodal_mean()
        if isinstance(self.basis, MeshBasis) and points is not None:
            observe = self.basis._observation(points)
            if self.transform is not None and abs(observe.sum(axis=1) - 1).max() > 1e-6:
                raise ValueError(
                    "Only values of the field can be taken back through its transform. Pass "
                    "coordinates, or a matrix that interpolates."
                )
            mean = torch.from_numpy(observe @ mean.numpy())
        elif callable(function) and isinstance(self.basis, MeshBasis):
            function = self.basis._nodal_values(function)
        values = inputs.measurements(function, None, tuple(mean.shape), self.basis._like)
        return self.basis.project(self._deviation(values, mean), points)

    def quadrature(self) -> tuple[Tensor, Tensor]:
        """The basis's points and weights `(P,)`."""
        return self.basis.quadrature()

    def extra_repr(self) -> str:
        mean = self._mean
        if isinstance(mean, Tensor):
            mean = f"{mean.item():g}" if mean.ndim == 0 else f"<{len(mean)} values>"
        text = f"mean={getattr(mean, '__name__', mean)}, std={self._std.tolist()}"
        name = getattr(self.transform, "__name__", None)  # a module lists itself
        return text + (f", transform={name}" if name else "")

    def _spectrum(self) -> Tensor:
        return self._prior.to(self.basis._like, copy=True)

    def _frequencies(self) -> Tensor:
        return self.basis._frequencies()

    def _nesting(self) -> Tensor:
        return self.basis._nesting()

    def _canvas(self) -> Canvas | None:
        return self.basis._canvas()

    def _why_no_points(self) -> str:
        return self.basis._why_no_points()

    def _matrix(self, x: Tensor, orders: Orders) -> Tensor:
        raise TypeError("A Field is no sum of modes. Use its `on`, or the modes of its `basis`.")

    def _at_nodes(self, points: Any) -> bool:
        """Whether `points` asks for a vector's entries or a mesh's nodal values."""
        nodal = self._vector or isinstance(self.basis, MeshBasis)
        return nodal and (points is None or matrices.is_sparse(points))

    def _on_nodes(self, matrix: Any, derivative: Any) -> nn.Module:
        basis, mean = self.basis, self._nodal_mean()
        if isinstance(basis, MeshBasis) and matrix is not None:
            linear, observe = basis.on(matrix, derivative), basis._observation(matrix)
            if self.transform is None:
                return self._affine(linear, torch.from_numpy(observe @ mean.numpy()))
            return nn.Sequential(self.on(), sampling.Sparse(observe, basis._like))
        values = self._affine(basis.on(matrix, derivative), mean)
        return (
            values
            if self.transform is None
            else transforms.Chain(self.transform, lambda _: values, ())
        )

    def _affine(self, linear: nn.Module, offset: Tensor) -> nn.Module:
        like = self.basis._like
        return sampling.Affine(linear, *(t.to(like, copy=True) for t in (self._amplitude, offset)))

    def _mean_at(self, x: Tensor, orders: Orders) -> Tensor:
        """A partial derivative of the mean at points `(P, d)`, as `(P,)`."""
        mean = self._mean
        if not (checks.has_values(x) and len(x)):
            return x.new_zeros(len(x))
        if not isinstance(mean, Tensor):
            like, differentiable = self.basis._like, any(orders)
            values = differentiate(
                lambda x: inputs.samples(mean, x, like, differentiable, "mean"), orders
            )(x)
            if values.ndim != 1:
                raise ValueError(f"mean must return one value a point, got {tuple(values.shape)}.")
            return values if x.requires_grad else values.detach()
        if mean.ndim and isinstance(self.basis, MeshBasis):
            return self.basis._interpolate(mean[:, None], x, orders)[:, 0]
        return x.new_full((len(x),), 0.0 if any(orders) else mean.item())

    def _nodal_mean(self) -> Tensor:
        if isinstance(self._mean, Tensor):
            return self._mean.expand(_node_count(self.basis))
        if isinstance(self.basis, MeshBasis):
            return self.basis._nodal_values(self._mean, "mean").detach()
        raise TypeError("A vector has no points: give mean as a number, or one for each entry.")

    def _deviation_of(self, function: inputs.Function, points: Tensor) -> Tensor:
        x = inputs.points(points, self._box)[0]
        values = inputs.samples(function, x, self.basis._like, x.requires_grad)
        return self._deviation(values, self._mean_at(x, (0,) * x.shape[1]))

    def _deviation(self, values: Tensor, mean: Tensor) -> Tensor:
        """The sum of modes at which the field takes `values`, where its mean is `mean`."""
        if self.transform is not None:
            # The transform sees the dtype and device that it sees in `on`.
            given = (t.to(self.basis._like) for t in (values, mean, self._std))
            inner = transforms.invert(self.transform, *given)
            values = inputs.real("values", inner, values.dtype, values.device)
        return (values - mean) / self._amplitude.to(values)

    def _check_at_the_mean(self) -> None:
        """Find now, and not in the first step, a mean or a transform that can't work."""
        if self._at_nodes(None):
            mean = self._nodal_mean()
        else:
            lower, upper = torch.tensor(self._require_box(), dtype=torch.float64, device=CPU).T
            x = torch.stack([lower.lerp(upper, share) for share in (0.3, 0.5, 0.6)])
            # A user's rule may cover only part of the box, and the mean only that part.
            x = (self.basis._given_rule() or (x,))[0]
            mean = self._mean_at(x, (0,) * x.shape[1])
        if self.transform is None:
            return
        mean = mean.to(self.basis._like, copy=True)
        probe = mean[None] if self._vector else mean[None, :1]
        if transforms.apply(self.transform, probe.clone()).shape != probe.shape:
            raise ValueError(
                "transform must map a tensor to one of its shape, acting on each value alone and "
                "alike at every point. Apply one that varies in space in the objective."
            )
        values = transforms.apply(self.transform, mean.clone())
        past_a_bound = isinstance(self.transform, Bounded) and bool(
            ((self.transform.inverse(values) - mean).abs() > 0.01 * (1 + mean.abs())).any()
        )
        if past_a_bound or not values.isfinite().all():
            raise ValueError(
                "mean lies outside what transform can take. It is the value before the transform: "
                "for torch.exp a logarithm, and for a Bounded its `inverse` of the value."
            )


def _node_count(basis: Basis) -> int:
    return len(basis._modes) if isinstance(basis, MeshBasis) else basis.dim


def _checked_mean(mean: Any, basis: Basis) -> Tensor:
    values = inputs.on_host("mean", mean)
    if values.ndim and not isinstance(basis, MeshBasis | EuclideanBasis):
        raise ValueError(
            f"mean must be a number or a function, as {type(basis).__name__} has no nodes. For "
            "values at points, pass a function that interpolates them."
        )
    if values.shape not in ((), (_node_count(basis),)) or not values.isfinite().all():
        raise ValueError(
            f"mean must be finite, and a number or {_node_count(basis)} values, one for each node "
            f"or entry; got shape {tuple(values.shape)}."
        )
    return values


def _checked_std(std: Any, basis: Basis) -> Tensor:
    values = inputs.on_host("std", std)
    if values.ndim and not (basis._vector and values.shape == (basis.dim,)):
        raise ValueError(
            "std must be a number, or one for each entry of a EuclideanBasis, got shape "
            f"{tuple(values.shape)}. To weigh the modes, use prior=."
        )
    if not (values.isfinite() & (values > 0)).all():
        raise ValueError(f"std must be finite and positive, got {values.tolist()}.")
    return values


def _checked_prior(prior: Any, basis: Basis) -> Tensor:
    """The eigenvalues over their largest: so no part of a DirectSum rescales another."""
    if prior is None:
        values = basis._variances()
    elif hasattr(prior, "eigenvalues") and hasattr(prior, "trace"):  # noise.py imports this package
        values = inputs.on_host("prior", prior.eigenvalues)
    else:
        raise TypeError(
            f"prior must be a TraceClassNoise, got {type(prior).__name__}. Wrap eigenvalues as "
            "TraceClassNoise(eigenvalues)."
        )
    if len(values) != basis.dim:
        raise ValueError(
            f"prior has {len(values)} eigenvalues but the basis has {basis.dim} modes. Build it "
            f"with dim={basis.dim}."
        )
    return values / values.max()
