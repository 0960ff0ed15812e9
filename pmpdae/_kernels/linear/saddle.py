"""Saddle-point systems, the one linear operation of every scheme, and their pullbacks.

    [αM + β(A − J)  Bᵀ] [x]   [r]
    [      B        0 ] [μ] = [s]

Vectors of length n + m hold (x, μ) or (r, s). Several such stages may be coupled, by a matrix in
place of the number α. A complex α is a pair of stages: the real parts, and the imaginary ones.
With storage, a system that has J has the capacity M ∂s/∂u of each stage in place of M.
"""

import math

from pmpdae._kernels.linear.factors import SPARSE, Factors, factorize, new_factors, refactor, solve
from pmpdae._kernels.linear.memory import empty, empty_indices, zeros
from pmpdae._kernels.linear.shelf import Shelf, find, new_shelf, vacate
from pmpdae._kernels.linear.sparse import Sparse, accumulate, multiply, multiply_transposed
from pmpdae._kernels.linear.triplets import Triplets, place_block
from pmpdae._kernels.linear.vectors import add, assign, clear, dot, norm
from pmpdae._kernels.linking import (
    Indices,
    Matrix,
    Vector,
    allocating_kernel,
    blank,
    inline_kernel,
    kernel,
    missing,
    on_stack,
    struct,
)

# What stands beside αM.
MASS_ALONE, WITH_A, WITH_JACOBIAN = range(3)
PAIR = 2  # stages, which always stand for a complex α
SCALES_REACH = 30.0  # β may move by this factor before the rows are scaled anew


@struct
class Matrices:
    """A layout is the size of a band, and then the place of each unknown unless that is its own.

    A matrix that is no band has the layout [0].
    """

    n: int
    m: int
    A: Sparse
    M: Sparse
    B: Sparse
    J: Sparse  # the pattern of ∂f/∂u
    C: Sparse  # the capacity, at the state where it was last found; without storage, M itself
    has_storage: bool
    layout: Indices
    layout_with_jacobian: Indices
    version: int  # it counts the changes of the values, from one member of a batch to the next


@struct
class Saddle:
    matrices: Matrices
    stages: int
    terms: int
    factors: Factors
    shelf: Shelf  # of sparse ones, made when the first are kept
    alpha: float
    beta: float
    version: int
    regular: bool
    tested_beta: float  # of the last factorisation that was scaled and tested
    beta_bar: float  # the gradient of β, collected unless it is NaN
    scratch: Vector


_blank_saddle = blank(Saddle)


@allocating_kernel
def _new_triplets(matrices: Matrices, stages: int, terms: int, is_complex: bool) -> Triplets:
    """Row by row of stages, the entries of each M, then of B, Bᵀ, A and J: as `_fill` has them."""
    A, B, J = matrices.A, matrices.B, matrices.J
    M = matrices.C if terms == WITH_JACOBIAN else matrices.M
    n = matrices.n
    size = n + matrices.m
    count = stages * M.indices.size + 2 * B.indices.size
    if terms != MASS_ALONE:
        count += A.indices.size
    if terms == WITH_JACOBIAN:
        count += J.indices.size
    rows, columns = empty_indices(stages * count), empty_indices(stages * count)
    k = 0
    for top in range(0, stages * size, size):
        for left in range(0, stages * size, size):
            k = place_block(M, top, left, rows, columns, k)
        k = place_block(B, top + n, top, rows, columns, k)
        k = place_block(B, top + n, top, columns, rows, k)
        if terms != MASS_ALONE:
            k = place_block(A, top, top, rows, columns, k)
        if terms == WITH_JACOBIAN:
            k = place_block(J, top, top, rows, columns, k)
    values = empty(k + M.indices.size if is_complex else k)
    return Triplets(stages * size, size, n, rows, columns, values[:k], is_complex, values[k:])


@allocating_kernel
def _interleaved(place: Indices, size: int, stages: int) -> Indices:
    """Places with each unknown's stages side by side, which keeps a band narrow."""
    spread = empty_indices(stages * size)
    for i in range(size):
        first = stages * (int(place[i]) if place.size else i)
        for j in range(stages):
            spread[j * size + i] = first + j
    return spread


@allocating_kernel
def new_saddle(matrices: Matrices, stages: int, terms: int) -> Saddle:
    layout = matrices.layout_with_jacobian if terms == WITH_JACOBIAN else matrices.layout
    core, place = layout[0], layout[1:]
    is_complex = stages == PAIR and core == 0
    Z = _new_triplets(matrices, 1 if is_complex else stages, terms, is_complex)
    if stages > 1 and core:
        place = _interleaved(place, Z.stage, stages)

    saddle = _blank_saddle()
    saddle.matrices = matrices
    saddle.stages = stages
    saddle.terms = terms
    saddle.factors = new_factors(Z, place, stages * core)
    saddle.alpha = saddle.beta = saddle.tested_beta = saddle.beta_bar = math.nan
    saddle.version = -1
    saddle.scratch = zeros(matrices.n)
    return saddle


@inline_kernel
def _put_mass(saddle: Saddle, alpha: float, J: Matrix, stage: int, values: Vector) -> int:
    """Returns the number of its entries."""
    matrices = saddle.matrices
    M = matrices.M.values
    if matrices.has_storage and saddle.terms == WITH_JACOBIAN:
        M = J[min(stage, len(J) - 1), matrices.J.indices.size :]
    assign(alpha, M, values)
    return M.size


@inline_kernel
def _fill(saddle: Saddle, alpha: Vector, beta: float, J: Matrix) -> None:
    matrices, Z = saddle.matrices, saddle.factors.Z
    A, B = matrices.A.values, matrices.B.values
    values = Z.values
    stages = saddle.stages
    if Z.is_complex:  # the coupling [a, −b; b, a] is a + ib
        _put_mass(saddle, alpha[PAIR], J, 0, Z.imaginary)
        stages = 1
    k = 0
    for i in range(stages):
        for j in range(stages):
            k += _put_mass(saddle, alpha[i * stages + j], J, j, values[k:])
        for j in range(B.size):
            values[k + j] = values[k + B.size + j] = B[j]
        k += 2 * B.size
        if saddle.terms != MASS_ALONE and A.size:
            assign(beta, A, values[k:])
            k += A.size
        if saddle.terms == WITH_JACOBIAN:
            assign(-beta, J[min(i, len(J) - 1), : matrices.J.indices.size], values[k:])
            k += matrices.J.indices.size


@inline_kernel
def _has_scales(saddle: Saddle, beta: float) -> bool:
    """Whether the rows' scales of the last tested factors will do for choosing these pivots."""
    if saddle.factors.method == SPARSE:
        return True  # it needs none
    similar = 1 / SCALES_REACH < beta / saddle.tested_beta < SCALES_REACH
    return similar and saddle.version == saddle.matrices.version


@kernel
def factor_stages(saddle: Saddle, alpha: Vector, beta: float, J: Matrix, tested: bool) -> bool:
    """`alpha` has the coupling of the stages, by rows, and J a `linearisation` for each or all.

    Unless `tested`, the factors are for an iteration that corrects its own errors. Those of a
    `PAIR` always are.
    """
    if not missing(saddle.shelf):
        saddle.shelf.chosen.beta = math.nan
    _fill(saddle, alpha, beta, J)
    if tested or not _has_scales(saddle, beta):
        saddle.regular = factorize(saddle.factors)
        saddle.tested_beta = beta if saddle.regular else math.nan
    else:
        saddle.regular = refactor(saddle.factors)
    saddle.alpha, saddle.beta = alpha[0], beta
    saddle.version = saddle.matrices.version
    return saddle.regular


@allocating_kernel
def recall(saddle: Saddle, alpha: float, beta: float, jacobian: int) -> bool:
    """Take up the sparse factors that `factor_and_keep` made of this matrix, if they are left."""
    version = saddle.matrices.version
    if missing(saddle.shelf) or not find(saddle.shelf, alpha, beta, version, jacobian):
        return False
    saddle.factors = saddle.shelf.chosen.factors
    saddle.alpha, saddle.beta = alpha, beta
    saddle.version = version
    saddle.regular = True
    return True


@allocating_kernel
def factor_and_keep(
    saddle: Saddle, alpha: Vector, beta: float, J: Matrix, jacobian: int, tested: bool
) -> bool:
    """`factor_stages` for a sparse matrix, without giving up the factors at hand.

    `jacobian` is a number that changes whenever J does.
    """
    if missing(saddle.shelf):
        saddle.shelf = new_shelf(saddle.factors)
    vacate(saddle.shelf, saddle.matrices.version)
    kept = saddle.shelf.chosen
    saddle.factors = kept.factors
    if not factor_stages(saddle, alpha, beta, J, tested):
        return False
    kept.alpha, kept.beta = alpha[0], beta
    kept.version = saddle.version
    kept.jacobian = jacobian
    return True


@kernel
def factor_saddle(saddle: Saddle, alpha: float, beta: float) -> bool:
    """Factorise αM + βA, unless that is done already. False if it is singular on ker B."""
    if saddle.alpha == alpha and saddle.beta == beta and saddle.version == saddle.matrices.version:
        return saddle.regular
    coupling = on_stack(1)
    coupling[0] = alpha
    no_jacobian = saddle.factors.vectors[:0]
    if saddle.factors.method != SPARSE:
        return factor_stages(saddle, coupling, beta, no_jacobian, True)
    if recall(saddle, alpha, beta, 0):
        return True
    return factor_and_keep(saddle, coupling, beta, no_jacobian, 0, True)


@kernel
def accumulate_saddle(saddle: Saddle, y: Vector, x: Vector) -> None:
    """Z̄ −= y xᵀ: the gradient of the matrices and of β, for x = Z⁻¹r and y = Z⁻ᵀx̄."""
    matrices = saddle.matrices
    if matrices.A.bar.size:
        accumulate(-saddle.beta, matrices.A, y, x)
    if matrices.M.bar.size:
        accumulate(-saddle.alpha, matrices.M, y, x)
    if matrices.B.bar.size:
        accumulate(-1.0, matrices.B, x[matrices.n :], y)
        accumulate(-1.0, matrices.B, y[matrices.n :], x)
    if not math.isnan(saddle.beta_bar):
        clear(saddle.scratch)
        multiply(1.0, matrices.A, x, saddle.scratch)
        saddle.beta_bar -= dot(saddle.scratch, y)


@kernel
def solve_pullback(saddle: Saddle, x: Vector, bar: Vector) -> None:
    """Turn the cotangent of x = Z⁻¹r into that of r."""
    solve(saddle.factors, bar, True)
    accumulate_saddle(saddle, bar, x)


@kernel
def project(saddle: Saddle, g: Vector, u: Vector, x: Vector) -> None:
    """u += B⁻(g − B u), with the right inverse that `saddle` defines. Leaves the solve in x."""
    n = saddle.matrices.n
    clear(x[:n])
    assign(1.0, g, x[n:])
    multiply(-1.0, saddle.matrices.B, u, x[n:])
    solve(saddle.factors, x, False)
    add(1.0, x[:n], u)


@kernel
def project_pullback(
    saddle: Saddle, result: Vector, x: Vector, u_bar: Vector, g_bar: Vector, y: Vector
) -> None:
    """Update u_bar and g_bar for a projection that gave `result`. y is scratch."""
    n = saddle.matrices.n
    B = saddle.matrices.B
    assign(1.0, u_bar[:n], y)
    clear(y[n:])
    solve_pullback(saddle, x, y)
    add(1.0, y[n:], g_bar)
    accumulate(-1.0, B, y[n:], result)
    accumulate(1.0, B, y[n:], x)
    multiply_transposed(-1.0, B, y[n:], u_bar)


@kernel
def violation(matrices: Matrices, g: Vector, u: Vector, share: float, floor: Vector) -> float:
    """The largest |B u − g| of a row, relative to the size of its terms.

    To those count |floor|, and for the rounding of the others a `share` of the mean state.
    """
    B = matrices.B
    indptr, indices, values = B.indptr, B.indices, B.values
    others = share * norm(u) / u.size
    worst = 0.0
    for i in range(matrices.m):
        residual = -g[i]
        scale = abs(g[i]) + abs(floor[i])
        for k in range(indptr[i], indptr[i + 1]):
            residual += values[k] * u[indices[k]]
            scale += abs(values[k]) * (abs(u[indices[k]]) + others)
        if residual != 0.0 and not abs(residual) <= worst * scale:
            worst = abs(residual) / scale
    return worst
