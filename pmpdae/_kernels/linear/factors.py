"""One interface to the direct solvers, for a matrix whose values change and pattern does not."""

import math

from pmpdae._kernels.linear.bordered import (
    Bordered,
    band_width,
    factor_bordered,
    new_bordered,
    solve_bordered,
)
from pmpdae._kernels.linear.dense import (
    INVERSE_LIMIT,
    apply_inverse,
    factor_dense,
    solve_dense,
    solve_dense_transposed,
)
from pmpdae._kernels.linear.memory import empty_indices, zero_rows, zeros
from pmpdae._kernels.linear.superlu import SparseLU, factor_sparse, solve_sparse
from pmpdae._kernels.linear.triplets import Triplets, equilibrate
from pmpdae._kernels.linear.vectors import assign, clear, norm, scatter_probe
from pmpdae._kernels.linking import (
    Indices,
    Matrix,
    Vector,
    allocating_kernel,
    blank,
    inline_kernel,
    kernel,
    struct,
)

DENSE, BORDERED, SPARSE = range(3)
DENSE_LIMIT = 128  # up to this size, a dense LU beats a call to SuperLU


@struct
class Factors:
    Z: Triplets
    method: int
    work: Matrix  # the scales of the rows and of the columns, then scratch
    lu: Vector
    pivots: Indices
    inverted: bool
    inverse: Matrix  # by columns
    bordered: Bordered
    sparse: SparseLU


_blank_factors = blank(Factors)


@allocating_kernel
def _turn_dense(factors: Factors) -> None:
    size = factors.Z.size
    factors.method, factors.lu, factors.pivots = DENSE, zeros(size * size), empty_indices(size)
    if size <= INVERSE_LIMIT:
        factors.inverse = zero_rows(size, size)


@allocating_kernel
def new_factors(Z: Triplets, place: Indices, core: int) -> Factors:
    """In the order `place`, the first `core` unknowns form a band. With none, SuperLU serves."""
    factors = _blank_factors()
    factors.Z, factors.work, factors.method = Z, zero_rows(5, Z.size), SPARSE
    width = band_width(Z, place, core)
    if Z.size <= INVERSE_LIMIT or core == Z.size <= 2 * width + 2:
        _turn_dense(factors)
    elif core:
        factors.method, factors.bordered = BORDERED, new_bordered(Z, place, core, width)
    return factors


@inline_kernel
def solve(factors: Factors, x: Vector, transposed: bool) -> None:
    """Overwrite x with Z⁻¹x, or with Z⁻ᵀx."""
    if factors.inverted:
        apply_inverse(len(factors.inverse), factors.inverse, x, transposed)
    elif factors.method == BORDERED:
        solve_bordered(factors.bordered, x, transposed)
    elif factors.method == SPARSE:
        solve_sparse(factors.sparse, x, transposed)
    elif transposed:
        solve_dense_transposed(factors.pivots.size, factors.lu, factors.pivots, x)
    else:
        solve_dense(factors.pivots.size, factors.lu, factors.pivots, x)


@kernel
def _passes(factors: Factors, tolerance: float) -> bool:
    """Whether a probe is solved with a backward error below `tolerance`, and three digits left."""
    Z, work = factors.Z, factors.work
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
def _refactor_sparse(factors: Factors) -> bool:
    equilibrate(factors.Z, factors.work[0], factors.work[1])
    if not math.isfinite(norm(factors.Z.values) + norm(factors.work[0]) + norm(factors.work[1])):
        return False
    factors.sparse = factor_sparse(factors.Z, factors.work[0], factors.work[1])
    return factors.sparse.scratch.size > 0


@kernel
def refactor(factors: Factors) -> bool:
    """Factorise Z's new values untested, for an iteration that corrects its own errors."""
    Z, factors.inverted = factors.Z, False
    if factors.method == SPARSE:
        return _refactor_sparse(factors)
    if factors.method == BORDERED:
        factor_bordered(factors.bordered, Z.values, factors.work[0])
        return True
    lu, rows, columns, values, size = factors.lu, Z.rows, Z.columns, Z.values, Z.size
    clear(lu)
    for k in range(values.size):
        lu[int(rows[k]) * size + int(columns[k])] += values[k]
    assign(1.0, factors.work[0], factors.work[2])
    factor_dense(size, lu, factors.pivots, factors.work[2])
    return True


@kernel
def factorize(factors: Factors) -> bool:
    """Factorise Z's new values, and test the result. False if Z is singular."""
    Z, work, inverse = factors.Z, factors.work, factors.inverse
    equilibrate(Z, work[0], work[1])
    if not math.isfinite(norm(Z.values) + norm(work[0]) + norm(work[1])) or not refactor(factors):
        return False
    if inverse.size:
        for j in range(Z.size):
            clear(inverse[j])
            inverse[j, j] = 1.0
            solve_dense(Z.size, factors.lu, factors.pivots, inverse[j])
        factors.inverted = True
        if _passes(factors, 1e-14):
            return True
        factors.inverted = False
    if factors.method == BORDERED:
        if _passes(factors, 1e-12):
            return True
        factors.method = SPARSE  # block elimination fails where the band alone is singular
        if Z.size <= DENSE_LIMIT:
            _turn_dense(factors)
        if not refactor(factors):
            return False
    return _passes(factors, 1e-8)
