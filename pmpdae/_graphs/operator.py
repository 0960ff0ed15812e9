"""Matrices with a fixed sparsity pattern and symbolic values."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add, sub

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
import scipy.sparse as sp
from numpy.typing import NDArray
from pytensor.graph.basic import Constant
from pytensor.sparse.variable import SparseVariable
from pytensor.tensor import TensorVariable

from pmpdae._graphs.arrays import Numbers, as_array, as_tensor, is_symbolic, sizes
from pmpdae._graphs.cells import Cells
from pmpdae._graphs.evaluation import current_value, fold, is_fixed, shape_of
from pmpdae._types import Floats

type Coefficients = Numbers | sp.sparray | sp.spmatrix | Operator

_SPARSE = sp.sparray | sp.spmatrix


@dataclass(frozen=True, eq=False)
class Pattern:
    """The places of a matrix's entries, as sorted, distinct indices into the flattened matrix."""

    shape: tuple[int, int]
    places: NDArray[np.int64]
    cells: Cells | None = None  # of the columns, if the matrix was assembled on a mesh

    @cached_property
    def rows(self) -> NDArray[np.int64]:
        return self.places // self.shape[1]

    @cached_property
    def columns(self) -> NDArray[np.int64]:
        return self.places % self.shape[1]

    def matrix(self, values: Floats | float = 1.0) -> sp.csr_array:
        indptr = np.searchsorted(self.rows, np.arange(self.shape[0] + 1))
        data = np.full(self.places.size, values, dtype=float)
        return sp.csr_array((data, self.columns, indptr), self.shape)


class Operator:
    """A sparse matrix whose values may depend on the variables of a model.

    PyTensor rejects `tensor * scipy_sparse`; write `tensor * Operator(scipy_sparse)` instead.
    Operators add, subtract and scale, and `operator @ u` applies one to a vector, as inside `f`.
    A scalar factor with dimensions of its own gives a batch of matrices.

    Parameters
    ----------
    matrix : array, SciPy sparse matrix or dense tensor
    """

    __array_ufunc__ = None  # makes NumPy leave `array * operator` to us

    _pattern: Pattern
    _values: TensorVariable  # (*batch, entries)

    def __init__(self, matrix: Coefficients) -> None:
        vars(self).update(vars(as_operator("matrix", matrix)))

    @classmethod
    def weighted(cls, D: Coefficients, w: Numbers) -> "Operator":
        """Dᵀ diag(w) D, for a numeric `D` of shape (k, n) and weights of shape (..., k).

        With a difference matrix for `D`, this is diffusion with one coefficient for each edge.
        """
        if is_symbolic(D) or isinstance(D, Operator):
            raise TypeError("D must be a NumPy or SciPy matrix. Put the variables into w.")
        D, w = _as_csr("D", D), as_tensor("w", w)
        k, n = D.shape
        if w.ndim == 0:
            return w * Operator(D.T @ D)
        if shape_of(w)[-1] not in (None, k):
            raise ValueError(f"w needs one weight for each of D's {k} rows, not {shape_of(w)}.")
        # Each ordered pair of entries in a row of D contributes once.
        row = np.repeat(np.arange(k), np.diff(D.indptr))
        member = sp.csr_array((np.ones(D.nnz), (row, np.arange(D.nnz))), (k, D.nnz))
        left, right = (member.T @ member).nonzero()
        places = D.indices[left].astype(np.int64) * n + D.indices[right]
        terms = pt.specify_shape(w, (..., k))[..., row[left]] * (D.data[left] * D.data[right])
        return _summed((n, n), places, terms)

    @property
    def shape(self) -> tuple[int, int]:
        return self._pattern.shape

    def __repr__(self) -> str:
        return f"Operator(shape={self.shape}, entries={self._pattern.places.size})"

    def __add__(self, other: Coefficients) -> "Operator":
        if isinstance(other, int) and other == 0:  # as `sum` starts
            return self
        other = as_operator("The other term", other, self.shape)
        ours, theirs = self._pattern.places, other._pattern.places
        places = np.union1d(ours, theirs)
        terms = [
            _scatter(each._values, np.searchsorted(places, each._pattern.places), places.size)
            for each in (self, other)
        ]
        cells = self._pattern.cells or other._pattern.cells
        return from_pattern(Pattern(self.shape, places, cells), terms[0] + terms[1])

    def __mul__(self, scalar: Numbers) -> "Operator":
        is_matrix = isinstance(scalar, Operator) or sp.issparse(scalar)
        factor = None if is_matrix else as_tensor("An Operator's factor", scalar)
        if factor is None or factor.type.shape[-2:] == self.shape != (1, 1):
            raise TypeError("An Operator can be multiplied by a scalar only, not by a matrix.")
        if factor.type.shape[-2:] == (1, 1):  # shaped to broadcast against a matrix
            factor = factor[..., 0, 0]
        return from_pattern(self._pattern, factor[..., None] * self._values)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Operator":
        return self * -1.0

    def __sub__(self, other: Coefficients) -> "Operator":
        return self + -as_operator("The other term", other, self.shape)

    def __rsub__(self, other: Coefficients) -> "Operator":
        return -self + other

    def __truediv__(self, scalar: Numbers) -> "Operator":
        return self * (1.0 / as_tensor("An Operator's divisor", scalar))

    def __matmul__(self, vector: Numbers) -> TensorVariable:
        x, pattern = as_tensor("The vector", vector), self._pattern
        if x.ndim == 0 or x.type.shape[-1] not in (None, self.shape[1]):
            raise ValueError(f"{self} cannot be applied to a vector of shape {x.type.shape}.")
        return _scatter(self._values * x[..., pattern.columns], pattern.rows, self.shape[0])


def from_pattern(pattern: Pattern, values: TensorVariable) -> Operator:
    operator = object.__new__(Operator)
    operator._pattern, operator._values = pattern, fold(values)
    return operator


def on_cells(operator: Operator, cells: Cells | None) -> Operator:
    """The same matrix, knowing where the vectors lie that it is applied to."""
    return from_pattern(replace(operator._pattern, cells=cells), operator._values)


def _scatter(terms: TensorVariable, index: NDArray[np.int64], size: int) -> TensorVariable:
    """Sum the terms on the last axis into their places."""
    if np.array_equal(index, np.arange(size)):
        return terms
    return fold(pt.zeros((*sizes(terms)[:-1], size), "float64")[..., index].inc(terms))


def _summed(shape: tuple[int, int], places: NDArray[np.int64], terms: TensorVariable) -> Operator:
    places, index = np.unique(places, return_inverse=True)
    return from_pattern(Pattern(shape, places), _scatter(terms, index, places.size))


def _as_csr(name: str, given: Coefficients) -> sp.csr_array:
    matrix = given if isinstance(given, _SPARSE) else as_array(name, given)
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a matrix, but has shape {matrix.shape}.")
    if matrix.dtype.kind == "c":
        raise TypeError(f"{name} must hold real numbers, but holds complex numbers.")
    entries = sp.coo_array(matrix)  # to double before duplicates are summed, which may overflow
    for k in np.flatnonzero(~np.isfinite(entries.data))[:1]:
        raise ValueError(
            f"{name} must be finite, but holds {str(entries.data[k]).replace('nan', 'NaN')} at "
            f"index {entries.row[k]}, {entries.col[k]}. Correct or remove that entry."
        )
    csr = sp.csr_array((entries.data.astype(float), entries.coords), entries.shape)
    csr.sum_duplicates()
    csr.eliminate_zeros()
    return csr


def _from_tensor(name: str, matrix: TensorVariable, shape: tuple[int, int]) -> Operator:
    """Keep the zeros of a tensor such as `kappa * L + C`. Any other tensor counts as full."""
    if matrix.type.shape[-2:] == shape and matrix.owner:
        op, terms = getattr(matrix.owner.op, "scalar_op", None), matrix.owner.inputs
        whole = [each for each in terms if each.type.shape[-2:] != (1, 1)]
        if isinstance(op, ps.Add | ps.Sub) and all(x.type.shape[-2:] == shape for x in terms):
            combine = add if op == ps.add else sub
            return reduce(combine, (as_operator(name, each, shape) for each in terms))
        scaled = isinstance(op, ps.Mul | ps.Neg) or (op == ps.true_div and whole == terms[:1])
        if scaled and len(whole) == 1:
            one = pt.constant(np.ones((1, 1)))
            factor = matrix.owner.op(*(one if each is whole[0] else each for each in terms))
            return as_operator(name, whole[0], shape) * factor
    matrix = pt.specify_shape(matrix, (..., *shape))
    values = matrix.reshape((*sizes(matrix)[:-2], shape[0] * shape[1]))
    return from_pattern(Pattern(shape, np.arange(shape[0] * shape[1])), values)


def matrix_shape(name: str, matrix: Coefficients) -> tuple[int | None, ...]:
    if isinstance(matrix, Operator | _SPARSE):
        return tuple(matrix.shape)
    if isinstance(matrix, SparseVariable):
        return as_operator(name, matrix).shape
    return shape_of(as_tensor(name, matrix))


def as_operator(name: str, matrix: Coefficients, shape: tuple[int, int] | None = None) -> Operator:
    """Read any kind of matrix. `shape` is checked, and fills in what a tensor leaves open."""
    if isinstance(matrix, SparseVariable):
        if not isinstance(matrix, Constant):
            raise TypeError(
                f"{name} is a symbolic sparse matrix, whose pattern is unknown. Build it from "
                "pmpdae.Operator(matrix), as in kappa * Operator(L)."
            )
        matrix = matrix.data
    if not (isinstance(matrix, Operator) or sp.issparse(matrix)):
        matrix = as_tensor(name, matrix)
        if matrix.ndim < 2:
            raise ValueError(f"{name} must be a matrix, but has shape {shape_of(matrix)}.")
        if is_fixed(matrix) and set(matrix.type.shape[:-2]) <= {1}:
            matrix = current_value(matrix)
            matrix = matrix.reshape(matrix.shape[-2:])

    found = matrix_shape(name, matrix)[-2:]
    if shape and any(size not in (None, want) for size, want in zip(found, shape, strict=True)):
        raise ValueError(f"{name} must have shape {shape}, but has shape {found}.")
    if isinstance(matrix, Operator):
        return matrix
    if isinstance(matrix, TensorVariable):
        if shape is None and None in found:
            raise ValueError(f"{name} has the unknown shape {found}. Use pt.specify_shape.")
        return _from_tensor(name, matrix, shape or found)  # type: ignore[arg-type]
    csr = _as_csr(name, matrix)
    rows, columns = csr.nonzero()
    pattern = Pattern(csr.shape, rows.astype(np.int64) * csr.shape[1] + columns)
    return from_pattern(pattern, pt.constant(csr.data))
