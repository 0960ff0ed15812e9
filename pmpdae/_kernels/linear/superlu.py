"""Sparse matrices that need pivoting: SciPy's SuperLU factorises, and compiled code substitutes.

The factorisation holds the GIL. Its factors are copied out, so that the solves do not. A complex
matrix is factorised as the real one of twice its size.
"""

from typing import Any

import numba
import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import splu

from pmpdae._kernels.linear.ldu.ordering import is_dense
from pmpdae._kernels.linear.memory import zeros
from pmpdae._kernels.linear.triplets import Triplets
from pmpdae._kernels.linking import Indices, Vector, allocating_kernel, kernel, struct

PIVOT_THRESHOLD = 0.1  # a diagonal entry of this share of its column's largest stays the pivot
DENSE_ROW_WEIGHT = 2.0**-40  # below any other candidate for a pivot, and above rounding
# Added to the diagonal. Where a column has no candidate for a pivot, BLAS would print errors.
LAST_RESORT = 1e-200

_TOO_LARGE = (
    "SuperLU ran out of memory factorising a matrix of {:,} unknowns ({}). Use a coarser mesh."
)


@struct
class Triangle:
    """A triangular factor by columns, without its unit diagonal."""

    indptr: Indices
    indices: Indices
    values: Vector


@struct
class SparseLU:
    """Scaled and permuted, the matrix is L U D. All is empty for a singular matrix."""

    row_place: Indices
    column_place: Indices
    row_scale: Vector
    column_scale: Vector  # includes D⁻¹
    L: Triangle
    U: Triangle
    scratch: Vector


def _strict(T: sp.csc_array) -> tuple[Indices, Indices, Vector]:
    T.setdiag(0.0)
    T.eliminate_zeros()
    return T.indptr.astype(np.uint32), T.indices.astype(np.uint32), T.data


def dense_row_weights(rows: NDArray[np.integer], size: int) -> Vector:
    """A dense row that becomes a pivot row fills the factors in. Scaled down, it comes last."""
    return np.where(is_dense(np.bincount(rows, minlength=size)), DENSE_ROW_WEIGHT, 1.0)


def _factorise(
    entries: tuple[Indices, Indices, Vector, Vector],
    is_complex: bool,
    row_scale: Vector,
    column_scale: Vector,
) -> tuple[NDArray[Any], ...]:
    """The arrays of a `SparseLU`."""
    rows, columns, real, imaginary = entries
    row_scale = dense_row_weights(rows, row_scale.size) * row_scale

    def scaled(values: Vector) -> sp.csc_array:
        i, j = rows[: values.size], columns[: values.size]
        shape = row_scale.size, row_scale.size
        return sp.csc_array((values * row_scale[i] * column_scale[j], (i, j)), shape)

    matrix = scaled(real)
    if is_complex:
        coupling = scaled(imaginary)
        matrix = sp.block_array([[matrix, -coupling], [coupling, matrix]], format="csc")
        row_scale, column_scale = np.tile(row_scale, 2), np.tile(column_scale, 2)
    singular = tuple(np.empty(0, str(each.dtype)) for each in _PARTS)
    matrix = sp.csc_array(matrix + LAST_RESORT * sp.eye_array(row_scale.size))
    try:
        lu = splu(matrix, diag_pivot_thresh=PIVOT_THRESHOLD)
    except (RuntimeError, SystemError, MemoryError) as error:
        if "singular" not in str(error):  # SuperLU reports a failed allocation in many ways
            raise MemoryError(_TOO_LARGE.format(row_scale.size, error)) from None
        return singular
    U = lu.U
    diagonal = U.diagonal()
    if not abs(diagonal).min() > LAST_RESORT**0.5:
        return singular
    U.data /= np.repeat(diagonal, np.diff(U.indptr))
    places = lu.perm_r.astype(np.uint32), lu.perm_c.astype(np.uint32)
    return *places, row_scale, column_scale / diagonal[lu.perm_c], *_strict(lu.L), *_strict(U)


_INDICES, _VECTOR = numba.uint32[::1], numba.float64[::1]
_PARTS = numba.types.Tuple([_INDICES] * 2 + [_VECTOR] * 2 + [_INDICES, _INDICES, _VECTOR] * 2)


@allocating_kernel
def factor_sparse(Z: Triplets, row_scale: Vector, column_scale: Vector) -> SparseLU:
    entries = Z.rows, Z.columns, Z.values, Z.imaginary
    is_complex = Z.is_complex
    with numba.objmode(parts=_PARTS):
        parts = _factorise(entries, is_complex, row_scale, column_scale)
    row_place, column_place, row_factors, column_factors = parts[:4]
    L = Triangle(*parts[4:7])
    U = Triangle(*parts[7:])
    scratch = zeros(row_place.size)
    return SparseLU(row_place, column_place, row_factors, column_factors, L, U, scratch)


@kernel
def _substitute(T: Triangle, x: Vector, backward: bool, transposed: bool) -> None:
    indptr, indices, values = T.indptr, T.indices, T.values
    for step in range(x.size):
        j = x.size - 1 - step if backward else step
        k, end = indptr[j], indptr[j + 1]
        value = x[j]
        if transposed:
            while k < end:
                value -= values[k] * x[indices[k]]
                k += 1
            x[j] = value
        else:
            while k < end:
                x[indices[k]] -= values[k] * value
                k += 1


@kernel
def solve_sparse(lu: SparseLU, vector: Vector, transposed: bool) -> None:
    x = lu.scratch
    place = lu.column_place if transposed else lu.row_place
    scale = lu.column_scale if transposed else lu.row_scale
    for i in range(x.size):
        x[place[i]] = scale[i] * vector[i]
    _substitute(lu.U if transposed else lu.L, x, False, transposed)
    _substitute(lu.L if transposed else lu.U, x, True, transposed)
    place = lu.row_place if transposed else lu.column_place
    scale = lu.row_scale if transposed else lu.column_scale
    for i in range(x.size):
        vector[i] = scale[i] * x[place[i]]
