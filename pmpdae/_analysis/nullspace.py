"""Sparse bases of null spaces, and tests of regularity that do not mind the units."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components, structural_rank
from scipy.sparse.linalg import splu

from pmpdae._types import Floats

LARGEST_BLOCK = 3000  # rows of a singular block, whose null space takes a dense decomposition


class Basis(NamedTuple):
    """Rows that span a space. In the columns `pivots` they are the identity."""

    rows: sp.csr_array
    pivots: NDArray[np.int64]

    def within(self, combinations: "Basis") -> "Basis":
        return Basis(cancelled(combinations.rows, self.rows), self.pivots[combinations.pivots])


def cancelled(*factors: sp.sparray) -> sp.csr_array:
    """A product, with zeros where its terms cancel to rounding."""
    product, terms = sp.csr_array(factors[0]), abs(sp.csr_array(factors[0]))
    for each in factors[1:]:
        product, terms = product @ each, terms @ abs(each)
    result = sp.csr_array(product.multiply(abs(product) > 1e-10 * terms))
    result.eliminate_zeros()
    return result


def _balanced(S: sp.sparray) -> tuple[sp.csr_array, Floats]:
    """With each row's and column's largest entry near 1 (Ruiz's method); and the rows' scales."""
    S, rows = sp.csr_array(S), np.ones(S.shape[0])
    for _ in range(12 if S.nnz else 0):
        down, across = (abs(S).max(axis=k).toarray() for k in (1, 0))
        down, across = (np.where(x > 0, x, 1.0) ** -0.5 for x in (down, across))
        S, rows = sp.diags_array(down) @ S @ sp.diags_array(across), rows * down
    return S, rows


def is_regular(S: sp.sparray) -> bool:
    S = _balanced(S)[0]
    S.eliminate_zeros()
    if structural_rank(sp.csr_matrix(S)) < S.shape[0]:
        return False
    try:
        x = splu(S.tocsc()).solve(np.random.default_rng(0).standard_normal(S.shape[0]))
    except RuntimeError:
        return False
    return bool(np.abs(x).max() < 1e12)


def _dense_null_rows(block: sp.csr_array) -> tuple[Floats, NDArray[np.int64]]:
    block, scales = _balanced(block[:, np.unique(block.indices)])
    if block.shape[0] > 200 and is_regular(
        block if block.shape[0] == block.shape[1] else block @ block.T
    ):
        return np.empty((0, block.shape[0])), np.empty(0, np.int64)
    if block.shape[0] > LARGEST_BLOCK:
        raise ValueError(
            f"A block of {block.shape[0]:,} coupled equations is singular, which is too large to "
            "analyse. Combine them so that each algebraic equation is a zero row of M."
        )
    basis = scipy.linalg.null_space(block.T.toarray(), 1e-12).T
    pivots = scipy.linalg.qr(basis, mode="r", pivoting=True)[1][: len(basis)] if len(basis) else []
    basis = np.linalg.solve(basis[:, pivots], basis)
    basis[abs(basis) < 1e-11] = 0.0
    return basis * scales / scales[pivots, None], np.asarray(pivots, np.int64)


def left_null_space(S: sp.sparray) -> Basis:
    """The y with yᵀS = 0, block by block of the rows that share columns."""
    S = sp.csr_array(S, copy=True)
    S.eliminate_zeros()
    n = S.shape[0]
    labels = (
        connected_components(sp.block_array([[None, S], [S.T, None]]))[1][:n]
        if S.nnz
        else np.arange(n)
    )
    pivots = [np.flatnonzero(np.diff(S.indptr) == 0)]
    parts = [sp.eye_array(n, format="csr")[pivots[0]]]
    order = np.argsort(labels, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(labels[order])) + 1) if S.nnz else ():
        if rows.size > 1:
            basis, own = _dense_null_rows(S[rows])
            i, j = basis.nonzero()
            parts.append(sp.csr_array((basis[i, j], (i, rows[j])), (len(basis), n)))
            pivots.append(rows[own])
    return Basis(sp.csr_array(sp.vstack(parts)), np.concatenate(pivots))
