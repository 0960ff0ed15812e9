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
    is_complex: bool
    imaginary: Vector  # the imaginary parts of the first entries; the others are real


@kernel
def place_block(S: Sparse, top: int, left: int, rows: Indices, columns: Indices, start: int) -> int:
    """Write the places of S's entries, with its corner at (top, left). Returns the next free."""
    indptr, indices = S.indptr, S.indices
    i = 0
    for k in range(indices.size):
        while indptr[i + 1] <= k:
            i += 1
        rows[start + k] = top + i
        columns[start + k] = left + indices[k]
    return start + indices.size


@kernel
def equilibrate(Z: Triplets, row_scale: Vector, column_scale: Vector) -> None:
    """Find the scales that bring the largest entry of each row and column to one.

    Rows are measured without the multipliers' columns, so that the scale of B has no effect.
    """
    rows, columns, values = Z.rows, Z.columns, Z.values
    clear(row_scale)
    for k in range(values.size):
        within_stage = int(columns[k])
        while within_stage >= Z.stage:  # faster than a remainder, for up to three stages
            within_stage -= Z.stage
        if within_stage < Z.states:
            row_scale[rows[k]] = max(row_scale[rows[k]], abs(values[k]))
    typical = 0.0  # it stands in for a row that has multipliers alone
    for i in range(Z.states):
        typical += row_scale[i] / Z.states
    for i in range(Z.size):
        row_scale[i] = 1.0 / (row_scale[i] or typical or 1.0)

    clear(column_scale)
    for k in range(values.size):
        j = columns[k]
        column_scale[j] = max(column_scale[j], abs(values[k]) * row_scale[rows[k]])
    for j in range(Z.size):
        column_scale[j] = 1.0 / column_scale[j]
