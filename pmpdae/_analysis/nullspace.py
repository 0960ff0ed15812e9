"""Sparse bases of null spaces, and tests of regularity that do not mind the units."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from pmpdae._kernels.linear.superlu import dense_row_weights
from pmpdae._types import Floats

CANCELLATION = 1e-10  # a sum this far below its terms is rounding
NEGLIGIBLE = 1e-11  # and so is such an entry of a balanced basis
WORST_CONDITION = 1e12  # of a balanced matrix that counts as regular
BALANCING_SWEEPS = 12  # each takes the square root of the imbalance

# Of a dense decomposition: what is cheap, and what is worth the wait if nothing else will do.
CHEAP_WORK, AFFORDABLE_WORK = 300**3, 3000**3
SHIFTS = 1e-14, 1e-12  # just above rounding, and just below a regular matrix's eigenvalues
COLUMNS_AT_ONCE = 128
MOST_ENTRIES = 2 * 10**7  # of a basis


class Basis(NamedTuple):
    """Rows that span a space. In the columns `pivots` they are the identity."""

    rows: sp.csr_array
    pivots: NDArray[np.int64]

    @classmethod
    def of_units(cls, pivots: NDArray[np.int64], size: int) -> "Basis":
        return cls(sp.eye_array(size, format="csr")[pivots], pivots)

    @classmethod
    def empty(cls, size: int) -> "Basis":
        return cls.of_units(np.empty(0, np.int64), size)

    def within(self, combinations: "Basis") -> "Basis":
        return Basis(cancelled(combinations.rows, self.rows), self.pivots[combinations.pivots])


class DenseNullSpace(ValueError):
    """A null space has no basis of a bearable size."""

    def __init__(self, rows: int) -> None:
        super().__init__(
            f"{rows:,} coupled equations are singular, with too many combinations to store. Write "
            "each algebraic equation as a zero row of M, and each multiplier as a state of its own."
        )
        self.rows = rows


def cancelled(*factors: sp.sparray) -> sp.csr_array:
    """A product, with zeros where its terms cancel to rounding."""
    product = sp.csr_array(factors[0])
    terms = abs(product)
    for each in factors[1:]:
        product = product @ each
        terms = terms @ abs(each)
    result = sp.csr_array(product.multiply(abs(product) > CANCELLATION * terms))
    result.eliminate_zeros()
    return result


def _balanced(S: sp.sparray) -> tuple[sp.csr_array, Floats]:
    """With each row's and column's largest entry near 1 (Ruiz's method); and the rows' scales."""
    S = sp.coo_array(S)
    sizes = abs(S.data)
    down, across = np.ones(S.shape[0]), np.ones(S.shape[1])
    for _ in range(BALANCING_SWEEPS):
        scaled = sizes * (down[S.row] * across[S.col])
        for scales, lines in (down, S.row), (across, S.col):
            largest = np.zeros(scales.size)
            np.maximum.at(largest, lines, scaled)
            scales /= np.sqrt(np.where(largest > 0, largest, 1.0))
    return sp.csr_array((S.data * down[S.row] * across[S.col], S.coords), S.shape), down


def has_bounded_inverse(S: sp.sparray, size: int) -> bool:
    """Whether the leading block of this size of S⁻¹ is moderate, for an S with entries near one.

    After an exact zero pivot SuperLU goes on with sizes that BLAS complains of. A diagonal of the
    size of rounding keeps every pivot from being one.
    """
    rng = np.random.default_rng(0)
    S = sp.coo_array(S + sp.diags_array(rng.uniform(1e-15, 2e-15, S.shape[0])))
    weights = dense_row_weights(S.row, S.shape[0])
    try:
        factors = splu(sp.csc_array(sp.diags_array(weights) @ S))
    except RuntimeError:
        return False
    x = rng.standard_normal(S.shape[0])
    for _ in range(2):  # a random load has little of a null vector, but its solution has much
        x[size:] = 0.0
        x = factors.solve(weights * x)
        growth = abs(x[:size]).max()
        if not growth < WORST_CONDITION:
            return False
        x /= growth or 1.0
    return True


def is_regular(S: sp.sparray) -> bool:
    return has_bounded_inverse(_balanced(S)[0], S.shape[0])


def _by_dense_decomposition(block: sp.csr_array) -> Basis:
    """A QR decomposition with pivoting expresses the dependent rows by the others."""
    R, order = scipy.linalg.qr(block.T.toarray(), mode="r", pivoting=True)
    rank = np.count_nonzero(abs(R.diagonal()) * WORST_CONDITION > abs(R[0, 0]))
    weights = scipy.linalg.solve_triangular(R[:rank, :rank], R[:rank, rank:]).T
    return _combined(_without_rounding(weights), order[:rank], order[rank:])


def _without_rounding(weights: Floats) -> sp.csr_array:
    return sp.csr_array(np.where(abs(weights) < NEGLIGIBLE, 0.0, weights))


def _combined(weights: sp.csr_array, others: NDArray[np.int64], pivots: NDArray[np.int64]) -> Basis:
    """Each of the rows `pivots`, less its combination of the `others`."""
    units = sp.eye_array(others.size + pivots.size, format="csr")
    return Basis(sp.csr_array(units[pivots] - weights @ units[others]), pivots.astype(np.int64))


def _cholesky(G: sp.sparray) -> SuperLU:
    options = {"SymmetricMode": True}
    return splu(sp.csc_array(G), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options)


def _dependent_rows(G: sp.csr_array) -> NDArray[np.bool_]:
    """Of a semidefinite matrix: those whose pivot consists of the shift, and so grows with it."""
    factors = (_cholesky(G + shift * sp.eye_array(G.shape[0])) for shift in SHIFTS)
    low, high = (abs(each.U.diagonal()[each.perm_c]) for each in factors)
    return high > np.sqrt(SHIFTS[1] / SHIFTS[0]) * low


def _by_sparse_elimination(block: sp.csr_array) -> Basis | None:
    """None if the basis has too many entries, or the block's condition leaves it in doubt."""
    square = block.shape[0] == block.shape[1]
    if square and is_regular(block):
        return Basis.empty(block.shape[0])
    if np.square(np.bincount(block.indices), dtype=float).sum() > 10 * MOST_ENTRIES:
        return None
    # A mass is its own Gram matrix, with the square root of the condition.
    is_mass = square and abs(block - block.T).max() < NEGLIGIBLE and block.diagonal().min() > 0
    G = block if is_mass else sp.csr_array(block @ block.T)
    dependent = _dependent_rows(G)
    pivots, others = np.flatnonzero(dependent), np.flatnonzero(~dependent)
    if pivots.size == 0:
        return Basis.empty(block.shape[0])

    factors = _cholesky(G[others][:, others])
    independent = block[others]
    weights: list[sp.csr_array] = []
    for first in range(0, pivots.size, COLUMNS_AT_ONCE):
        chunk = pivots[first : first + COLUMNS_AT_ONCE]
        found = factors.solve(G[others][:, chunk].toarray())
        left = block[chunk].T.toarray() - independent.T @ found
        found += factors.solve(left[others] if is_mass else independent @ left)  # one refinement
        left = block[chunk].T.toarray() - independent.T @ found
        if not abs(left).max() < CANCELLATION * max(1.0, abs(found).max()):
            return None
        weights.append(_without_rounding(found.T))
        if sum(each.nnz for each in weights) * pivots.size > MOST_ENTRIES * (first + chunk.size):
            return None
    return _combined(sp.vstack(weights, format="csr"), others, pivots)


def _null_rows(S: sp.csr_array, rows: NDArray[np.int64]) -> Basis:
    """The null space of these rows of S, which share no column with any other."""
    block = S[rows]
    block, scales = _balanced(block[:, np.unique(block.indices)])
    dense_work = min(block.shape) ** 2 * max(block.shape)
    basis = _by_sparse_elimination(block) if dense_work > CHEAP_WORK else None
    if basis is None and dense_work > AFFORDABLE_WORK:
        raise DenseNullSpace(rows.size)
    if basis is None:
        basis = _by_dense_decomposition(block)
    found = basis.rows.tocoo()
    values = found.data * scales[found.col] / scales[basis.pivots][found.row]
    shape = basis.pivots.size, S.shape[0]
    return Basis(sp.csr_array((values, (found.row, rows[found.col])), shape), rows[basis.pivots])


def left_null_space(S: sp.sparray) -> Basis:
    """The y with yᵀS = 0, block by block of the rows that share columns."""
    S = sp.csr_array(S, copy=True)
    S.eliminate_zeros()
    n = S.shape[0]
    parts = [Basis.of_units(np.flatnonzero(np.diff(S.indptr) == 0), n)]
    if S.nnz:
        labels = connected_components(sp.block_array([[None, S], [S.T, None]]))[1][:n]
        order = np.argsort(labels, kind="stable")
        blocks = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
        parts += [_null_rows(S, rows) for rows in blocks if rows.size > 1]
    rows = sp.vstack([each.rows for each in parts], format="csr")
    return Basis(sp.csr_array(rows), np.concatenate([each.pivots for each in parts]))
