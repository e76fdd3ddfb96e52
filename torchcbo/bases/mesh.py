"""Functions on any geometry, from a user's finite-element matrices."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchcbo import checks
from torchcbo.bases import eigenmodes, inputs, matrices, sampling
from torchcbo.bases.base import Basis
from torchcbo.bases.inputs import Orders
from torchcbo.bases.quadrature import Rule
from torchcbo.bases.simplices import Simplices
from torchcbo.checks import CPU


class MeshBasis(Basis):
    """The lowest Laplace eigenmodes of a mesh, orthonormal in its mass matrix.

    The modes solve `stiffness @ v = eigenvalue * mass @ v`. Their signs, and their directions
    within a repeated eigenvalue, are the same in every run.

    `on()` gives the values at all n nodes, and `on(matrix)` any linear observation of those.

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
        matrix = self._modes
        if points is not None:
            observe = matrices.matrix("points", points, square=False)
            if observe.shape[1] != len(matrix):
                raise ValueError(
                    f"The matrix must have a column for each of the {len(matrix)} nodes, "
                    f"got shape {observe.shape}."
                )
            matrix = torch.from_numpy(observe @ matrix.numpy())
        return sampling.Dense(matrix.to(self._like, copy=True), (len(matrix),))

    def project(self, function: Any) -> Tensor:
        """Coefficients `(..., M)` of nodal values `(..., n)`, or of a function's values there."""
        if callable(function):
            values = inputs.samples(function, self._require_nodes(), self._like)
        else:
            values = inputs.real("The nodal values", function, torch.float64, CPU)
            if values.shape[-1:] != self._modes.shape[:1] or not values.isfinite().all():
                raise ValueError(
                    f"project takes a function, or a finite value for each of the "
                    f"{len(self._modes)} nodes, got shape {tuple(values.shape)}."
                )
        return (values @ torch.from_numpy(self._mass @ self._modes.numpy())).to(self._like)

    def extra_repr(self) -> str:
        return f"modes={self.dim}, nodes={len(self._modes)}"

    def _frequencies(self) -> Tensor:
        return self._wavenumbers().to(self._like)

    def _wavenumbers(self) -> Tensor:
        return self._eigenvalues.sqrt()

    def _plot_points(self) -> Tensor | None:
        if self._nodes is None or self._nodes.shape[1] > 2:
            return None
        x = self._nodes[:, 0].sort().values if self._nodes.shape[1] == 1 else self._nodes
        return x.to(self._like, copy=True)

    def _matrix(self, x: Tensor, orders: Orders) -> Tensor:
        if self._simplices is not None:
            return self._simplices.interpolate(self._modes, x.to(CPU), orders).to(x)
        from scipy.spatial import KDTree

        nodes = self._require_nodes()
        distance, nearest = KDTree(nodes.numpy()).query(x.detach().cpu().numpy())
        if any(orders) or (distance > 1e-6 * float(nodes.abs().max())).any():
            raise ValueError(_NO_CELLS)
        return self._modes[nearest].to(x)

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
        mass = checks.tensor("mass", mass, device=CPU).numpy()
        mass = sparse.diags_array(mass) if mass.ndim == 1 else mass
    return matrices.matrix("mass", mass)


def _geometry(nodes: Any, cells: Any, size: int) -> tuple[Tensor | None, Simplices | None]:
    if nodes is None:
        if cells is not None:
            raise ValueError("cells needs nodes, the coordinates, as well.")
        return None, None
    x = checks.tensor("nodes", nodes, device=CPU)
    x = x[:, None] if x.ndim == 1 else x
    if x.ndim != 2 or size not in x.shape or not x.isfinite().all():
        raise ValueError(
            f"nodes must be finite coordinates ({size}, d), a row for each row of the matrices, "
            f"got shape {tuple(x.shape)}."
        )
    by_columns = len(x) != size  # as scikit-fem stores them
    x = x.T.contiguous() if by_columns else x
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
