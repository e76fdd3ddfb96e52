"""Functions on any geometry, from a user's finite-element matrices."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchcbo.bases import eigenmodes, inputs, matrices, sampling
from torchcbo.bases.base import Basis, Canvas, remembered
from torchcbo.bases.inputs import Orders
from torchcbo.bases.quadrature import Rule
from torchcbo.bases.simplices import Simplices, along_a_line
from torchcbo.checks import CPU

_SAME_PLACE = 1e-14  # of the largest coordinate: what rounding leaves between copies of a node


class MeshBasis(Basis):
    """The lowest Laplace eigenmodes of a mesh, orthonormal in its mass matrix.

    The modes solve `stiffness @ v = eigenvalue * mass @ v`. Their signs, and their directions
    within a repeated eigenvalue, are the same in every run.

    `on()` gives the values at all n nodes, and `on(matrix)` any linear observation of those.
    Where degrees of freedom share a point, as in vector elements, `on(points)` is refused, and
    `project(function)` gives each the function's value; it refuses Hermite elements, whose slopes
    are no values. Without `cells`, pictures fill the nodes' convex hull.

    Args:
        stiffness, mass: symmetric `(n, n)` matrices (SciPy, torch or dense), as assembled, with no
            boundary condition applied. A lumped mass may be `(n,)`.
        modes: how many to compute.
        dirichlet: nodes where every mode is zero, as numbers or a mask. With none the boundary is
            free (Neumann), and the first mode is the constant.
        nodes: coordinates `(n, d)` or `(d, n)`. With them `project` takes a function, monitors
            can draw the consensus, and `TraceClassNoise.matern` knows the dimension.
        cells: the nodes of each linear triangle or tetrahedron, laid out like `nodes`. With them
            `on` takes any points and derivatives, and there is a `quadrature`.

    Example:
        >>> stiffness = [[2, -2, 0], [-2, 4, -2], [0, -2, 2]]
        >>> basis = MeshBasis(stiffness, [0.25, 0.5, 0.25], modes=2)
        >>> basis.on()([1, 0])
        tensor([1.0000, 1.0000, 1.0000], dtype=torch.float64)
    """

    def __init__(
        self,
        stiffness: Any,
        mass: Any,
        modes: int,
        *,
        dirichlet: Any = None,
        nodes: Any = None,
        cells: Any = None,
    ) -> None:
        stiffness, mass = matrices.matrix("stiffness", stiffness), _mass_matrix(mass)
        size = stiffness.shape[0]
        if mass.shape != stiffness.shape:
            raise ValueError(
                f"stiffness and mass must have one shape, got {stiffness.shape} and {mass.shape}."
            )
        free = matrices.free_nodes(matrices.nodes("dirichlet", dirichlet, size), size)
        x, simplices = _geometry(nodes, cells, size)
        super().__init__(modes, None if x is None else torch.stack(x.aminmax(dim=0), dim=1))
        if self.dim > len(free):
            raise ValueError(
                f"modes must be at most the number of free nodes, {len(free)}, got {self.dim}. "
                "Refine the mesh for more."
            )
        eigenvalues, vectors = eigenmodes.lowest(
            stiffness[free][:, free], mass[free][:, free], self.dim
        )
        modes_at_nodes = np.zeros((size, self.dim))
        modes_at_nodes[free] = vectors
        self._nodes, self._simplices, self._mass = x, simplices, mass
        self._modes = torch.from_numpy(modes_at_nodes)
        self._eigenvalues = torch.from_numpy(eigenvalues)

    @property
    def eigenvalues(self) -> Tensor:
        """The Laplace eigenvalues `(M,)`, ascending."""
        return self._eigenvalues.to(self._like, copy=True)

    @remembered
    def on(self, points: Any = None, derivative: Any = 0) -> nn.Module:
        """A module from coefficients `(..., M)` to values `(..., P)`, with its matrix precomputed.

        Args:
            points: None for all nodes; a sparse matrix `(P, n)` to apply to the nodal values,
                such as scikit-fem's `probes` or the mass matrix; or coordinates.
            derivative: as in `Basis.on`, for coordinates.
        """
        if points is not None and not matrices.is_sparse(points):
            return super().on(points, derivative)
        if derivative != 0:
            raise ValueError(
                "A derivative jumps at the nodes. Pass points inside the cells, or a sparse "
                "matrix that differentiates nodal values."
            )
        matrix = self._modes if points is None else self._observed(points)
        return sampling.Dense(matrix.to(self._like, copy=True), (len(matrix),))

    def project(self, function: Any, points: Any = None) -> Tensor:
        """Coefficients `(..., M)` of nodal values `(..., n)`, or of a function's values there.

        With `points`, coordinates or a sparse matrix as for `on`, the values are measurements
        there: see `Basis.project`.
        """
        if matrices.is_sparse(points):
            matrix = self._observed(points)
            values = inputs.measurements(function, None, (len(matrix),), self._like)
            return self._fit(matrix, values)
        if points is not None:
            return super().project(function, points)
        if callable(function):
            values = self._nodal_values(function)
        else:
            values = inputs.real("The nodal values", function, torch.float64, CPU)
            if values.shape[-1:] != self._modes.shape[:1] or not values.isfinite().all():
                raise ValueError(
                    f"project takes a function, or a finite value for each of the "
                    f"{len(self._modes)} nodes, got shape {tuple(values.shape)}. Values elsewhere "
                    "need their points too: project(values, points)."
                )
        return (values @ torch.from_numpy(self._mass @ self._modes.numpy())).to(self._like)

    def extra_repr(self) -> str:
        return f"modes={self.dim}, nodes={len(self._modes)}"

    def _frequencies(self) -> Tensor:
        return self._wavenumbers().to(self._like)

    def _wavenumbers(self) -> Tensor:
        return self._eigenvalues.sqrt()

    def _mean_squares(self) -> Tensor:
        return torch.full_like(self._eigenvalues, 1 / self._mass.sum())

    def _canvas(self) -> Canvas | None:
        x = self._nodes
        if x is None or (self._simplices is None and len(self._twins())):
            return None
        if x.shape[1] == 1:
            return Canvas(x[:, 0], nodal=True)
        if self._simplices is not None:
            return Canvas(x, self._simplices.cells, nodal=True) if x.shape[1] == 2 else None
        if (distance := along_a_line(x)) is not None:
            return Canvas(distance, nodal=True, axis="distance along the line")
        return Canvas(x, nodal=True) if x.shape[1] == 2 else None

    def _matrix(self, x: Tensor, orders: Orders) -> Tensor:
        return self._interpolate(self._modes, x, orders)

    def _interpolate(self, values: Tensor, x: Tensor, orders: Orders) -> Tensor:
        """A partial derivative of the functions with nodal values `(n, K)`, as `(P, K)`."""
        if self._simplices is not None:
            return self._simplices.interpolate(values, x.to(CPU), orders).to(x)
        from scipy.spatial import KDTree

        nodes = self._require_nodes()
        distance, nearest = KDTree(nodes.numpy()).query(x.detach().cpu().numpy())
        if any(orders) or (distance > 1e-6 * float(nodes.abs().max())).any():
            raise ValueError(_NO_CELLS)
        if np.isin(nearest, self._twins()).any():
            raise ValueError(
                "Several degrees of freedom share a point, as in vector or discontinuous elements, "
                "so there is no one value at it. Use on() for them all, or pass a sparse matrix "
                "that picks or interpolates those you want."
            )
        return values[torch.from_numpy(nearest)].to(x)

    def _twins(self) -> np.ndarray:
        """The pairs `(T, 2)` of degrees of freedom that are at one place."""
        from scipy.spatial import KDTree

        nodes = self._require_nodes().numpy()
        return KDTree(nodes).query_pairs(_SAME_PLACE * np.abs(nodes).max(), output_type="ndarray")

    def _nodal_values(self, function: inputs.Function, name: str = "function") -> Tensor:
        # Components, and the two sides of a jump, are values too, and no mass couples them.
        twins = self._twins()
        if len(twins) and self._mass[twins[:, 0], twins[:, 1]].any():
            raise ValueError(
                "Some degrees of freedom that share a point are not values, as the slopes of "
                f"Hermite elements are not. In place of the {name}, pass its degrees of freedom."
            )
        return inputs.samples(function, self._require_nodes(), self._like, name=name)

    def _observation(self, matrix: Any) -> matrices.Matrix:
        observe = matrices.matrix("points", matrix, square=False)
        if observe.shape[1] != len(self._modes):
            raise ValueError(
                f"The matrix must have a column for each of the {len(self._modes)} nodes, "
                f"got shape {observe.shape}."
            )
        return observe

    def _observed(self, matrix: Any) -> Tensor:
        return torch.from_numpy(self._observation(matrix) @ self._modes.numpy())

    def _rule(self, at_least: int = 1) -> Rule:
        if self._simplices is None:
            raise ValueError(_NO_CELLS)
        return self._simplices.rule()

    def _given_rule(self) -> Rule:
        return self._rule()

    def _require_nodes(self) -> Tensor:
        if self._nodes is None:
            raise TypeError(self._why_no_points())
        return self._nodes

    def _why_no_points(self) -> str:
        return (
            "This MeshBasis doesn't know where its nodes are. Build it with nodes=coordinates, "
            "or work with nodal values: on() gives them, and project() takes them."
        )


_NO_CELLS = (
    "This MeshBasis knows its functions at the nodes only. For linear elements build it with "
    "cells=; for others pass on() a sparse interpolation matrix, such as scikit-fem's probes."
)


def _mass_matrix(mass: Any) -> matrices.Matrix:
    from scipy import sparse

    if not matrices.is_sparse(mass):
        mass = inputs.on_host("mass", mass).numpy()
        mass = sparse.diags_array(mass) if mass.ndim == 1 else mass
    return matrices.matrix("mass", mass)


def _geometry(nodes: Any, cells: Any, size: int) -> tuple[Tensor | None, Simplices | None]:
    if nodes is None:
        if cells is not None:
            raise ValueError("cells needs nodes, the coordinates, as well.")
        return None, None
    x = inputs.on_host("nodes", nodes)
    x = x[:, None] if x.ndim == 1 else x
    if x.ndim != 2 or size not in x.shape or not x.isfinite().all():
        raise ValueError(
            f"nodes must be finite coordinates ({size}, d), a row for each row of the matrices, "
            f"got shape {tuple(x.shape)}."
        )
    by_columns = len(x) != size  # as scikit-fem stores them
    x = x.T.contiguous() if by_columns else x
    if (x == x[0]).all(dim=0).any():
        raise ValueError("nodes has a coordinate that is the same at every node. Leave it out.")
    if cells is None:
        return x, None
    index = torch.from_numpy(matrices.nodes("cells", cells, size))
    corners = x.shape[1] + 1
    if index.ndim == 2 and len(index) == corners and (by_columns or index.shape[1] != corners):
        index = index.T
    if index.ndim != 2 or index.shape[1] != corners or len(index.unique()) != size:
        raise ValueError(
            f"cells must list the {corners} corners of each linear element, and use every node. "
            "For other elements leave it out, and pass on() a sparse interpolation matrix."
        )
    return x, Simplices(x, index.contiguous())
