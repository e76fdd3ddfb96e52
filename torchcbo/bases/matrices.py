"""Users' finite-element matrices and node lists, as SciPy and numpy objects of our own."""

import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcbo import checks
from torchcbo.bases import inputs

Matrix = Any  # a scipy.sparse.csr_array; SciPy is imported on first use


def is_sparse(value: Any) -> bool:
    """Whether this is a torch or SciPy sparse matrix."""
    if isinstance(value, Tensor):
        return value.layout != torch.strided
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(value)


def matrix(name: str, value: Any, *, square: bool = True) -> Matrix:
    """A float64 CSR copy of a SciPy or torch sparse matrix, or of a dense one."""
    from scipy import sparse

    if isinstance(value, Tensor) and is_sparse(value) and value.ndim == 2:
        entries = value.detach().cpu().to_sparse_coo().coalesce()
        data = checks.tensor(name, entries.values()).numpy()
        value = sparse.coo_array((data, tuple(entries.indices().numpy())), shape=value.shape)
    elif not is_sparse(value):
        value = inputs.on_host(name, value).numpy()
    shape = tuple(value.shape)
    if len(shape) != 2 or 0 in shape or (square and shape[0] != shape[1]):
        raise ValueError(f"{name} must be a {'square ' * square}matrix, got shape {shape}.")
    if np.iscomplexobj(value):
        raise TypeError(f"{name} must be real, got dtype {value.dtype}.")
    result = sparse.csr_array(value, dtype=np.float64, copy=True)
    result.sum_duplicates()
    if not np.isfinite(result.data).all():
        raise ValueError(f"{name} has NaN or infinite entries. Check its assembly.")
    return result


def rounding(entries: np.ndarray) -> float:
    """A bound on the relative error of assembled entries, which is larger if they were float32."""
    with np.errstate(over="ignore"):
        single = entries.astype(np.float32)
    # Round numbers fit float32 too, but unlike rounded ones they leave its last bits empty.
    rounded = np.array_equal(entries, single) and (single.view(np.uint32) & 0b11).any()
    return 1e-6 if rounded else 1e-12


def is_symmetric(a: Matrix, tolerance: float) -> bool:
    """Whether a matrix is symmetric, to a tolerance relative to its diagonal."""
    size = np.sqrt(np.abs(a.diagonal()))
    skew = (a - a.T).tocoo()
    return bool((np.abs(skew.data) <= tolerance * size[skew.row] * size[skew.col]).all())


def factor_definite(a: Matrix) -> Any:
    """SuperLU's factors of a symmetric matrix, or None unless it is positive definite."""
    from scipy.sparse.linalg import splu

    try:  # without pivoting LU is Cholesky in disguise, and the pivots' signs tell
        factor = splu(
            a.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
    except RuntimeError:
        return None
    definite = (factor.perm_r == factor.perm_c).all() and (factor.U.diagonal() > 0).all()
    return factor if definite else None


def nodes(name: str, value: Any, size: int) -> np.ndarray:
    """Node numbers, in the order given, from numbers, a mask or scikit-fem's `get_dofs()`."""
    if value is None:
        return np.zeros(0, dtype=np.int64)
    if isinstance(value, set | frozenset):
        value = sorted(value)
    index = np.array(value.cpu().numpy() if isinstance(value, Tensor) else value)
    if index.dtype == bool:
        if index.shape != (size,):
            raise ValueError(f"{name}, as a mask, must have shape ({size},), got {index.shape}.")
        return np.flatnonzero(index)
    if index.dtype.kind not in "iuf" or (index != np.floor(index)).any():
        raise TypeError(f"{name} must hold whole node numbers, or be a mask of the nodes.")
    if index.size and not 0 <= index.min() <= index.max() < size:
        raise ValueError(
            f"{name} must hold node numbers from 0 to {size - 1}, got {index.min()} to "
            f"{index.max()}. Count from 0, and pass matrices with all their nodes."
        )
    return index.astype(np.int64)


def free_nodes(dirichlet: np.ndarray, size: int) -> np.ndarray:
    """The nodes that are not Dirichlet nodes."""
    free = np.setdiff1d(np.arange(size), dirichlet)
    if not len(free):
        raise ValueError("dirichlet holds every node, which leaves no unknown. Refine the mesh.")
    return free
