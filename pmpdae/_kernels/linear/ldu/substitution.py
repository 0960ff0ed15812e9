"""Solves with the factors, for a vector in the order of the analysis."""

from numba import int64

from pmpdae._kernels.linear.ldu.analysis import Analysis
from pmpdae._kernels.linear.ldu.elimination import Triangles
from pmpdae._kernels.linear.ldu.numbers import Numbers, like, number_kernel
from pmpdae._kernels.linear.ldu.quads import (
    LANES,
    axpy,
    inner,
    put_quad,
    quad,
    with_lane,
    zero_quad,
)


@number_kernel
def _forward(analysis: Analysis, lower: Numbers, inverse_pivots: Numbers, x: Numbers) -> None:
    """x = D⁻¹L⁻¹x"""
    starts, rows = analysis.starts, analysis.rows
    for panel in range(starts.size - 1):
        top = int64(starts[panel])
        given = solved = quad(x, panel)
        for lane in range(LANES):
            value = inner(quad(lower, top + lane), given)
            solved = with_lane(solved, lane, value)
            x[LANES * panel + lane] = value * inverse_pivots[LANES * panel + lane]
        for k in range(top + LANES, int64(starts[panel + 1])):
            x[rows[k]] -= inner(quad(lower, k), solved)


@number_kernel
def _backward(analysis: Analysis, upper: Numbers, x: Numbers) -> None:
    """x = U⁻¹x"""
    starts, rows = analysis.starts, analysis.rows
    zero = zero_quad(x)
    for panel in range(starts.size - 2, -1, -1):
        top = int64(starts[panel])
        # Two sums halve the chain of additions. The unknowns that were found last come last.
        even = odd = zero
        k = int64(starts[panel + 1]) - 1
        while k > top + LANES:
            even = axpy(x[rows[k]], quad(upper, k), even)
            odd = axpy(x[rows[k - 1]], quad(upper, k - 1), odd)
            k -= 2
        if k == top + LANES:
            even = axpy(x[rows[k]], quad(upper, k), even)
        put_quad(x, panel, axpy(-1.0, even, axpy(-1.0, odd, quad(x, panel))))
        solved = zero
        for lane in range(LANES):
            solved = axpy(x[LANES * panel + lane], quad(upper, top + lane), solved)
        put_quad(x, panel, solved)


@number_kernel
def _impose_pins(analysis: Analysis, core: int, columns: Numbers, x: Numbers) -> None:
    """Find the pinned unknowns, and move their terms in the core to the right side.

    The right side of each pinned row waits in the place of its multiplier. The last entry of such a
    row is the one of B, which is real.
    """
    indptr, indices = analysis.indptr, analysis.indices
    pins = (x.size - core) // 2
    offset = int64(indptr[core])
    for i in range(core, core + pins):
        last = int64(indptr[i + 1]) - 1
        value = x[i + pins] * (1.0 / columns[last - offset].real)
        x[i + pins] = x[i]
        x[i] = value
        for k in range(int64(indptr[i]), last):
            if indices[k] < core:
                x[indices[k]] -= columns[k - offset] * value


@number_kernel
def _find_multipliers(analysis: Analysis, core: int, rows: Numbers, x: Numbers) -> None:
    """Each is what its pinned row lacks, once the states are known."""
    indptr, indices = analysis.indptr, analysis.indices
    pins = (x.size - core) // 2
    offset = int64(indptr[core])
    for i in range(core, core + pins):
        last = int64(indptr[i + 1]) - 1
        lack = x[i + pins]
        for k in range(int64(indptr[i]), last):
            lack -= rows[k - offset] * x[indices[k]]
        x[i + pins] = lack * (1.0 / rows[last - offset].real)


@number_kernel
def substitute(analysis: Analysis, factors: Triangles, x: Numbers, transposed: bool) -> None:
    """Overwrite x with Z⁻¹x, or with Z⁻ᵀx."""
    lower = like(x, factors.lower)
    upper = lower if factors.symmetric else like(x, factors.upper)
    rows = like(x, factors.pinned_rows)
    columns = like(x, factors.pinned_columns)
    if transposed:
        lower, upper = upper, lower
        rows, columns = columns, rows
    inverse_pivots = like(x, factors.inverse_pivots)
    _impose_pins(analysis, inverse_pivots.size, columns, x)
    _forward(analysis, lower, inverse_pivots, x)
    _backward(analysis, upper, x)
    _find_multipliers(analysis, inverse_pivots.size, rows, x)
