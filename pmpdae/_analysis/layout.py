"""The structure of the saddle-point matrix, worked out once and packed for the kernels."""

from collections.abc import Sequence
from functools import reduce
from operator import add

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.csgraph import reverse_cuthill_mckee

from pmpdae._analysis.sparsity import colouring
from pmpdae._analysis.storage import capacity_pattern
from pmpdae._graphs.operator import Pattern
from pmpdae._kernels.linear.band import NARROW
from pmpdae._kernels.linear.sparse import DIAGONAL, FULL, GENERAL, TRIDIAGONAL

SMALL = 16  # unknowns that are simply treated as dense
SHORT_ROW = 4  # up to this length, a full row is too short to gain from vectorising
FEW_ROWS = 8  # constraints that all go into the border
SHORT_BAND = 64  # states, too few to repay the sparse solver's look-up of their pattern
WIDEST_BAND = 24  # past this half-width, even SuperLU wins
WIDEST_BORDER = 64


def _packed(pattern: Pattern) -> NDArray[np.int64]:
    (rows, columns), count = pattern.shape, pattern.places.size
    width = np.abs(pattern.rows - pattern.columns).max(initial=0)
    form = GENERAL
    if rows == columns == count and width == 0:
        form = DIAGONAL
    elif count == rows * columns and columns > SHORT_ROW:
        form = FULL
    elif rows == columns and count == 3 * rows - 2 and width == 1:
        form = TRIDIAGONAL
    return np.concatenate([[rows, columns, form], pattern.matrix().indptr, pattern.columns])


def _is_faster_as_general(K: sp.csr_array, m: int, width: int) -> bool:
    """Whether the sparse solver beats this band. Its pivots are fixed, and so need a diagonal."""
    is_wide = width > NARROW and K.shape[0] > SHORT_BAND
    return bool(K.diagonal().all()) and (is_wide or m > FEW_ROWS)


def _layout(square: Sequence[Pattern], B: Pattern) -> NDArray[np.int64]:
    """Order the unknowns into a band with a border: the band's size, and then their places.

    A band of size 0 stands for a general sparse matrix.
    """
    m, n = B.shape
    K = reduce(add, (each.matrix() for each in square))
    if n + m <= SMALL or K.nnz > n * n / 4:
        return np.array([n + m])

    in_border = (m <= FEW_ROWS) | (np.bincount(B.rows, minlength=m) > 2 * WIDEST_BAND)
    inner = B.matrix()[np.flatnonzero(~in_border)]
    graph = sp.block_array([[K + K.T, inner.T], [inner, None]], format="csr")
    core = graph.shape[0]
    rows, columns = graph.nonzero()
    rank = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    width = int(np.abs(rank[rows] - rank[columns]).max(initial=0))
    is_band = width <= WIDEST_BAND and in_border.sum() <= WIDEST_BORDER
    if not is_band or _is_faster_as_general(K, inner.shape[0], width):
        return np.array([0])

    natural_width = int(np.abs(rows - columns).max(initial=0))
    if core == n and natural_width <= width:
        return np.array([n])
    place = np.empty(n + m, np.int64)
    place[:n] = rank[:n]
    place[n:][~in_border] = rank[n:]
    place[n:][in_border] = np.arange(core, n + m)
    return np.append(core, place)


def _force_sections(square: Sequence[Pattern], B: Pattern, J: Pattern | None) -> list[ArrayLike]:
    return [[]] * 4 if J is None else [_packed(J), _layout([*square, J], B), *colouring(J)]


def _storage_sections(S: Pattern | None, C: Pattern) -> list[ArrayLike]:
    return [[]] * 4 if S is None else [_packed(S), _packed(C), *colouring(S)]


def pack_structure(
    matrices: Sequence[Pattern],
    J: Pattern,
    algebra: Pattern | None,
    S: Pattern | None,
    directions: ArrayLike,
    index_2_states: ArrayLike,
) -> NDArray[np.uint32]:
    """The sections that _kernels/contract.py lists.

    `algebra` is the pattern of Φ's Jacobian, and S that of the storage's.
    """
    A, M, B = matrices
    C = M if S is None else capacity_pattern(M, S)
    sections = [*map(_packed, (A, M, B)), _layout([A, M], B), directions, index_2_states]
    sections += _force_sections([A, C], B, J) + _force_sections([M], B, algebra)
    sections += _storage_sections(S, C)
    offsets = np.cumsum([len(sections) + 1, *map(np.size, sections)])
    return np.concatenate([offsets, *sections]).astype(np.uint32)
