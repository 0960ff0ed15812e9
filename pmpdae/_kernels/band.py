"""LU factors of a band matrix. A dense matrix is the case of full width.

LAPACK's band solve calls BLAS once per column, which costs several times the arithmetic of a
narrow band, and the time loop does little else.
"""

from numba import uint64

from pmpdae._kernels.intrinsics import fma
from pmpdae._kernels.jit import Indices, Matrix, Vector, allocating_kernel, kernel
from pmpdae._kernels.memory import empty_indices, zero_rows
from pmpdae._kernels.struct import struct
from pmpdae._kernels.vectors import add, dot

# Rows swap only for a pivot this much larger, so a diffusion matrix stays tridiagonal.
PIVOT_GAIN = 4.0


@struct
class Band:
    size: int
    width: int
    columns: Matrix  # entry (i, j) is columns[j, 2 width + i - j]; the diagonal of U is inverted
    pivots: Indices
    upper: int  # the half-width of U: twice `width` once rows have swapped
    links: Matrix  # a tridiagonal matrix as L D U: the diagonals of L, D⁻¹ and U


@allocating_kernel
def empty_band(size: int, width: int) -> Band:
    width = max(0, min(width, size - 1))
    columns = zero_rows(size, 3 * width + 1)
    return Band(size, width, columns, empty_indices(size), width, columns[:0])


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
    if band.upper == 1:
        links = band.links = zero_rows(3, size)
        for j in range(size):
            links[0, j], links[1, j] = columns[j, 3], columns[j, 2]
            links[2, j] = columns[min(j + 1, size - 1), 1] * columns[j, 2]


@kernel
def _solve_tridiagonal(lower: Vector, diagonal: Vector, upper: Vector, x: Vector) -> None:
    """Solve with (I + lower) D (I + upper), given D⁻¹. Entry j links the unknowns j and j + 1.

    Each sweep is one chain of dependent operations. Taking two links at once halves its length.
    """
    one, two, last = uint64(1), uint64(2), uint64(x.size - 1)
    j, value = uint64(0), x[0]
    while j + two <= last:
        near, far, first = lower[j], lower[j + one], x[j + one]
        x[j + one] = fma(-near, value, first)
        value = fma(far * near, value, fma(-far, first, x[j + two]))
        j += two
        x[j] = value
    if j < last:
        value = x[last] - lower[j] * value
    j, value = last, value * diagonal[last]
    x[last] = value
    while j >= two:
        near, far, first = upper[j - one], upper[j - two], x[j - one] * diagonal[j - one]
        x[j - one] = fma(-near, value, first)
        j -= two
        value = fma(far * near, value, fma(-far, first, x[j] * diagonal[j]))
        x[j] = value
    if j:
        x[0] = x[0] * diagonal[0] - upper[0] * value


@kernel
def solve_band(band: Band, x: Vector, transposed: bool) -> None:
    size, width, upper = band.size, band.width, band.upper
    columns, pivots, centre = band.columns, band.pivots, 2 * width
    if width == 0:
        for j in range(size):
            x[j] *= columns[j, 0]
    elif upper == 1:
        links = band.links
        _solve_tridiagonal(links[2 * transposed], links[1], links[2 - 2 * transposed], x[:size])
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
