"""A square matrix as a list of entries, on its way to a factorisation."""

from pmpdae._kernels.linear.sparse import Sparse
from pmpdae._kernels.linear.vectors import clear
from pmpdae._kernels.linking import Indices, Vector, kernel, struct


@struct
class Triplets:
    """Entries at the same place add up. The unknowns come in stages of equal length."""

    size: int
    stage: int
    states: int  # the unknowns of a stage after these are multipliers
    rows: Indices
    columns: Indices
    values: Vector


@kernel
def place_block(S: Sparse, top: int, left: int, rows: Indices, columns: Indices, start: int) -> int:
    """Write the places of S's entries, with its corner at (top, left). Returns the next free."""
    indptr, indices, i = S.indptr, S.indices, 0
    for k in range(indices.size):
        while indptr[i + 1] <= k:
            i += 1
        rows[start + k], columns[start + k] = top + i, left + indices[k]
    return start + indices.size


@kernel
def equilibrate(Z: Triplets, row_scale: Vector, column_scale: Vector) -> None:
    """Find the scales that bring the largest entry of each row and column to one.

    Rows are measured without the multipliers' columns, so that the scale of B has no effect.
    """
    rows, columns, values, stage = Z.rows, Z.columns, Z.values, Z.stage
    clear(row_scale)
    clear(column_scale)
    for k in range(values.size):
        j = int(columns[k])
        while j >= stage:
            j -= stage
        if j < Z.states:
            row_scale[rows[k]] = max(row_scale[rows[k]], abs(values[k]))
    typical = 0.0
    for i in range(Z.states):
        typical += row_scale[i] / Z.states
    for i in range(Z.size):
        row_scale[i] = 1.0 / (row_scale[i] or typical or 1.0)
    for k in range(values.size):
        j = int(columns[k])
        column_scale[j] = max(column_scale[j], abs(values[k]) * row_scale[rows[k]])
    for i in range(Z.size):
        column_scale[i] = 1.0 / column_scale[i]
