"""The real and the complex system of a Radau step, for a few unknowns, as dense inverses.

    αM + β(A − J) and the constraints, for one real α and one complex

At this size the general solvers spend more on sorting entries than on arithmetic. Each matrix is a
row of one array, with `size` entries to each of its own rows.
"""

from pmpdae._kernels.linear.saddle import Matrices
from pmpdae._kernels.linear.sparse import Sparse
from pmpdae._kernels.linear.vectors import clear
from pmpdae._kernels.linking import FIXED, Matrix, Vector, flat, kernel, on_stack, sized_kernel

LIMIT = 8  # unknowns; up to here a product with the inverse beats substitution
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
def _invert_real(size: int, x: Vector) -> None:
    """Gauss and Jordan's method in place, with pivots relative to their rows."""
    size = FIXED or size
    pivots = on_stack(LIMIT)
    weights = on_stack(LIMIT)
    top = on_stack(LIMIT)  # the pivot's row, divided by it
    for i in range(size):
        total = 0.0
        for j in range(size):
            total += abs(x[i * size + j])
        weights[i] = 1.0 / total

    for k in range(size):
        best = k
        largest = 0.0
        for i in range(k, size):
            candidate = abs(x[i * size + k]) * weights[i]
            if candidate > largest:
                best = i
                largest = candidate
        pivots[k] = best
        if best != k:
            weights[best] = weights[k]
            for j in range(size):
                x[k * size + j], x[best * size + j] = x[best * size + j], x[k * size + j]

        # Column k of the matrix gives its place to that of the identity.
        inverse = 1.0 / x[k * size + k]
        for j in range(size):
            top[j] = inverse if j == k else inverse * x[k * size + j]
        for i in range(size):
            multiplier = x[i * size + k]
            for j in range(size):
                old = 0.0 if j == k else x[i * size + j]
                x[i * size + j] = top[j] if i == k else old - multiplier * top[j]

    for k in range(size - 1, -1, -1):  # swaps of rows are swaps of the inverse's columns
        other = int(pivots[k])
        if other != k:
            for i in range(size):
                x[i * size + k], x[i * size + other] = x[i * size + other], x[i * size + k]


@sized_kernel(LIMIT)
def _invert_complex(size: int, x: Vector, y: Vector) -> None:
    """The same for x + iy. Kept apart, the two parts vectorise without shuffles."""
    size = FIXED or size
    pivots = on_stack(LIMIT)
    weights = on_stack(LIMIT)
    top_x, top_y = on_stack(LIMIT), on_stack(LIMIT)
    for i in range(size):
        total = 0.0
        for j in range(size):
            total += abs(x[i * size + j])
        weights[i] = 1.0 / total

    for k in range(size):
        best = k
        largest = 0.0
        for i in range(k, size):
            candidate = (abs(x[i * size + k]) + abs(y[i * size + k])) * weights[i]
            if candidate > largest:
                best = i
                largest = candidate
        pivots[k] = best
        if best != k:
            weights[best] = weights[k]
            for j in range(size):
                x[k * size + j], x[best * size + j] = x[best * size + j], x[k * size + j]
            for j in range(size):
                y[k * size + j], y[best * size + j] = y[best * size + j], y[k * size + j]

        pivot = complex(x[k * size + k], y[k * size + k])
        scale = 1.0 / (pivot.real * pivot.real + pivot.imag * pivot.imag)
        inverse = complex(pivot.real * scale, -pivot.imag * scale)
        for j in range(size):
            new = inverse if j == k else inverse * complex(x[k * size + j], y[k * size + j])
            top_x[j], top_y[j] = new.real, new.imag
        for i in range(size):
            multiplier = complex(x[i * size + k], y[i * size + k])
            for j in range(size):
                top = complex(top_x[j], top_y[j])
                old = 0j if j == k else complex(x[i * size + j], y[i * size + j])
                new = top if i == k else old - multiplier * top
                x[i * size + j], y[i * size + j] = new.real, new.imag

    for k in range(size - 1, -1, -1):
        other = int(pivots[k])
        if other != k:
            for i in range(size):
                x[i * size + k], x[i * size + other] = x[i * size + other], x[i * size + k]
                y[i * size + k], y[i * size + other] = y[i * size + other], y[i * size + k]


@sized_kernel(LIMIT)
def invert_shifted(size: int, n: int, dense: Matrix, alpha: Vector, beta: float, J: Vector) -> None:
    """`alpha` is the real one, and the two parts of the complex. J is n × n."""
    size = FIXED or size
    M, A, B = dense[MASS], dense[STIFFNESS], dense[CONSTRAINT]
    real = dense[REAL]
    x, y = dense[PAIR_REAL], dense[PAIR_IMAGINARY]
    K = on_stack(ENTRIES)  # all but αM
    for i in range(size):
        for j in range(size):
            K[i * size + j] = beta * A[i * size + j] + B[i * size + j] + B[j * size + i]
            if i < n and j < n:
                K[i * size + j] -= beta * J[i * n + j]
    for k in range(size * size):
        real[k] = K[k] + alpha[0] * M[k]
        x[k] = K[k] + alpha[1] * M[k]
        y[k] = alpha[2] * M[k]
    _invert_real(size, real)
    _invert_complex(size, x, y)


@sized_kernel(LIMIT)
def solve_shifted(size: int, dense: Matrix, R: Vector, transposed: bool) -> None:
    """R holds the real system's vector, and then perhaps the two parts of the complex one's."""
    size = FIXED or size
    real = dense[REAL]
    x, y = dense[PAIR_REAL], dense[PAIR_IMAGINARY]
    with_pair = R.size > size
    first, second, third = on_stack(LIMIT), on_stack(LIMIT), on_stack(LIMIT)
    for i in range(size):
        first[i] = second[i] = third[i] = 0.0
    if not with_pair:
        for i in range(size):
            for j in range(size):
                first[i] += real[i * size + j] * R[j]
    elif transposed:  # of the real 2 × 2 form, and so the conjugate transpose
        for j in range(size):
            for i in range(size):
                k = j * size + i
                first[i] += real[k] * R[j]
                second[i] += x[k] * R[size + j] + y[k] * R[2 * size + j]
                third[i] += x[k] * R[2 * size + j] - y[k] * R[size + j]
    else:
        for j in range(size):
            for i in range(size):
                k = i * size + j
                first[i] += real[k] * R[j]
                second[i] += x[k] * R[size + j] - y[k] * R[2 * size + j]
                third[i] += x[k] * R[2 * size + j] + y[k] * R[size + j]
    for i in range(size):
        R[i] = first[i]
    if with_pair:
        for i in range(size):
            R[size + i] = second[i]
            R[2 * size + i] = third[i]
