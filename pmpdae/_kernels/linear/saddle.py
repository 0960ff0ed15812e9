"""Saddle-point systems, the one linear operation of every scheme, and their pullbacks.

    [αM + β(A − J)  Bᵀ] [x]   [r]
    [      B        0 ] [μ] = [s]

Vectors of length n + m hold (x, μ) or (r, s). Several such stages may be coupled, by a matrix in
place of the number α. A complex α is two stages, so all arithmetic is real.
"""

import math

from pmpdae._kernels.linear.factors import Factors, factorize, new_factors, refactor, solve
from pmpdae._kernels.linear.memory import empty_indices, zeros
from pmpdae._kernels.linear.sparse import Sparse, accumulate, multiply, multiply_transposed
from pmpdae._kernels.linear.triplets import Triplets, place_block
from pmpdae._kernels.linear.vectors import add, assign, clear, dot, norm
from pmpdae._kernels.linking import (
    Indices,
    Matrix,
    Vector,
    allocating_kernel,
    kernel,
    on_stack,
    struct,
)

# What stands beside αM.
MASS_ALONE, WITH_A, WITH_JACOBIAN = range(3)


@struct
class Matrices:
    """A layout is the size of a band, and then the place of each unknown unless that is its own."""

    n: int
    m: int
    A: Sparse
    M: Sparse
    B: Sparse
    J: Sparse  # the pattern of ∂f/∂u
    layout: Indices
    layout_with_jacobian: Indices
    version: int  # it counts the changes of the values, from one member of a batch to the next


@struct
class Saddle:
    matrices: Matrices
    stages: int
    terms: int
    factors: Factors
    alpha: float
    beta: float
    version: int
    regular: bool
    tested_beta: float  # of the last factorisation that was scaled and tested
    beta_bar: float  # the gradient of β, collected unless it is NaN
    scratch: Vector


@allocating_kernel
def new_saddle(matrices: Matrices, stages: int, terms: int) -> Saddle:
    n, A, M, B, J = matrices.n, matrices.A, matrices.M, matrices.B, matrices.J
    size, count = n + matrices.m, 2 * B.indices.size + stages * M.indices.size
    count += (terms >= WITH_A) * A.indices.size + (terms == WITH_JACOBIAN) * J.indices.size
    rows, columns, k = empty_indices(stages * count), empty_indices(stages * count), 0
    for top in range(0, stages * size, size):
        k = place_block(B, top + n, top, rows, columns, k)
        k = place_block(B, top + n, top, columns, rows, k)
        for left in range(0, stages * size, size):
            k = place_block(M, top, left, rows, columns, k)
        if terms >= WITH_A:
            k = place_block(A, top, top, rows, columns, k)
        if terms == WITH_JACOBIAN:
            k = place_block(J, top, top, rows, columns, k)

    layout = matrices.layout_with_jacobian if terms == WITH_JACOBIAN else matrices.layout
    place = layout[1:]
    if stages > 1:  # an unknown's stages lie side by side, which keeps a band narrow
        place = empty_indices(stages * size)
        for i in range(size):
            for j in range(stages):
                place[j * size + i] = stages * (int(layout[1 + i]) if layout.size > 1 else i) + j
    Z = Triplets(stages * size, size, n, rows, columns, zeros(k))
    factors, nan = new_factors(Z, place, stages * layout[0]), math.nan
    return Saddle(matrices, stages, terms, factors, nan, nan, -1, False, nan, nan, zeros(n))


@kernel
def factor_stages(saddle: Saddle, alpha: Vector, beta: float, J: Matrix, tested: bool) -> bool:
    """`alpha` has the coupling of the stages, by rows, and J one Jacobian for each or for all."""
    matrices, stages, values = saddle.matrices, saddle.stages, saddle.factors.Z.values
    A, M, B, k = matrices.A.values, matrices.M.values, matrices.B.values, 0
    for i in range(stages):
        for j in range(B.size):
            values[k + j] = values[k + B.size + j] = B[j]
        k += 2 * B.size
        for j in range(stages):
            assign(alpha[i * stages + j], M, values[k:])
            k += M.size
        if saddle.terms >= WITH_A and A.size:
            assign(beta, A, values[k:])
            k += A.size
        if saddle.terms == WITH_JACOBIAN:
            assign(-beta, J[min(i, len(J) - 1)], values[k:])
            k += J.shape[1]
    # Untested factors borrow the pivots' scales from the last tested ones.
    if tested or saddle.version != matrices.version or not 0.03 < beta / saddle.tested_beta < 30:
        saddle.regular = factorize(saddle.factors)
        saddle.tested_beta = beta if saddle.regular else math.nan
    else:
        saddle.regular = refactor(saddle.factors)
    saddle.alpha, saddle.beta, saddle.version = alpha[0], beta, matrices.version
    return saddle.regular


@kernel
def factor_saddle(saddle: Saddle, alpha: float, beta: float) -> bool:
    """Factorise αM + βA, unless that is done already. False if it is singular on ker B."""
    if saddle.alpha == alpha and saddle.beta == beta and saddle.version == saddle.matrices.version:
        return saddle.regular
    coupling = on_stack(1)
    coupling[0] = alpha
    return factor_stages(saddle, coupling, beta, saddle.factors.work[:0], True)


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
    if saddle.beta_bar == saddle.beta_bar:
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
    n, B = saddle.matrices.n, saddle.matrices.B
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
    B, worst, others = matrices.B, 0.0, share * norm(u) / u.size
    indptr, indices, values = B.indptr, B.indices, B.values
    for i in range(matrices.m):
        residual, scale = -g[i], abs(g[i]) + abs(floor[i])
        for k in range(indptr[i], indptr[i + 1]):
            residual += values[k] * u[indices[k]]
            scale += abs(values[k]) * (abs(u[indices[k]]) + others)
        if residual != 0.0 and not abs(residual) <= worst * scale:
            worst = abs(residual) / scale
    return worst
