"""Saddle-point systems, the one linear operation of every scheme, and their pullbacks.

    [αM + βA  Bᵀ] [x]   [r]
    [   B     0 ] [μ] = [s]

Vectors of length n + m hold (x, μ) or (r, s).
"""

from pmpdae._kernels.factors import Factors, Layout, factorize, solve
from pmpdae._kernels.jit import Indices, Vector, allocating_kernel, kernel
from pmpdae._kernels.sparse import (
    Sparse,
    accumulate,
    multiply,
    multiply_transposed,
    row_sum,
    unpack_sparse,
)
from pmpdae._kernels.struct import placeholder, struct
from pmpdae._kernels.triplets import Triplets, empty_triplets, place_block
from pmpdae._kernels.vectors import add, assign, clear, norm


@struct
class Matrices:
    n: int
    m: int
    A: Sparse
    M: Sparse
    B: Sparse
    layout: Layout


@struct
class Saddle:
    matrices: Matrices
    alpha: float
    beta: float
    factors: Factors


no_saddle = placeholder(Saddle)


@allocating_kernel
def unpack_matrices(packed: Indices, a: Vector, m: Vector, b: Vector) -> Matrices:
    """Read the patterns of A, M and B, and then (core, width, place)."""
    A = unpack_sparse(packed, a)
    packed = packed[4 + A.rows + a.size :]
    M = unpack_sparse(packed, m)
    packed = packed[4 + M.rows + m.size :]
    B = unpack_sparse(packed, b)
    packed = packed[4 + B.rows + b.size :]
    return Matrices(A.rows, B.rows, A, M, B, Layout(packed[2:], packed[0], packed[1]))


@allocating_kernel
def saddle_entries(matrices: Matrices, alpha: float, beta: float, spare: int) -> Triplets:
    """The saddle-point matrix, after `spare` entries that the caller fills."""
    n, A, M, B = matrices.n, matrices.A, matrices.M, matrices.B
    count = spare + (alpha != 0) * M.values.size + (beta != 0) * A.values.size + 2 * B.values.size
    Z = empty_triplets(n + matrices.m, n, count)
    start = place_block(Z, place_block(Z, spare, 1.0, B, n, False), 1.0, B, n, True)
    if alpha != 0:
        start = place_block(Z, start, alpha, M, 0, False)
    if beta != 0:
        place_block(Z, start, beta, A, 0, False)
    return Z


@allocating_kernel
def factor_saddle(matrices: Matrices, alpha: float, beta: float) -> Saddle:
    Z = saddle_entries(matrices, alpha, beta, 0)
    return Saddle(matrices, alpha, beta, factorize(Z, matrices.layout))


@kernel
def accumulate_saddle(saddle: Saddle, y: Vector, x: Vector) -> None:
    """Z̄ −= y xᵀ: the gradient of the matrices, for x = Z⁻¹r and y = Z⁻ᵀx̄."""
    matrices = saddle.matrices
    if matrices.A.bar.size:
        accumulate(-saddle.beta, matrices.A, y, x)
    if matrices.M.bar.size:
        accumulate(-saddle.alpha, matrices.M, y, x)
    if matrices.B.bar.size:
        accumulate(-1.0, matrices.B, x[matrices.n :], y)
        accumulate(-1.0, matrices.B, y[matrices.n :], x)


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
def violation(matrices: Matrices, g: Vector, u: Vector, floor: Vector, work: Vector) -> float:
    """The largest |B u − g| of a row, relative to the size of its terms plus |floor|."""
    assign(-1.0, g, work)
    multiply(1.0, matrices.B, u, work)
    size, worst = norm(u) / u.size, 0.0
    for i in range(matrices.m):
        if work[i] != 0.0:
            scale = row_sum(matrices.B, i) * size + abs(g[i]) + abs(floor[i])
            worst = max(worst, abs(work[i]) / scale)
    return worst
