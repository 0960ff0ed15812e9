"""The numbers of the factors, panel by panel from the left.

A panel's columns are gathered in `work`, which has four numbers for each row of the matrix. The
earlier panels that reach them are subtracted there, and the result is divided by the pivots. All of
that is one operation, a row of four numbers times a 4 × 4 matrix that stays in registers. On meshes
it beats calls to BLAS, whose blocks would mostly be tiny, and it starts no threads.

U is stored as its transpose, and so is computed as L is, with the two exchanged. For a symmetric
matrix they are one array. In place of their diagonal blocks, both hold the inverses of these.
"""

from numba import int64

from pmpdae._kernels.linear.ldu.analysis import Analysis
from pmpdae._kernels.linear.ldu.numbers import Numbers, like, number_kernel
from pmpdae._kernels.linear.ldu.quads import LANES, axpy, put_quad, quad, with_lane, zero_quad
from pmpdae._kernels.linking import Vector, struct


@struct
class Triangles:
    """The factors of one matrix. A complex number takes two places in these vectors."""

    symmetric: bool
    lower: Vector
    upper: Vector  # empty until a matrix is not symmetric
    pivots: Vector
    inverse_pivots: Vector
    pinned_rows: Vector  # the matrix's own entries, from the first pinned row on
    pinned_columns: Vector  # and their mirrors


@number_kernel
def _gather(
    analysis: Analysis, panel: int, values: Numbers, transposed: bool, work: Numbers
) -> None:
    """Copy the panel's columns of the matrix, from its diagonal block down to the core's end."""
    indptr, indices, mirror = analysis.indptr, analysis.indices, analysis.mirror
    first = LANES * panel
    core = work.size // LANES
    for lane in range(LANES):
        for k in range(indptr[first + lane], indptr[first + lane + 1]):
            row = int64(indices[k])
            if first <= row < core:
                work[LANES * row + lane] = values[k] if transposed else values[mirror[k]]


@number_kernel
def _subtract_sources(
    analysis: Analysis, panel: int, own: Numbers, other: Numbers, pivots: Numbers, work: Numbers
) -> None:
    """work −= own D otherᵀ, in the panel's columns."""
    starts, rows = analysis.starts, analysis.rows
    sources, source_rows = analysis.sources, analysis.source_rows
    zero = zero_quad(work)
    for update in range(analysis.updates[panel], analysis.updates[panel + 1]):
        source = int64(sources[update])
        first = int64(source_rows[update])
        end = int64(starts[source + 1])

        a = b = c = d = zero  # the rows of the 4 × 4 matrix
        k = first
        while k < end and rows[k] // LANES == panel:
            lane = rows[k] % LANES
            a = with_lane(a, lane, other[LANES * k])
            b = with_lane(b, lane, other[LANES * k + 1])
            c = with_lane(c, lane, other[LANES * k + 2])
            d = with_lane(d, lane, other[LANES * k + 3])
            k += 1
        a = axpy(-pivots[LANES * source], a, zero)
        b = axpy(-pivots[LANES * source + 1], b, zero)
        c = axpy(-pivots[LANES * source + 2], c, zero)
        d = axpy(-pivots[LANES * source + 3], d, zero)

        # A row that the panel lacks gets exact zeros, so `work` stays clean there.
        for k in range(first, end):
            row = rows[k]
            total = axpy(own[LANES * k], a, quad(work, row))
            total = axpy(own[LANES * k + 1], b, total)
            total = axpy(own[LANES * k + 2], c, total)
            put_quad(work, row, axpy(own[LANES * k + 3], d, total))


@number_kernel
def _factor_block(
    block: Numbers,
    symmetric: bool,
    lower: Numbers,
    upper: Numbers,
    pivots: Numbers,
    inverse_pivots: Numbers,
) -> None:
    """Gaussian elimination of a diagonal block. Its row operations turn I into L⁻¹ and U⁻ᵀ."""
    for i in range(LANES):
        unit = with_lane(zero_quad(block), i, 1.0)
        put_quad(lower, i, unit)
        put_quad(upper, i, unit)
    for k in range(LANES):
        pivot = block[LANES * k + k]
        inverse = pivot.conjugate() * (1.0 / (pivot.real**2 + pivot.imag**2))
        pivots[k] = pivot
        inverse_pivots[k] = inverse
        for i in range(k + 1, LANES):
            multiplier = block[LANES * i + k] * inverse
            put_quad(lower, i, axpy(-multiplier, quad(lower, k), quad(lower, i)))
            if not symmetric:
                across = block[LANES * k + i] * inverse
                put_quad(upper, i, axpy(-across, quad(upper, k), quad(upper, i)))
            for j in range(k + 1, LANES):
                above = block[LANES * j + k] if symmetric else block[LANES * k + j]
                block[LANES * i + j] -= multiplier * above


@number_kernel
def _divide(
    analysis: Analysis,
    panel: int,
    own: Numbers,
    other: Numbers,
    inverse_pivots: Numbers,
    work: Numbers,
) -> None:
    """Below the diagonal block, own = work other⁻ᵀ D⁻¹. Leaves zeros in those rows of `work`."""
    rows = analysis.rows
    top = int64(analysis.starts[panel])
    a = b = c = d = zero = zero_quad(work)
    for lane in range(LANES):
        inverse = inverse_pivots[LANES * panel + lane]
        k = top + lane
        a = with_lane(a, lane, inverse * other[LANES * k])
        b = with_lane(b, lane, inverse * other[LANES * k + 1])
        c = with_lane(c, lane, inverse * other[LANES * k + 2])
        d = with_lane(d, lane, inverse * other[LANES * k + 3])
    for k in range(top + LANES, int64(analysis.starts[panel + 1])):
        row = int64(rows[k])
        total = axpy(work[LANES * row], a, zero)
        total = axpy(work[LANES * row + 1], b, total)
        total = axpy(work[LANES * row + 2], c, total)
        put_quad(own, k, axpy(work[LANES * row + 3], d, total))
        put_quad(work, row, zero)


@number_kernel
def eliminate(analysis: Analysis, values: Numbers, factors: Triangles, work: Numbers) -> None:
    """Factorise the ordered matrix. `work` holds zeros, eight for each unknown of the core."""
    symmetric = factors.symmetric
    lower = like(values, factors.lower)
    upper = lower if symmetric else like(values, factors.upper)
    pivots = like(values, factors.pivots)
    inverses = like(values, factors.inverse_pivots)
    columns = work[: LANES * pivots.size]
    rows = work[LANES * pivots.size : 2 * LANES * pivots.size]

    for panel in range(pivots.size // LANES):
        _gather(analysis, panel, values, False, columns)
        _subtract_sources(analysis, panel, lower, upper, pivots, columns)
        if not symmetric:
            _gather(analysis, panel, values, True, rows)
            _subtract_sources(analysis, panel, upper, lower, pivots, rows)

        first = LANES * panel
        top = LANES * int64(analysis.starts[panel])
        block = columns[LANES * first :]
        _factor_block(block, symmetric, lower[top:], upper[top:], pivots[first:], inverses[first:])
        _divide(analysis, panel, lower, upper, inverses, columns)
        if not symmetric:
            _divide(analysis, panel, upper, lower, inverses, rows)

    pinned_rows = like(values, factors.pinned_rows)
    pinned_columns = like(values, factors.pinned_columns)
    offset = values.size - pinned_rows.size
    for k in range(pinned_rows.size):
        pinned_rows[k] = values[offset + k]
        pinned_columns[k] = values[analysis.mirror[offset + k]]
