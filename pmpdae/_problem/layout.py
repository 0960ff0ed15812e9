"""The structure of the saddle-point matrix, worked out once and packed for the kernels."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pmpdae._kernels.sparse import DIAGONAL, FULL, GENERAL, TRIDIAGONAL
from pmpdae._problem.operator import Pattern

SMALL = 16  # unknowns that are simply treated as dense
SHORT_ROW = 4  # up to this length, a full row is too short to gain from vectorising
FEW_ROWS = 8  # constraints that all go into the border
WIDEST_BAND = 24  # past this half-width, SuperLU wins
WIDEST_BORDER = 64


def _packed(pattern: Pattern) -> list[NDArray[np.int64]]:
    (rows, columns), count = pattern.shape, pattern.places.size
    width = np.abs(pattern.rows - pattern.columns).max(initial=0)
    form = GENERAL
    if rows == columns == count and width == 0:
        form = DIAGONAL
    elif count == rows * columns and columns > SHORT_ROW:
        form = FULL
    elif rows == columns and count == 3 * rows - 2 and width == 1:
        form = TRIDIAGONAL
    return [np.array([rows, columns, form]), pattern.matrix().indptr, pattern.columns]


def _layout(A: Pattern, M: Pattern, B: Pattern) -> tuple[int, int, NDArray[np.int64]]:
    """Order the unknowns into a band with a border: the band's size and width, and the places."""
    (m, n), natural = B.shape, np.empty(0, np.int64)
    if n + m <= SMALL:
        return n + m, n + m, natural
    in_border = (m <= FEW_ROWS) | (np.bincount(B.rows, minlength=m) > 2 * WIDEST_BAND)
    K, inner = A.matrix() + M.matrix(), B.matrix()[np.flatnonzero(~in_border)]
    if K.nnz > n * n / 4:
        return (n, n, natural) if m <= FEW_ROWS else (n + m, n + m, natural)

    graph = sp.block_array([[K + K.T, inner.T], [inner, None]], format="csr")
    core, (rows, columns) = graph.shape[0], graph.nonzero()
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    rank = np.argsort(order)
    width = int(np.abs(rank[rows] - rank[columns]).max(initial=0))
    natural_width = int(np.abs(rows - columns).max(initial=0))
    if width > WIDEST_BAND or in_border.sum() > WIDEST_BORDER:
        return 0, 0, natural
    if core == n and natural_width <= width:
        return n, natural_width, natural
    place = np.empty(n + m, np.int64)
    place[:n], place[n:][~in_border] = rank[:n], rank[n:]
    place[n:][in_border] = np.arange(core, n + m)
    return core, width, place


def pack_structure(A: Pattern, M: Pattern, B: Pattern) -> NDArray[np.uint32]:
    """What `unpack_matrices` reads."""
    core, width, place = _layout(A, M, B)
    parts = [*_packed(A), *_packed(M), *_packed(B), np.array([core, width]), place]
    return np.concatenate(parts).astype(np.uint32)
