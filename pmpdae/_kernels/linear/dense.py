"""LU factors of a dense matrix, and the inverse of a tiny one."""

from pmpdae._kernels.linking import FIXED, Indices, Matrix, Vector, fma, on_stack, sized_kernel

UNROLLED = 18  # the largest size that gets code of its own
INVERSE_LIMIT = 8  # up to this size, one product with the inverse beats substitution


@sized_kernel(UNROLLED)
def factor_dense(size: int, lu: Vector, pivots: Indices, weights: Vector) -> None:
    """Factorise the rows in `lu` in place, and invert the diagonal of U.

    Pivots are compared as if row i were scaled by weights[i].
    """
    size = FIXED or size
    for k in range(size):
        best = k
        largest = abs(lu[k * size + k]) * weights[k]
        for i in range(k + 1, size):
            if abs(lu[i * size + k]) * weights[i] > largest:
                best = i
                largest = abs(lu[i * size + k]) * weights[i]
        pivots[k] = best
        top = lu[k * size :]
        if best != k:
            weights[best] = weights[k]
            other = lu[best * size :]
            for j in range(size):
                top[j], other[j] = other[j], top[j]

        top[k] = inverse = 1.0 / top[k]
        for i in range(k + 1, size):
            lu[i * size + k] = factor = lu[i * size + k] * inverse
            if factor != 0.0:
                row = lu[i * size + k + 1 :]
                above = top[k + 1 :]
                for j in range(size - k - 1):
                    row[j] -= factor * above[j]


@sized_kernel(UNROLLED)
def solve_dense(size: int, lu: Vector, pivots: Indices, x: Vector) -> None:
    """Each sum ends with the unknown that was found last, and so waits least for it."""
    size = FIXED or size
    for k in range(size):
        x[k], x[pivots[k]] = x[pivots[k]], x[k]
    for i in range(size):
        total = x[i]
        for j in range(i):
            total = fma(-lu[i * size + j], x[j], total)
        x[i] = total
    for k in range(size):
        i = size - 1 - k
        total = x[i]
        for back in range(k):
            j = size - 1 - back
            total = fma(-lu[i * size + j], x[j], total)
        x[i] = total * lu[i * size + i]


@sized_kernel(UNROLLED)
def solve_dense_transposed(size: int, lu: Vector, pivots: Indices, x: Vector) -> None:
    size = FIXED or size
    for i in range(size):
        total = x[i]
        for j in range(i):
            total = fma(-lu[j * size + i], x[j], total)
        x[i] = total * lu[i * size + i]
    for k in range(size):
        i = size - 1 - k
        total = x[i]
        for back in range(k):
            j = size - 1 - back
            total = fma(-lu[j * size + i], x[j], total)
        x[i] = total
    for k in range(size - 1, -1, -1):
        x[k], x[pivots[k]] = x[pivots[k]], x[k]


@sized_kernel(INVERSE_LIMIT)
def apply_inverse(size: int, inverse: Matrix, x: Vector, transposed: bool) -> None:
    """`inverse` is stored by columns."""
    size = FIXED or size
    y = on_stack(INVERSE_LIMIT)
    for i in range(size):
        total = 0.0
        for j in range(size):
            total = fma(inverse[i, j] if transposed else inverse[j, i], x[j], total)
        y[i] = total
    for i in range(size):
        x[i] = y[i]
