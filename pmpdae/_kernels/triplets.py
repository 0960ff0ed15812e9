"""A square matrix as a list of entries, on its way to a factorisation."""

from pmpdae._kernels.jit import Indices, Vector, allocating_kernel, kernel
from pmpdae._kernels.sparse import Sparse
from pmpdae._kernels.struct import struct
from pmpdae._kernels.vectors import empty_indices, zeros


@struct
class Triplets:
    """Entries at the same place add up."""

    size: int
    rows: Indices
    columns: Indices
    values: Vector


@allocating_kernel
def empty_triplets(size: int, count: int) -> Triplets:
    return Triplets(size, empty_indices(count), empty_indices(count), zeros(count))


@kernel
def place_block(
    target: Triplets, start: int, a: float, S: Sparse, offset: int, transposed: bool
) -> int:
    """Write a S, `offset` rows down, or the transpose of that. Returns the next free entry."""
    rows = target.columns if transposed else target.rows
    columns = target.rows if transposed else target.columns
    indptr, indices, source, values = S.indptr, S.indices, S.values, target.values
    i = 0
    for k in range(source.size):
        while indptr[i + 1] <= k:
            i += 1
        rows[start + k] = offset + i
        columns[start + k] = indices[k]
        values[start + k] = a * source[k]
    return start + source.size


@kernel
def equilibrate(Z: Triplets, row_scale: Vector, column_scale: Vector) -> None:
    """Turn zeros into scales that bring the largest entry of each row and column to one."""
    rows, columns, values = Z.rows, Z.columns, Z.values
    for k in range(values.size):
        row_scale[rows[k]] = max(row_scale[rows[k]], abs(values[k]))
    for i in range(Z.size):
        row_scale[i] = 1.0 / row_scale[i]
    for k in range(values.size):
        j = columns[k]
        column_scale[j] = max(column_scale[j], abs(values[k]) * row_scale[rows[k]])
    for i in range(Z.size):
        column_scale[i] = 1.0 / column_scale[i]


@kernel
def multiply_triplets(a: float, Z: Triplets, x: Vector, y: Vector) -> None:
    """y += a Z x"""
    rows, columns, values = Z.rows, Z.columns, Z.values
    for k in range(values.size):
        y[rows[k]] += a * values[k] * x[columns[k]]
