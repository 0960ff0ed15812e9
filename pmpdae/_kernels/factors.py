"""One interface to the direct solvers, with a test of every factorisation before its use."""

import math

from pmpdae._kernels.bordered import Bordered, factor_bordered, solve_bordered
from pmpdae._kernels.intrinsics import fma, on_stack
from pmpdae._kernels.jit import Indices, Matrix, Vector, allocating_kernel, kernel
from pmpdae._kernels.memory import zero_rows
from pmpdae._kernels.struct import placeholder, struct
from pmpdae._kernels.superlu import SparseLU, factor_sparse, solve_sparse
from pmpdae._kernels.triplets import Triplets, equilibrate
from pmpdae._kernels.vectors import norm, scatter_probe

SINGULAR, INVERSE, BORDERED, SPARSE = range(4)

INVERSE_LIMIT = 8  # up to this size, one product with the inverse beats substitution
DENSE_LIMIT = 128  # up to this size, a dense LU beats a call to SuperLU


@struct
class Layout:
    """The order of the unknowns in which the matrix is a bordered band."""

    place: Indices  # empty for the natural order
    core: int  # the size of the band; 0 sends the matrix to SuperLU
    width: int


@struct
class Factors:
    method: int
    inverse: Matrix  # by columns
    bordered: Bordered
    sparse: SparseLU


no_bordered, no_sparse = placeholder(Bordered), placeholder(SparseLU)


@kernel
def _apply_inverse(inverse: Matrix, x: Vector, transposed: bool) -> None:
    # Bounded loops and scalar `fma` keep this from being vectorised, which would stall it.
    size, y = len(inverse), on_stack(INVERSE_LIMIT)
    for i in range(min(size, INVERSE_LIMIT)):
        total = 0.0
        for j in range(min(size, INVERSE_LIMIT)):
            total = fma(inverse[i, j] if transposed else inverse[j, i], x[j], total)
        y[i] = total
    for i in range(INVERSE_LIMIT):
        if i == size:
            break
        x[i] = y[i]


@kernel
def solve(factors: Factors, x: Vector, transposed: bool) -> None:
    """Overwrite x with Z⁻¹x, or with Z⁻ᵀx."""
    if factors.method == INVERSE:
        _apply_inverse(factors.inverse, x, transposed)
    elif factors.method == BORDERED:
        solve_bordered(factors.bordered, x, transposed)
    else:
        solve_sparse(factors.sparse, x, transposed)


@kernel
def _passes(factors: Factors, Z: Triplets, work: Matrix, tolerance: float) -> bool:
    """Whether a probe is solved with a backward error below `tolerance`, and three digits left."""
    row_scale, column_scale, x, residual, reach = work[0], work[1], work[2], work[3], work[4]
    scatter_probe(x)
    for i in range(Z.size):
        residual[i] = x[i] = x[i] / row_scale[i]
        reach[i] = 0.0
    solve(factors, x, False)
    rows, columns, values = Z.rows, Z.columns, Z.values
    for k in range(values.size):
        residual[rows[k]] -= values[k] * x[columns[k]]
        reach[rows[k]] += abs(values[k]) * column_scale[columns[k]]
    growth = 0.0
    for i in range(Z.size):
        growth = max(growth, abs(x[i]) / column_scale[i])
    for i in range(Z.size):
        if not abs(residual[i]) <= tolerance * reach[i] * growth:
            return False
    return growth < 1e13


@allocating_kernel
def factorize(Z: Triplets, layout: Layout) -> Factors:
    """Try the fastest method first. Block elimination, for one, fails where K alone is singular."""
    size, work = Z.size, zero_rows(5, Z.size)
    factors = Factors(SINGULAR, work[:0], no_bordered(), no_sparse())
    equilibrate(Z, work[0], work[1])
    if not math.isfinite(norm(Z.values) + norm(work[0]) + norm(work[1])):
        return factors

    if layout.core > 0:
        factors.method = BORDERED
        factors.bordered = factor_bordered(Z, work[0], layout.place, layout.core, layout.width)
        if size <= INVERSE_LIMIT:
            factors.inverse = zero_rows(size, size)
            for j in range(size):
                factors.inverse[j, j] = 1.0
                solve(factors, factors.inverse[j], False)
            factors.method = INVERSE
            if _passes(factors, Z, work, 1e-14):
                return factors
            factors.method = BORDERED
        if _passes(factors, Z, work, 1e-12):
            return factors

    if size <= DENSE_LIMIT:
        factors.method = BORDERED
        factors.bordered = factor_bordered(Z, work[0], layout.place[:0], size, size)
    else:
        factors.sparse = factor_sparse(Z, work[0], work[1])
        factors.method = SPARSE if factors.sparse.scratch.size else SINGULAR
    if factors.method != SINGULAR and not _passes(factors, Z, work, 1e-8):
        factors.method = SINGULAR
    return factors
