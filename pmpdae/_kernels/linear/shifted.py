"""The real and the complex system of a Radau step, for a few unknowns, as dense inverses.

    αM + β(A − J) and the constraints, for one real α and one complex

At this size the general solvers spend more on sorting entries than on arithmetic. Each matrix is a
row of one array, with `size` entries to each of its own rows.
"""

from pmpdae._kernels.linear.saddle import Matrices
from pmpdae._kernels.linear.sparse import Sparse
from pmpdae._kernels.linear.vectors import clear
from pmpdae._kernels.linking import FIXED, Matrix, Vector, flat, kernel, on_stack, sized_kernel

LIMIT = 8
MASS, STIFFNESS, CONSTRAINT, REAL, PAIR_REAL, PAIR_IMAGINARY, ROWS = range(7)
ENTRIES = LIMIT * LIMIT


@kernel
def _spread(S: Sparse, size: int, top: int, into: Vector) -> None:
    for i in range(S.rows):
        for k in range(S.indptr[i], S.indptr[i + 1]):
            into[(top + i) * size + S.indices[k]] = S.values[k]


@kernel
def load_matrices(matrices: Matrices, dense: Matrix) -> None:
    size = matrices.n + matrices.m
    clear(flat(dense))
    _spread(matrices.M, size, 0, dense[MASS])
    _spread(matrices.A, size, 0, dense[STIFFNESS])
    _spread(matrices.B, size, matrices.n, dense[CONSTRAINT])


@sized_kernel(LIMIT)
def _invert(size: int, x: Vector, y: Vector) -> None:
    """Gauss and Jordan's method on x + iy in place, with pivots relative to their rows.

    Without y the matrix is real.
    """
    size, pivots, weights = FIXED or size, on_stack(LIMIT), on_stack(LIMIT)
    top_x, top_y, is_complex = on_stack(LIMIT), on_stack(LIMIT), y.size > 0
    for i in range(size):
        total = 0.0
        for j in range(size):
            total += abs(x[i * size + j])
        weights[i] = 1.0 / total
    for k in range(size):
        best, largest = k, 0.0
        for i in range(k, size):
            found = abs(x[i * size + k]) + (abs(y[i * size + k]) if is_complex else 0.0)
            if found * weights[i] > largest:
                best, largest = i, found * weights[i]
        pivots[k] = best
        if best != k:
            weights[best] = weights[k]
            for j in range(size):
                x[k * size + j], x[best * size + j] = x[best * size + j], x[k * size + j]
            for j in range(size * is_complex):
                y[k * size + j], y[best * size + j] = y[best * size + j], y[k * size + j]
        if is_complex:
            a, b = x[k * size + k], y[k * size + k]
            scale = 1.0 / (a * a + b * b)
            a, b = a * scale, -b * scale
            for j in range(size):
                c, d = (1.0, 0.0) if j == k else (x[k * size + j], y[k * size + j])
                top_x[j], top_y[j] = a * c - b * d, a * d + b * c
            for i in range(size):
                a, b = x[i * size + k], y[i * size + k]
                for j in range(size):
                    c, d = (0.0, 0.0) if j == k else (x[i * size + j], y[i * size + j])
                    x[i * size + j] = top_x[j] if i == k else c - a * top_x[j] + b * top_y[j]
                    y[i * size + j] = top_y[j] if i == k else d - a * top_y[j] - b * top_x[j]
        else:
            a = 1.0 / x[k * size + k]
            for j in range(size):
                top_x[j] = a if j == k else a * x[k * size + j]
            for i in range(size):
                a = x[i * size + k]
                for j in range(size):
                    c = 0.0 if j == k else x[i * size + j]
                    x[i * size + j] = top_x[j] if i == k else c - a * top_x[j]
    for k in range(size - 1, -1, -1):
        other = int(pivots[k])
        for i in range(size if other != k else 0):
            x[i * size + k], x[i * size + other] = x[i * size + other], x[i * size + k]
            if is_complex:
                y[i * size + k], y[i * size + other] = y[i * size + other], y[i * size + k]


@sized_kernel(LIMIT)
def invert_shifted(size: int, n: int, dense: Matrix, alpha: Vector, beta: float, J: Vector) -> None:
    """`alpha` is the real one, and the two parts of the complex. J is n × n."""
    size, M, A, B = FIXED or size, dense[MASS], dense[STIFFNESS], dense[CONSTRAINT]
    real, x, y, K = dense[REAL], dense[PAIR_REAL], dense[PAIR_IMAGINARY], on_stack(ENTRIES)
    for i in range(size):
        for j in range(size):
            K[i * size + j] = beta * A[i * size + j] + B[i * size + j] + B[j * size + i]
            if i < n and j < n:
                K[i * size + j] -= beta * J[i * n + j]
    for k in range(size * size):
        real[k], x[k], y[k] = K[k] + alpha[0] * M[k], K[k] + alpha[1] * M[k], alpha[2] * M[k]
    _invert(size, real, y[:0])
    _invert(size, x, y)


@sized_kernel(LIMIT)
def solve_shifted(size: int, dense: Matrix, R: Vector, transposed: bool) -> None:
    """R holds the real system's vector, and then perhaps the two parts of the complex one's."""
    size, real, x, y = FIXED or size, dense[REAL], dense[PAIR_REAL], dense[PAIR_IMAGINARY]
    a, b, c = on_stack(LIMIT), on_stack(LIMIT), on_stack(LIMIT)
    for i in range(size):
        a[i] = b[i] = c[i] = 0.0
    if R.size == size:
        for i in range(size):
            for j in range(size):
                a[i] += real[i * size + j] * R[j]
    elif transposed:  # of the real 2 × 2 form, and so the conjugate transpose
        for j in range(size):
            for i in range(size):
                k = j * size + i
                a[i] += real[k] * R[j]
                b[i] += x[k] * R[size + j] + y[k] * R[2 * size + j]
                c[i] += x[k] * R[2 * size + j] - y[k] * R[size + j]
    else:
        for j in range(size):
            for i in range(size):
                k = i * size + j
                a[i] += real[k] * R[j]
                b[i] += x[k] * R[size + j] - y[k] * R[2 * size + j]
                c[i] += x[k] * R[2 * size + j] + y[k] * R[size + j]
    for i in range(size):
        R[i] = a[i]
    for i in range(size if R.size > size else 0):
        R[size + i], R[2 * size + i] = b[i], c[i]
