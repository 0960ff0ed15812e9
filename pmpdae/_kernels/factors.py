"""One interface to the direct solvers, with a test of every factorisation before its use."""

import math

from pmpdae._kernels.bordered import Bordered, factor_bordered, solve_bordered
from pmpdae._kernels.jit import Indices, Matrix, Vector, allocating_kernel, kernel
from pmpdae._kernels.struct import placeholder, struct
from pmpdae._kernels.superlu import SparseLU, factor_sparse, solve_sparse
from pmpdae._kernels.triplets import Triplets, equilibrate, multiply_triplets
from pmpdae._kernels.vectors import norm, scatter_probe, zero_rows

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
    inverse: Matrix  # with one spare row
    bordered: Bordered
    sparse: SparseLU


no_bordered, no_sparse = placeholder(Bordered), placeholder(SparseLU)


@kernel
def solve(factors: Factors, x: Vector, transposed: bool) -> None:
    """Overwrite x with Z⁻¹x, or with Z⁻ᵀx."""
    if factors.method == INVERSE:
        inverse = factors.inverse
        size = inverse.shape[1]
        for i in range(size):
            total = 0.0
            for j in range(min(size, INVERSE_LIMIT)):
                total += (inverse[i, j] if transposed else inverse[j, i]) * x[j]
            inverse[size, i] = total
        for i in range(min(size, INVERSE_LIMIT)):
            x[i] = inverse[size, i]
    elif factors.method == BORDERED:
        solve_bordered(factors.bordered, x, transposed)
    else:
        solve_sparse(factors.sparse, x, transposed)


@kernel
def _recovers(factors: Factors, Z: Triplets, work: Matrix, tolerance: float) -> bool:
    """Whether a known solution comes back: with three digits, and a residual below `tolerance`."""
    row_scale, column_scale, known, found, residual = work[0], work[1], work[2], work[3], work[4]
    scatter_probe(known)
    for i in range(Z.size):
        known[i] *= column_scale[i]
        found[i] = residual[i] = 0.0
    multiply_triplets(1.0, Z, known, found)
    solve(factors, found, False)
    for i in range(Z.size):
        found[i] -= known[i]
    multiply_triplets(1.0, Z, found, residual)
    for i in range(Z.size):
        close = abs(found[i]) < 1e-3 * column_scale[i]
        if not (close and abs(residual[i]) * row_scale[i] < tolerance):
            return False
    return True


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
            factors.inverse = zero_rows(size + 1, size)
            for j in range(size):
                factors.inverse[j, j] = 1.0
                solve(factors, factors.inverse[j], False)
            factors.method = INVERSE
            if _recovers(factors, Z, work, 1e-14):
                return factors
            factors.method = BORDERED
        if _recovers(factors, Z, work, 1e-12):
            return factors

    if size <= DENSE_LIMIT:
        factors.method = BORDERED
        factors.bordered = factor_bordered(Z, work[0], layout.place[:0], size, size)
    else:
        factors.sparse = factor_sparse(Z, work[0], work[1])
        factors.method = SPARSE if factors.sparse.scratch.size else SINGULAR
    if factors.method != SINGULAR and not _recovers(factors, Z, work, 1e-8):
        factors.method = SINGULAR
    return factors
