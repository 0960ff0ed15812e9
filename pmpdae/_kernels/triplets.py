"""A square matrix as a list of entries, on its way to a factorisation."""

from pmpdae._kernels.jit import Indices, Vector, allocating_kernel, kernel
from pmpdae._kernels.memory import empty_indices, zeros
from pmpdae._kernels.sparse import Sparse
from pmpdae._kernels.struct import struct
from pmpdae._kernels.vectors import norm


@struct
class Triplets:
    """Entries at the same place add up."""

    size: int
    states: int  # the unknowns after these are multipliers
    rows: Indices
    columns: Indices
    values: Vector


@allocating_kernel
def empty_triplets(size: int, states: int, count: int) -> Triplets:
    return Triplets(size, states, empty_indices(count), empty_indices(count), zeros(count))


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
    """Turn zeros into scales that bring the largest entry of each row and column to one.

    Rows are measured without the multipliers' columns, so that the scale of B has no effect.
    """
    rows, columns, values = Z.rows, Z.columns, Z.values
    for k in range(values.size):
        if columns[k] < Z.states:
            row_scale[rows[k]] = max(row_scale[rows[k]], abs(values[k]))
    typical = norm(row_scale[: Z.states]) / Z.states or 1.0
    for i in range(Z.size):
        row_scale[i] = 1.0 / (row_scale[i] or typical)
    for k in range(values.size):
        j = columns[k]
        column_scale[j] = max(column_scale[j], abs(values[k]) * row_scale[rows[k]])
    for i in range(Z.size):
        column_scale[i] = 1.0 / column_scale[i]
