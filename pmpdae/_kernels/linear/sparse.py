"""Compressed sparse rows, with room for a gradient on the same pattern.

Loops over a row are `while` loops: LLVM would vectorise a `range`, which slows rows this short.
"""

from pmpdae._kernels.linear.vectors import add, dot
from pmpdae._kernels.linking import Indices, Vector, allocating_kernel, blank, kernel, struct

# Patterns whose products need no indices, and so vectorise.
GENERAL, DIAGONAL, TRIDIAGONAL, FULL = range(4)


@struct
class Sparse:
    rows: int
    columns: int
    form: int
    indptr: Indices
    indices: Indices
    values: Vector
    bar: Vector  # the gradient of `values`; empty when nobody asks for it


_blank_sparse = blank(Sparse)


@allocating_kernel
def unpack_sparse(packed: Indices) -> Sparse:
    """A pattern without values, from (rows, columns, form, indptr, indices)."""
    S = _blank_sparse()
    S.rows, S.columns, S.form = packed[0], packed[1], packed[2]
    arrays = packed[3:]
    S.indptr = arrays[: S.rows + 1]
    S.indices = arrays[S.rows + 1 :]
    return S


@kernel
def multiply(a: float, S: Sparse, x: Vector, y: Vector) -> None:
    """y += a S x"""
    rows = S.rows
    values = S.values
    if S.form == DIAGONAL:
        for i in range(rows):
            y[i] += a * values[i] * x[i]
    elif S.form == FULL:
        for i in range(rows):
            y[i] += a * dot(values[i * S.columns : (i + 1) * S.columns], x)
    else:
        indptr, indices = S.indptr, S.indices
        for i in range(rows):
            total = 0.0
            k, end = indptr[i], indptr[i + 1]
            while k < end:
                total += values[k] * x[indices[k]]
                k += 1
            y[i] += a * total


@kernel
def multiply_transposed(a: float, S: Sparse, y: Vector, x: Vector) -> None:
    """x += a Sᵀ y"""
    rows = S.rows
    values = S.values
    if S.form == DIAGONAL:
        for i in range(rows):
            x[i] += a * values[i] * y[i]
    elif S.form == FULL:
        for i in range(rows):
            add(a * y[i], values[i * S.columns : (i + 1) * S.columns], x)
    else:
        indptr, indices = S.indptr, S.indices
        for i in range(rows):
            weight = a * y[i]
            k, end = indptr[i], indptr[i + 1]
            while k < end:
                x[indices[k]] += weight * values[k]
                k += 1


@kernel
def accumulate(a: float, S: Sparse, y: Vector, x: Vector) -> None:
    """S.bar += a y xᵀ on the pattern of S: the pullback of a S x, with cotangent y."""
    rows = S.rows
    bar = S.bar
    if bar.size == 0:
        return
    if S.form == FULL:
        for i in range(rows):
            add(a * y[i], x[: S.columns], bar[i * S.columns :])
    elif S.form == TRIDIAGONAL:
        bar[0] += a * y[0] * x[0]
        for i in range(rows - 1):
            bar[3 * i + 1] += a * y[i] * x[i + 1]
            bar[3 * i + 2] += a * y[i + 1] * x[i]
            bar[3 * i + 3] += a * y[i + 1] * x[i + 1]
    else:
        indptr, indices = S.indptr, S.indices
        for i in range(rows):
            weight = a * y[i]
            k, end = indptr[i], indptr[i + 1]
            while k < end:
                bar[k] += weight * x[indices[k]]
                k += 1


@kernel
def accumulate_three(a: float, S: Sparse, y: Vector, x: Vector) -> None:
    """`accumulate` for each third of y and x, in one pass over a general pattern."""
    size = x.size // 3
    if S.form != GENERAL:
        for start in range(0, x.size, size):
            accumulate(a, S, y[start:], x[start:])
        return
    indptr, indices, bar = S.indptr, S.indices, S.bar
    x0, x1, x2 = x[:size], x[size:], x[2 * size :]
    for i in range(S.rows):
        y0, y1, y2 = a * y[i], a * y[size + i], a * y[2 * size + i]
        k, end = indptr[i], indptr[i + 1]
        while k < end:
            j = indices[k]
            bar[k] += y0 * x0[j] + y1 * x1[j] + y2 * x2[j]
            k += 1


@kernel
def row_sum(S: Sparse, i: int) -> float:
    """The 1-norm of row i."""
    total = 0.0
    k = S.indptr[i]
    while k < S.indptr[i + 1]:
        total += abs(S.values[k])
        k += 1
    return total


@kernel
def diagonal_entry(S: Sparse, values: Vector, i: int) -> float:
    """That of row i, with `values` on the pattern of S."""
    for k in range(S.indptr[i], S.indptr[i + 1]):
        if S.indices[k] == i:
            return values[k]
    return 0.0


@kernel
def add_magnitudes(a: float, S: Sparse, values: Vector, x: Vector, y: Vector) -> None:
    """y += a |S| |x|, with `values` on the pattern of S: the size of a product's terms."""
    indptr, indices = S.indptr, S.indices
    for i in range(S.rows):
        for k in range(indptr[i], indptr[i + 1]):
            y[i] += a * abs(values[k] * x[indices[k]])
