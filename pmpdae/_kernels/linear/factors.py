"""One interface to the direct solvers, for a matrix whose values change and pattern does not.

DENSE       LU with pivoting, and for a tiny matrix its inverse
BORDERED    a band with a few dense rows and columns
SPARSE      L D U with pivots in a fixed order, and SuperLU for values that this order fails on
"""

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
from pmpdae._kernels.linear.ldu.solver import Ldu, factor_ldu, new_ldu, new_workshop, solve_ldu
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
    missing,
    struct,
)

DENSE, BORDERED, SPARSE = range(3)
DENSE_LIMIT = 128  # up to this size, a dense LU beats a call to SuperLU

# Backward errors. A shortcut must be about as good as elimination with pivoting, to which it
# otherwise gives way. What even that solves badly is singular.
INVERSE_ERROR = 1e-14
BORDERED_ERROR = 1e-12
PIVOTED_ERROR = 1e-8
WORST_CONDITION = 1e13  # it leaves three digits

ROW_SCALE, COLUMN_SCALE, PROBE, RESIDUAL, ROW_NORM, VECTORS = range(6)
WEIGHTS = PROBE  # a copy of the rows' scales, which pivoting permutes


@struct
class Factors:
    Z: Triplets
    method: int
    vectors: Matrix  # with the rows named above
    lu: Vector
    pivots: Indices
    inverted: bool
    inverse: Matrix  # by columns
    bordered: Bordered
    ldu: Ldu
    pivoted: bool  # whether `superlu` stands in for `ldu`
    superlu: SparseLU


_blank_factors = blank(Factors)


@allocating_kernel
def _turn_dense(factors: Factors) -> None:
    size = factors.Z.size
    factors.method = DENSE
    factors.lu = zeros(size * size)
    factors.pivots = empty_indices(size)
    if size <= INVERSE_LIMIT:
        factors.inverse = zero_rows(size, size)


@allocating_kernel
def new_factors(Z: Triplets, place: Indices, core: int) -> Factors:
    """In the order `place`, the first `core` unknowns form a band. With none, Z is general.

    Only a general matrix may be complex.
    """
    factors = _blank_factors()
    factors.Z = Z
    factors.vectors = zero_rows(VECTORS, Z.size)
    if core == 0:
        factors.method = SPARSE
        return factors
    width = band_width(Z, place, core)
    band_is_full = core == Z.size <= 2 * width + 2
    if Z.size <= INVERSE_LIMIT or band_is_full:
        _turn_dense(factors)
    else:
        factors.method = BORDERED
        factors.bordered = new_bordered(Z, place, core, width)
    return factors


@allocating_kernel
def factors_like(general: Factors) -> Factors:
    """Room for other factors of a general matrix that has been factorised. They share Z."""
    factors = _blank_factors()
    factors.Z = general.Z
    factors.method = SPARSE
    factors.vectors = general.vectors
    factors.ldu = new_ldu(general.ldu.shop)
    return factors


@kernel
def stored_numbers(general: Factors) -> int:
    """Those in the triangles of a general matrix that has been factorised. Complex count once."""
    triangles = general.ldu.triangles
    count = triangles.lower.size + triangles.upper.size
    if not missing(general.superlu):
        count += general.superlu.L.values.size + general.superlu.U.values.size
    return count // general.ldu.shop.parts


@kernel
def _solve_general(factors: Factors, x: Vector, transposed: bool) -> None:
    if factors.pivoted:
        solve_sparse(factors.superlu, x, transposed)
    else:
        solve_ldu(factors.ldu, x, transposed)


@inline_kernel
def solve(factors: Factors, x: Vector, transposed: bool) -> None:
    """Overwrite x with Z⁻¹x, or with Z⁻ᵀx."""
    if factors.inverted:
        apply_inverse(len(factors.inverse), factors.inverse, x, transposed)
    elif factors.method == BORDERED:
        solve_bordered(factors.bordered, x, transposed)
    elif factors.method == SPARSE:
        _solve_general(factors, x, transposed)
    elif transposed:
        solve_dense_transposed(factors.pivots.size, factors.lu, factors.pivots, x)
    else:
        solve_dense(factors.pivots.size, factors.lu, factors.pivots, x)


@kernel
def _solves_probe(factors: Factors, backward_error: float) -> bool:
    """Whether the scaled matrix is solved with this backward error, and far enough from singular.

    The solution for a load of size one shows the norm of the inverse.
    """
    Z, vectors = factors.Z, factors.vectors
    row_scale, column_scale = vectors[ROW_SCALE], vectors[COLUMN_SCALE]
    x = vectors[PROBE]
    residual = vectors[RESIDUAL]
    row_norm = vectors[ROW_NORM]
    scatter_probe(x)
    for i in range(Z.size):
        residual[i] = x[i] = x[i] / row_scale[i]
        row_norm[i] = 0.0
    solve(factors, x, False)

    rows, columns, values = Z.rows, Z.columns, Z.values
    for k in range(values.size):
        residual[rows[k]] -= values[k] * x[columns[k]]
        row_norm[rows[k]] += abs(values[k]) * column_scale[columns[k]]
    solution_norm = 0.0
    for i in range(Z.size):
        solution_norm = max(solution_norm, abs(x[i]) / column_scale[i])
    for i in range(Z.size):
        if not abs(residual[i]) <= backward_error * row_norm[i] * solution_norm:
            return False
    return solution_norm < WORST_CONDITION


@kernel
def _find_scales(factors: Factors) -> bool:
    """False if an entry is not finite, or a column is empty."""
    row_scale, column_scale = factors.vectors[ROW_SCALE], factors.vectors[COLUMN_SCALE]
    equilibrate(factors.Z, row_scale, column_scale)
    return math.isfinite(norm(factors.Z.values) + norm(row_scale) + norm(column_scale))


@allocating_kernel
def _refactor_general(factors: Factors) -> bool:
    if missing(factors.ldu):
        factors.ldu = new_ldu(new_workshop(factors.Z))
    factors.pivoted = False
    if factor_ldu(factors.ldu, factors.Z):
        return True
    if not _find_scales(factors):
        return False
    vectors = factors.vectors
    factors.superlu = factor_sparse(factors.Z, vectors[ROW_SCALE], vectors[COLUMN_SCALE])
    factors.pivoted = True
    return factors.superlu.scratch.size > 0


@inline_kernel
def _refactor_dense(factors: Factors) -> None:
    Z, lu = factors.Z, factors.lu
    rows, columns, values = Z.rows, Z.columns, Z.values
    size = Z.size
    clear(lu)
    for k in range(values.size):
        lu[int(rows[k]) * size + int(columns[k])] += values[k]
    assign(1.0, factors.vectors[ROW_SCALE], factors.vectors[WEIGHTS])
    factor_dense(size, lu, factors.pivots, factors.vectors[WEIGHTS])


@kernel
def refactor(factors: Factors) -> bool:
    """Factorise Z's new values, for an iteration that corrects its own errors.

    Z may be all but singular. Dense and band factors take their scales from the last `factorize`.
    """
    factors.inverted = False
    if factors.method == SPARSE:
        return _refactor_general(factors)
    if factors.method == BORDERED:
        factor_bordered(factors.bordered, factors.Z.values, factors.vectors[ROW_SCALE])
    else:
        _refactor_dense(factors)
    return True


@inline_kernel
def _invert(factors: Factors) -> None:
    inverse = factors.inverse
    for j in range(len(inverse)):
        clear(inverse[j])
        inverse[j, j] = 1.0
        solve_dense(len(inverse), factors.lu, factors.pivots, inverse[j])
    factors.inverted = True


@kernel
def factorize(factors: Factors) -> bool:
    """Factorise the new values of a real Z, and test the result. False if Z is singular."""
    if not (_find_scales(factors) and refactor(factors)):
        return False
    if factors.inverse.size:
        _invert(factors)
        if _solves_probe(factors, INVERSE_ERROR):
            return True
        factors.inverted = False
    if factors.method == BORDERED:
        if _solves_probe(factors, BORDERED_ERROR):
            return True
        # Block elimination fails where the band alone is singular.
        if factors.Z.size <= DENSE_LIMIT:
            _turn_dense(factors)
        else:
            factors.method = SPARSE
        if not refactor(factors):
            return False
    return _solves_probe(factors, PIVOTED_ERROR)
