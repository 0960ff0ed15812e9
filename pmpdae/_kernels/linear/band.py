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
LOWER, INVERSE_DIAGONAL, UPPER, LINKS = range(4)  # the rows of `Band.links`


@struct
class Band:
    size: int
    width: int
    columns: Matrix  # entry (i, j) is columns[j, 2 width + i - j]; the diagonal of U is inverted
    pivots: Indices
    swapped: bool  # if so, U has twice the width
    links: Matrix  # a tridiagonal matrix as L D U


@kernel
def _swap_rows(band: Band, j: int, below: int, weights: Vector) -> None:
    """Exchange row j with the one so far below it."""
    centre = 2 * band.width
    band.swapped = True
    band.pivots[j] = j + below
    weights[j], weights[j + below] = weights[j + below], weights[j]
    for ahead in range(min(centre, band.size - 1 - j) + 1):
        column = band.columns[j + ahead]
        i = centre - ahead
        column[i], column[i + below] = column[i + below], column[i]


@sized_kernel(NARROW)
def factor_band(width: int, band: Band, weights: Vector) -> None:
    """Factorise in place. Pivots are compared as if row i were scaled by weights[i]."""
    width = FIXED or width
    size, columns, pivots = band.size, band.columns, band.pivots
    centre = 2 * width
    band.swapped = False
    for j in range(size):
        column = columns[j]
        remaining = size - 1 - j

        best = 0
        largest = PIVOT_GAIN * abs(column[centre]) * weights[j]
        for i in range(1, width + 1):
            if i <= remaining and abs(column[centre + i]) * weights[j + i] > largest:
                best = i
                largest = abs(column[centre + i]) * weights[j + i]
        pivots[j] = j
        if best > 0:
            _swap_rows(band, j, best, weights)

        column[centre] = inverse = 1.0 / column[centre]
        multipliers = column[centre + 1 :]
        for i in range(width):
            multipliers[i] *= inverse
        upper_width = centre if band.swapped else width
        for ahead in range(1, min(upper_width, remaining) + 1):
            other = columns[j + ahead][centre - ahead :]  # from row j down
            factor = other[0]
            for i in range(width):
                other[i + 1] -= factor * multipliers[i]

    if width == 1 and not band.swapped:
        links = band.links
        for j in range(size):
            links[LOWER, j] = columns[j, centre + 1]
            links[INVERSE_DIAGONAL, j] = columns[j, centre]
            links[UPPER, j] = columns[min(j + 1, size - 1), centre - 1] * columns[j, centre]


@kernel
def _solve_tridiagonal(lower: Vector, diagonal: Vector, upper: Vector, x: Vector) -> None:
    """Solve with (I + lower) D (I + upper), given D⁻¹. Entry j links the unknowns j and j + 1.

    Each sweep is one chain of dependent operations. Taking two links at once halves its length.
    """
    one, two = uint64(1), uint64(2)  # unsigned indices need no test for negative values
    last = uint64(x.size - 1)

    j = uint64(0)
    value = x[0]
    while j + two <= last:
        near, far = lower[j], lower[j + one]
        between = x[j + one]
        x[j + one] = fma(-near, value, between)
        value = fma(far * near, value, fma(-far, between, x[j + two]))
        j += two
        x[j] = value
    if j < last:
        value = x[last] - lower[j] * value

    j = last
    x[last] = value = value * diagonal[last]
    while j >= two:
        near, far = upper[j - one], upper[j - two]
        between = x[j - one] * diagonal[j - one]
        x[j - one] = fma(-near, value, between)
        j -= two
        value = fma(far * near, value, fma(-far, between, x[j] * diagonal[j]))
        x[j] = value
    if j:
        x[0] = x[0] * diagonal[0] - upper[0] * value


@sized_kernel(NARROW)
def _solve_narrow(width: int, columns: Matrix, x: Vector, transposed: bool) -> None:
    """For factors without swaps. A window over the latest unknowns stays in registers."""
    width = FIXED or width
    size = len(columns)
    centre = 2 * width
    window = on_stack(WINDOW)
    for sweep in range(2):
        backward = sweep == 1
        in_upper = transposed != backward
        side = -1 if in_upper else 1  # of the diagonal, within a column
        for i in range(width + 1):
            window[i] = 0.0
        for step in range(size):
            j = uint64(size - 1 - step if backward else step)
            column = columns[j]
            pivot = column[centre] if in_upper else 1.0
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
    centre = 2 * width
    upper_width = centre if band.swapped else width
    if transposed:
        for j in range(size):
            above = min(upper_width, j)
            known = dot(columns[j][centre - above : centre], x[j - above :])
            x[j] = (x[j] - known) * columns[j, centre]
        for j in range(size - 1, -1, -1):
            below = min(width, size - 1 - j)
            x[j] -= dot(columns[j][centre + 1 : centre + 1 + below], x[j + 1 :])
            x[j], x[pivots[j]] = x[pivots[j]], x[j]
    else:
        for j in range(size):
            below = min(width, size - 1 - j)
            x[j], x[pivots[j]] = x[pivots[j]], x[j]
            add(-x[j], columns[j][centre + 1 : centre + 1 + below], x[j + 1 :])
        for j in range(size - 1, -1, -1):
            above = min(upper_width, j)
            x[j] *= columns[j, centre]
            add(-x[j], columns[j][centre - above : centre], x[j - above :])


@kernel
def solve_band(band: Band, x: Vector, transposed: bool) -> None:
    if band.swapped or band.width > NARROW:
        _solve_wide(band, x, transposed)
    elif band.width > 1:
        _solve_narrow(band.width, band.columns, x, transposed)
    elif band.width == 1:
        lower = band.links[UPPER if transposed else LOWER]
        upper = band.links[LOWER if transposed else UPPER]
        _solve_tridiagonal(lower, band.links[INVERSE_DIAGONAL], upper, x[: band.size])
    else:
        inverse_diagonal = band.columns
        for j in range(band.size):
            x[j] *= inverse_diagonal[j, 0]
