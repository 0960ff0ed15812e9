"""General sparse matrices: SciPy's SuperLU factorises, and compiled code substitutes.

The factorisation is the only call back into Python. Its factors are copied out, so that the time
loop holds no GIL.
"""

from typing import Any

import numba
import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import splu

from pmpdae._kernels.linear.memory import zeros
from pmpdae._kernels.linear.triplets import Triplets
from pmpdae._kernels.linking import Indices, Vector, allocating_kernel, kernel, struct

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
    return np.where(np.bincount(rows, minlength=size) > 100 + 10 * np.sqrt(size), 2.0**-40, 1.0)


def _factorise(
    rows: Indices, columns: Indices, values: Vector, row_scale: Vector, column_scale: Vector
) -> tuple[NDArray[Any], ...]:
    size = row_scale.size
    row_scale = dense_row_weights(rows, size) * row_scale
    scaled = values * row_scale[rows] * column_scale[columns]
    try:
        lu = splu(sp.csc_array((scaled, (rows, columns)), (size, size)), diag_pivot_thresh=0.1)
    except (RuntimeError, SystemError, MemoryError) as error:
        if "singular" not in str(error):  # SuperLU reports a failed allocation in many ways
            raise MemoryError(_TOO_LARGE.format(size, error)) from None
        none, nothing = np.empty(0, np.uint32), np.empty(0)
        return none, none, nothing, nothing, none, none, nothing, none, none, nothing
    U = lu.U
    diagonal = U.diagonal()
    U.data /= np.repeat(diagonal, np.diff(U.indptr))
    places = lu.perm_r.astype(np.uint32), lu.perm_c.astype(np.uint32)
    return *places, row_scale, column_scale / diagonal[lu.perm_c], *_strict(lu.L), *_strict(U)


_INDICES, _VECTOR = numba.uint32[::1], numba.float64[::1]
_PARTS = numba.types.Tuple([_INDICES] * 2 + [_VECTOR] * 2 + [_INDICES, _INDICES, _VECTOR] * 2)


@allocating_kernel
def factor_sparse(Z: Triplets, row_scale: Vector, column_scale: Vector) -> SparseLU:
    rows, columns, values = Z.rows, Z.columns, Z.values
    with numba.objmode(parts=_PARTS):
        parts = _factorise(rows, columns, values, row_scale, column_scale)
    L, U = Triangle(parts[4], parts[5], parts[6]), Triangle(parts[7], parts[8], parts[9])
    return SparseLU(parts[0], parts[1], parts[2], parts[3], L, U, zeros(parts[0].size))


@kernel
def _substitute(T: Triangle, x: Vector, backward: bool, transposed: bool) -> None:
    indptr, indices, values = T.indptr, T.indices, T.values
    for step in range(x.size):
        j = x.size - 1 - step if backward else step
        k, end, value = indptr[j], indptr[j + 1], x[j]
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
