"""LU factors of a band matrix.

LAPACK's band solve calls BLAS once per column, which costs several times the arithmetic of a
narrow band, and the time loop does little else.
"""

from numba import uint64

from pmpdae._kernels.linear.vectors import add, dot
from pmpdae._kernels.linking import (
    FIXED,
    Indices,
    Matrix,
    Vector,
    fma,
    kernel,
    on_stack,
    sized_kernel,
    struct,
)

# Rows swap only for a pivot this much larger, so a diffusion matrix stays tridiagonal.
PIVOT_GAIN = 4.0
NARROW = 7  # the widest band that gets code of its own
WINDOW = NARROW + 1


@struct
class Band:
    size: int
    width: int
    columns: Matrix  # entry (i, j) is columns[j, 2 width + i - j]; the diagonal of U is inverted
    pivots: Indices
    swapped: bool  # if so, U has twice the width
    links: Matrix  # a tridiagonal matrix as L D U: the diagonals of L, D⁻¹ and U


@kernel
def _swap_rows(band: Band, j: int, below: int, weights: Vector) -> None:
    columns, centre = band.columns, 2 * band.width
    band.swapped, band.pivots[j] = True, j + below
    weights[j], weights[j + below] = weights[j + below], weights[j]
    for d in range(min(centre, band.size - 1 - j) + 1):
        other, i = columns[j + d], centre - d
        other[i], other[i + below] = other[i + below], other[i]


@sized_kernel(NARROW)
def factor_band(width: int, band: Band, weights: Vector) -> None:
    """Factorise in place. Pivots are compared as if row i were scaled by weights[i]."""
    width = FIXED or width
    size, columns, pivots, centre = band.size, band.columns, band.pivots, 2 * width
    band.swapped = False
    for j in range(size):
        column, left = columns[j], size - 1 - j
        best, largest = 0, PIVOT_GAIN * abs(column[centre]) * weights[j]
        for i in range(1, width + 1):
            if i <= left and abs(column[centre + i]) * weights[j + i] > largest:
                best, largest = i, abs(column[centre + i]) * weights[j + i]
        pivots[j] = j
        if best > 0:
            _swap_rows(band, j, best, weights)
        column[centre] = inverse = 1.0 / column[centre]
        multipliers = column[centre + 1 :]
        for i in range(width):
            multipliers[i] *= inverse
        for d in range(1, min(centre if band.swapped else width, left) + 1):
            other = columns[j + d][centre - d :]
            factor = other[0]
            for i in range(width):
                other[i + 1] -= factor * multipliers[i]
    if width == 1 and not band.swapped:
        links = band.links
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


@sized_kernel(NARROW)
def _solve_narrow(width: int, columns: Matrix, x: Vector, transposed: bool) -> None:
    """For factors without swaps. A window over the latest unknowns stays in registers."""
    width, size, window = FIXED or width, len(columns), on_stack(WINDOW)
    centre = 2 * width
    for sweep in range(2):
        for i in range(width + 1):
            window[i] = 0.0
        upper = transposed != (sweep == 1)
        side = -1 if upper else 1
        for step in range(size):
            j = uint64(size - 1 - step if sweep else step)
            column = columns[j]
            pivot = column[centre] if upper else 1.0
            if transposed:  # the window holds the unknowns before, the nearest first
                value = x[j]
                for i in range(width, 0, -1):
                    value = fma(-column[uint64(centre + side * i)], window[i - 1], value)
                    window[i] = window[i - 1]
                x[j] = window[0] = value * pivot
            else:  # it holds what they take from the unknowns ahead
                x[j] = value = (x[j] + window[0]) * pivot
                for i in range(1, width + 1):
                    window[i - 1] = fma(-column[uint64(centre + side * i)], value, window[i])


@kernel
def _solve_wide(band: Band, x: Vector, transposed: bool) -> None:
    size, width, columns, pivots = band.size, band.width, band.columns, band.pivots
    centre, upper = 2 * width, 2 * width if band.swapped else width
    if transposed:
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


@kernel
def solve_band(band: Band, x: Vector, transposed: bool) -> None:
    if band.swapped or band.width > NARROW:
        _solve_wide(band, x, transposed)
    elif band.width > 1:
        _solve_narrow(band.width, band.columns, x, transposed)
    elif band.width == 1:
        lower, upper = band.links[2 * transposed], band.links[2 - 2 * transposed]
        _solve_tridiagonal(lower, band.links[1], upper, x[: band.size])
    else:
        diagonal = band.columns
        for j in range(band.size):
            x[j] *= diagonal[j, 0]
