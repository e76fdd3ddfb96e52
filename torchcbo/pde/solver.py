"""What the solvers share: Dirichlet nodes, batching, and keeping a failure to its particle."""

import functools
import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchcbo import checks
from torchcbo.bases import inputs, matrices
from torchcbo.checks import CPU
from torchcbo.pde.operator import assembly_of, asymmetry


class Solver(nn.Module):
    """Reduces A u = f to the free nodes; a subclass solves the reduced systems."""

    def __init__(self, operator: Any, dirichlet: Any) -> None:
        from scipy import sparse

        super().__init__()
        whole = assembly_of(operator)
        self._size, self._count, self._definite = whole.size, whole.terms, whole.definite
        self._dirichlet = matrices.nodes("dirichlet", dirichlet, self._size).ravel()
        self._free = matrices.free_nodes(self._dirichlet, self._size)

        # The entries in the rows of free nodes: the system's own, and those that couple it to
        # Dirichlet nodes and so move to the right-hand side.
        unknowns = len(self._free)
        place = np.full(self._size, -1)
        place[self._free] = np.arange(unknowns)
        rows, columns = place[whole.rows], place[whole.columns]
        inner, coupling = (rows >= 0) & (columns >= 0), (rows >= 0) & (columns < 0)
        self._rows, self._columns = rows[inner], columns[inner]
        self._weights = whole.weights[inner]
        self._coupling = (rows[coupling], whole.columns[coupling], whole.weights[coupling])

        # One matrix stands for all in what doesn't depend on the particle.
        typical = np.append(np.random.default_rng(0).uniform(1, 2, self._count), 1.0)
        self._typical = sparse.csr_array(
            (self._weights @ typical, (self._rows, self._columns)), shape=(unknowns, unknowns)
        )
        # A load for estimating condition numbers, with a share in every mode.
        self._probe = np.random.default_rng(0).uniform(-0.5, 1.5, unknowns)
        self._asymmetry = asymmetry(self._rows, self._columns, self._weights)
        self._symmetric = self._asymmetry <= whole.rounding
        self._require_anchored()

    def forward(self, rhs: Any, coefficients: Any = None, *, boundary_values: Any = None) -> Tensor:
        """Solutions `(..., n)` at all nodes; a row of NaN where a solve failed.

        The leading axes of the arguments broadcast. The work is done in float64; the result has
        the device and dtype of the tensors given.

        Args:
            rhs: load vectors `(..., n)`. Their entries at Dirichlet nodes are not used.
            coefficients: `(..., K)`, if the operator is an `AffineOperator`.
            boundary_values: at the Dirichlet nodes, zero by default: a number, a value for each
                of them `(..., D)` in the order given, or a value for every node `(..., n)`.
        """
        dtype, device = _placement(rhs, coefficients, boundary_values)
        f, c, g = self._checked(rhs, coefficients, boundary_values, self._workplace(device))
        try:
            batch = torch.broadcast_shapes(f.shape[:-1], c.shape[:-1], g.shape[:-1])
        except RuntimeError as error:
            raise ValueError(
                f"The batch shapes of rhs {tuple(f.shape[:-1])}, coefficients "
                f"{tuple(c.shape[:-1])} and boundary_values {tuple(g.shape[:-1])} must broadcast."
            ) from error
        total, systems = math.prod(batch), math.prod(c.shape[:-1])
        checks.fits_in_memory(
            f"{total:,} solutions on {self._size:,} nodes",
            3 * 8 * total * self._size,
            f.device,
            "Solve for part of the swarm at a time.",
        )
        if not total or not checks.has_values(f):
            return torch.empty(*batch, self._size, dtype=dtype, device=device)

        f, g = (a.expand(*batch, -1).reshape(total, a.shape[-1]) for a in (f, g))
        # Row s of `loads` lists the solves that share matrix s, which is then factored once.
        owner = torch.arange(systems, device=f.device).reshape(c.shape[:-1]).expand(batch)
        loads = owner.flatten().argsort(stable=True).reshape(systems, -1)
        c = torch.cat([c, c.new_ones(*c.shape[:-1], 1)], dim=-1).reshape(systems, -1)
        sound = c.isfinite() & (c >= 0) if self._definite else c.isfinite()

        u = torch.full_like(f, math.nan)
        for part in sound.all(dim=1).nonzero()[:, 0].split(max(2**19 // len(self._rows), 1)):
            # Blocks that fit the cache; but the loads of a particle share its factorization.
            block = loads.shape[1] if self._count else max(2**17 // self._size, 8)
            for rows in loads[part].split(block, dim=1) if len(part) else ():
                u[rows] = self._solve_all_nodes(c[part], f[rows], g[rows])
        u = u.to(device, dtype)
        return u.masked_fill_(~largest(u).isfinite()[:, None], math.nan).reshape(*batch, self._size)

    def extra_repr(self) -> str:
        return f"nodes={self._size}, free={len(self._free)}, coefficients={self._count}"

    def _workplace(self, device: torch.device) -> torch.device:
        """Where to solve, for arguments on `device`."""
        raise NotImplementedError

    def _solve(self, c: Tensor, b: Tensor) -> Tensor:
        """Solutions `(S, L, free)` for L loads on each of S matrices with `c` of `(S, K + 1)`."""
        raise NotImplementedError

    def _solve_all_nodes(self, c: Tensor, f: Tensor, g: Tensor) -> Tensor:
        free = index(self._free, f)
        u, b = torch.zeros_like(f), f.index_select(-1, free)
        if g.any():
            rows, columns, weights = self._coupling
            u[..., index(self._dirichlet, f)] = g
            lift = entries(weights, c)[:, None] * u[..., index(columns, f)]
            b.index_add_(-1, index(rows, f), lift, alpha=-1)
        return u.index_copy_(-1, free, self._solve(c, b))

    def _checked(
        self, rhs: Any, coefficients: Any, boundary_values: Any, device: torch.device
    ) -> tuple[Tensor, Tensor, Tensor]:
        dtype = inputs.widest(device)
        f = inputs.real("rhs", rhs, dtype, device)
        if f.shape[-1:] != (self._size,):
            raise ValueError(
                f"rhs must have shape ({self._size},) or (N, {self._size}): a row for each "
                f"particle, with an entry for every node, got {tuple(f.shape)}."
            )
        if (coefficients is None) != (self._count == 0):
            raise TypeError(
                f"This operator has {self._count} coefficients: call solve(rhs, coefficients)."
                if self._count
                else "This solver has a fixed matrix, so no coefficients. Use an AffineOperator."
            )
        c = f.new_empty(0)
        if self._count:
            c = inputs.real("coefficients", coefficients, dtype, device)
        if c.shape[-1:] != (self._count,):
            raise ValueError(
                f"coefficients must have shape ({self._count},) or (N, {self._count}), one for "
                f"each term or element of the operator, got {tuple(c.shape)}."
            )
        if boundary_values is not None and not len(self._dirichlet):
            raise ValueError("boundary_values needs a solver that was built with dirichlet= nodes.")
        given = 0.0 if boundary_values is None else boundary_values
        g = inputs.real("boundary_values", given, dtype, device)
        if g.ndim and g.shape[-1] == self._size:
            g = g[..., index(self._dirichlet, g)]
        if g.ndim and g.shape[-1] not in (1, len(self._dirichlet)):
            raise ValueError(
                f"boundary_values must be a number, or have an entry for each of the "
                f"{len(self._dirichlet)} Dirichlet nodes or all {self._size} nodes, got shape "
                f"{tuple(g.shape)}."
            )
        return f, c, g.expand(*g.shape[:-1], len(self._dirichlet))

    def _require_anchored(self) -> None:
        """Refuse the commonest singular operator, a diffusion with no Dirichlet node."""
        ones = np.ones(len(self._free))
        if (np.abs(self._typical @ ones) <= 1e-14 * (abs(self._typical) @ ones)).all():
            raise ValueError(
                "The operator is singular: adding a constant to a solution gives another. Pass "
                "the Dirichlet nodes as dirichlet=, or any one node for a pure Neumann problem."
            )


def index(numbers: np.ndarray, like: Tensor) -> Tensor:
    """Node numbers beside `like`: indexing by an array would put them on the default device."""
    return torch.as_tensor(numbers, device=like.device)


def csr(starts: Tensor, columns: Tensor, values: Tensor, width: int) -> Tensor:
    """A torch CSR matrix from arrays that are known to be valid."""
    shape = (len(starts) - 1, width)
    return torch.sparse_csr_tensor(
        starts, columns, values, shape, device=values.device, check_invariants=False
    )


# torch warns once in a process that CSR is in beta. Spend that here: filtering it at each solve
# would make Python forget which of the user's warnings it has shown.
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
    torch.zeros(1, 1, device=CPU).to_sparse_csr()


def entries(weights: matrices.Matrix, c: Tensor) -> Tensor:
    """The values `(S, entries)` of the matrices with coefficients `c`, on their device."""
    arrays = (weights.indptr, weights.indices, weights.data)
    starts, columns, values = (torch.as_tensor(array, device=c.device) for array in arrays)
    return (csr(starts, columns, values, weights.shape[1]) @ c.T).T.contiguous()


def largest(rows: Tensor) -> Tensor:
    """The maximum norm of each row."""
    return rows.abs().amax(dim=1)


def _placement(*arguments: Any) -> tuple[torch.dtype, torch.device]:
    tensors = [argument for argument in arguments if isinstance(argument, Tensor)]
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        raise ValueError(
            "These solvers have no gradient, and would silently drop it. Detach their arguments, "
            "or call them under torch.no_grad()."
        )
    dtypes = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
    device = next((tensor.device for tensor in tensors if tensor.device != CPU), CPU)
    return functools.reduce(torch.promote_types, dtypes or [inputs.widest(device)]), device
