"""LU factors of a band matrix. A dense matrix is the case of full width.

LAPACK's band solve calls BLAS once per column, which costs several times the arithmetic of a
narrow band, and the time loop does little else.
"""

from pmpdae._kernels.jit import Indices, Matrix, Vector, allocating_kernel, kernel
from pmpdae._kernels.struct import struct
from pmpdae._kernels.vectors import add, dot, empty_indices, zero_rows

# Rows swap only for a pivot this much larger, so a diffusion matrix stays tridiagonal.
PIVOT_GAIN = 4.0


@struct
class Band:
    size: int
    width: int
    columns: Matrix  # entry (i, j) is columns[j, 2 width + i - j]; the diagonal of U is inverted
    pivots: Indices
    upper: int  # the half-width of U: twice `width` once rows have swapped


@allocating_kernel
def empty_band(size: int, width: int) -> Band:
    width = max(0, min(width, size - 1))
    return Band(size, width, zero_rows(size, 3 * width + 1), empty_indices(size), width)


@allocating_kernel
def factor_band(band: Band, weights: Vector) -> None:
    """Factorise in place. Pivots are compared as if row i were scaled by weights[i]."""
    size, columns, centre = band.size, band.columns, 2 * band.width
    for j in range(size):
        column = columns[j]
        below = min(band.width, size - 1 - j)
        best, largest = 0, PIVOT_GAIN * abs(column[centre]) * weights[j]
        for i in range(1, below + 1):
            if abs(column[centre + i]) * weights[j + i] > largest:
                best, largest = i, abs(column[centre + i]) * weights[j + i]
        band.pivots[j] = j + best
        if best > 0:
            band.upper = centre
            weights[j], weights[j + best] = weights[j + best], weights[j]
            for d in range(min(centre, size - 1 - j) + 1):
                other, i = columns[j + d], centre - d
                other[i], other[i + best] = other[i + best], other[i]
        column[centre] = 1.0 / column[centre]
        multipliers = column[centre + 1 : centre + 1 + below]
        for i in range(below):
            multipliers[i] *= column[centre]
        for d in range(1, min(band.upper, size - 1 - j) + 1):
            add(-columns[j + d, centre - d], multipliers, columns[j + d][centre - d + 1 :])


@kernel
def _solve_tridiagonal(columns: Matrix, x: Vector, transposed: bool) -> None:
    """Solve with L D U, where L and U have a unit diagonal, or with its transpose."""
    last = columns.shape[0] - 1
    value = x[0]
    for j in range(last):
        link = columns[j + 1, 1] * columns[j, 2] if transposed else columns[j, 3]
        value = x[j + 1] - link * value
        x[j + 1] = value
    value *= columns[last, 2]
    x[last] = value
    for step in range(last):
        j = max(last - 1 - step, 0)
        link = columns[j, 3] if transposed else columns[j + 1, 1] * columns[j, 2]
        value = x[j] * columns[j, 2] - link * value
        x[j] = value


@kernel
def solve_band(band: Band, x: Vector, transposed: bool) -> None:
    size, width, upper = band.size, band.width, band.upper
    columns, pivots, centre = band.columns, band.pivots, 2 * width
    if width == 0:
        for j in range(size):
            x[j] *= columns[j, 0]
    elif upper == 1:
        _solve_tridiagonal(columns, x, transposed)
    elif transposed:
        for j in range(size):
            above = min(upper, j)
            known = dot(columns[j][centre - above : centre], x[j - above :])
            x[j] = (x[j] - known) * columns[j, centre]
        for j in range(size - 1, -1, -1):
            x[j] -= dot(columns[j][centre + 1 : centre + 1 + min(width, size - 1 - j)], x[j + 1 :])
            x[j], x[pivots[j]] = x[pivots[j]], x[j]
    else:
        for j in range(size):
            x[j], x[pivots[j]] = x[pivots[j]], x[j]
            add(-x[j], columns[j][centre + 1 : centre + 1 + min(width, size - 1 - j)], x[j + 1 :])
        for j in range(size - 1, -1, -1):
            above = min(upper, j)
            x[j] *= columns[j, centre]
            add(-x[j], columns[j][centre - above : centre], x[j - above :])
