"""A sparse matrix that depends on the particle."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np

from torchcbo import checks
from torchcbo.bases import inputs, matrices
from torchcbo.bases.matrices import nodes as node_numbers

# Rows, columns and values of matrix entries, and the number of the term each belongs to.
_Entries = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class Assembly(NamedTuple):
    """What the solvers read of an operator: the entries of all its terms together.

    Attributes:
        size, terms: the numbers of nodes and of coefficients.
        rows, columns: of each entry, in row-major order. The whole diagonal is among them.
        weights: times the coefficients with a 1 appended, this matrix gives the entries' values.
        rounding: a bound on the relative error of those.
    """

    size: int
    terms: int
    definite: bool
    rows: np.ndarray
    columns: np.ndarray
    weights: matrices.Matrix
    rounding: float


class AffineOperator:
    """The matrix `constant + c[0] terms[0] + c[1] terms[1] + ...`, for coefficients c.

    A diffusion coefficient has a term for each region, or for each element: see `from_elements`.
    Give the operator to a solver, and the coefficients `(N, K)` to each solve.

    Args:
        terms: K square matrices `(n, n)`: SciPy, torch or dense.
        constant: a matrix that no coefficient multiplies, such as a reaction or a Robin term.
        definite: whether this is a diffusion. A particle then fails if it has a negative
            coefficient, or a symmetric matrix that is not positive definite. With False, as for
            Helmholtz's equation, `DirectSolver` takes any matrix that is not singular.

    Example:
        >>> from torchcbo.pde import DirectSolver
        >>> springs = AffineOperator.from_elements([[[1, -1], [-1, 1]]] * 2, [[0, 1], [1, 2]])
        >>> DirectSolver(springs, dirichlet=[0])([0, 0, 1], [[1, 1], [2, 4], [1, -1]])
        tensor([[0.0000, 1.0000, 2.0000],
                [0.0000, 0.5000, 0.7500],
                [   nan,    nan,    nan]], dtype=torch.float64)
    """

    def __init__(
        self, terms: Iterable[Any], constant: Any = None, *, definite: bool = True
    ) -> None:
        if matrices.is_sparse(terms) or not isinstance(terms, Iterable):
            raise TypeError("terms must be a list of matrices, one for each coefficient.")
        listed = [matrices.matrix(f"terms[{k}]", term).tocoo() for k, term in enumerate(terms)]
        shapes = {matrix.shape for matrix in listed}
        if len(shapes) != 1:
            raise ValueError(
                f"terms must be one or more matrices of one shape, got shapes {sorted(shapes)}."
            )
        parts = [(a.row, a.col, a.data, np.full(a.nnz, k)) for k, a in enumerate(listed)]
        self.assembly = _assemble(parts, listed[0].shape[0], len(listed), constant, definite)

    @classmethod
    def from_elements(
        cls, matrices: Any, cells: Any = None, constant: Any = None, *, definite: bool = True
    ) -> Self:
        """An operator with one coefficient for each of E elements.

        Args:
            matrices: the element matrices `(E, k, k)`, or scikit-fem's `form.elemental(basis)`.
            cells: the node numbers `(E, k)` of each element; not needed with scikit-fem.
            constant, definite: as above.
        """
        if cells is None:
            entries, size, count = _from_scikit_fem(matrices)
        else:
            entries, size, count = _from_arrays(matrices, cells)
        if not np.isfinite(entries[2]).all():
            raise ValueError("matrices has NaN or infinite entries. Check its assembly.")
        operator = cls.__new__(cls)
        operator.assembly = _assemble([entries], size, count, constant, definite)
        return operator

    def __repr__(self) -> str:
        return f"AffineOperator(nodes={self.assembly.size}, coefficients={self.assembly.terms})"


def assembly_of(operator: Any) -> Assembly:
    """The entries of an `AffineOperator`, or of a plain matrix, which has no coefficients."""
    if isinstance(operator, AffineOperator):
        return operator.assembly
    matrix = matrices.matrix("operator", operator)
    return _assemble([], matrix.shape[0], 0, matrix, definite=False)


def asymmetry(rows: np.ndarray, columns: np.ndarray, weights: matrices.Matrix) -> float:
    """How far from symmetric the worst term is, relative to its own diagonal.

    A sum of the terms would not tell: one that is tiny may get a huge coefficient.
    """
    from scipy import sparse

    size = int(rows[-1]) + 1
    keys, mirrored = rows * size + columns, columns * size + rows
    place = np.searchsorted(keys, mirrored)
    mirror = sparse.diags_array((keys[place] == mirrored).astype(float)) @ weights[place]
    skew = (weights - mirror).tocoo()
    if not skew.data.any():
        return 0.0
    diagonal = abs(weights[rows == columns]).sqrt()
    scale = diagonal[rows[skew.row], skew.col] * diagonal[columns[skew.row], skew.col]
    scale = np.maximum(scale, np.abs(weights[skew.row, skew.col]))
    return float((np.abs(skew.data) / np.maximum(scale, np.abs(skew.data))).max())


def _assemble(
    parts: list[_Entries], size: int, count: int, constant: Any, definite: bool
) -> Assembly:
    from scipy import sparse

    if constant is not None:
        a = matrices.matrix("constant", constant).tocoo()
        if a.shape != (size, size):
            raise ValueError(f"constant must have shape ({size}, {size}), got {a.shape}.")
        parts = [*parts, (a.row, a.col, a.data, np.full(a.nnz, count))]
    nodes = np.arange(size)
    parts = [*parts, (nodes, nodes, np.zeros(size), np.full(size, count))]
    rows, columns, values, terms = map(np.concatenate, zip(*parts, strict=True))
    keep = (values != 0) | (rows == columns)
    keys, entry = np.unique((rows.astype(np.int64) * size + columns)[keep], return_inverse=True)
    weights = sparse.csr_array((values[keep], (entry, terms[keep])), shape=(len(keys), count + 1))
    rows, columns = np.divmod(keys, size)
    definite = checks.flag("definite", definite)
    return Assembly(size, count, definite, rows, columns, weights, matrices.rounding(values))


def _from_arrays(matrices: Any, cells: Any) -> tuple[_Entries, int, int]:
    local = inputs.on_host("matrices", matrices).numpy()
    index = node_numbers("cells", cells, 2**31)
    if index.ndim != 2 or not index.size or local.shape != (*index.shape, index.shape[1]):
        raise ValueError(
            "matrices must have shape (E, k, k) and cells (E, k), for E elements of k nodes, "
            f"got {local.shape} and {index.shape}."
        )
    count = len(index)
    rows, columns, values, terms = (
        array.ravel()
        for array in np.broadcast_arrays(
            index[:, :, None], index[:, None, :], local, np.arange(count)[:, None, None]
        )
    )
    return (rows, columns, values, terms), int(index.max()) + 1, count


def _from_scikit_fem(elemental: Any) -> tuple[_Entries, int, int]:
    shape = getattr(elemental, "local_shape", None)
    if shape is None or len(shape) != 2 or elemental.shape[0] != elemental.shape[1]:
        raise TypeError(
            "from_elements takes element matrices (E, k, k) and their cells (E, k), or what "
            "scikit-fem's form.elemental(basis) returns for a bilinear form."
        )
    values = inputs.on_host("matrices", elemental.data).numpy()
    count = len(values) // (shape[0] * shape[1])
    rows, columns = elemental.indices
    # The element varies fastest in scikit-fem's list of entries.
    return (rows, columns, values, np.arange(len(values)) % count), int(elemental.shape[0]), count
