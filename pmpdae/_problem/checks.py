"""Whether a problem's numbers make it well posed."""

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import splu

from pmpdae._kernels.superlu import dense_row_weights


def _unit_rows(S: sp.csr_array) -> sp.csr_array:
    largest = abs(S).max(axis=1).toarray()
    return sp.diags_array(1 / np.where(largest > 0, largest, 1.0)) @ S


def _listed(rows: NDArray[np.int64]) -> str:
    if rows.size > 12:
        return f"{', '.join(map(str, rows[:6]))}, … {rows[-1]} ({rows.size} in all)"
    return ", ".join(map(str, rows))


def require_independent_rows(B: sp.csr_array) -> None:
    """Look for a combination of rows that vanishes, by inverse iteration on B Bᵀ."""
    m = B.shape[0]
    if m == 0:
        return
    B = _unit_rows(B)
    lengths = np.sqrt((B * B).sum(axis=1))
    if not lengths.all():
        raise ValueError(
            f"B needs independent rows, but these are zero, and so dependent: "
            f"{_listed(np.flatnonzero(lengths == 0))}. Remove them from B and g."
        )
    B = sp.diags_array(1 / lengths) @ B
    gram = splu((B @ B.T + 1e-13 * sp.eye_array(m)).tocsc())
    y = np.random.default_rng(0).standard_normal(m)
    for _ in range(4):
        y = gram.solve(y)
        y /= np.linalg.norm(y)
    if np.linalg.norm(B.T @ y) < 1e-8:
        rows = np.flatnonzero(np.abs(y) > 1e-5 * np.abs(y).max())
        raise ValueError(
            f"B needs full row rank, but its rows {_listed(rows)} are linearly dependent. Remove "
            "one of them from B and g. In incompressible flow the usual cause is the constant "
            "pressure mode: drop one row of the divergence."
        )


def require_regular_mass(M: sp.csr_array, B: sp.csr_array) -> None:
    diagonal = M.diagonal()
    if np.all(4 * diagonal > 1.001 * (abs(M).sum(axis=0) + abs(M).sum(axis=1))):
        return  # diagonally dominant, and so positive definite
    # In units where M has a unit diagonal, masses of any size are alike.
    typical = np.abs(M.data).max(initial=0.0) or 1.0
    units = sp.diags_array(np.abs(np.where(diagonal != 0, diagonal, typical)) ** -0.5)
    B = _unit_rows(B @ units) if B.shape[0] else B
    Z = sp.block_array([[units @ M @ units, B.T], [B, None]], format="coo")
    weights = dense_row_weights(Z.row, Z.shape[0])
    load = np.random.default_rng(0).standard_normal(Z.shape[0])
    load[M.shape[0] :] = 0
    try:
        x = splu((sp.diags_array(weights) @ Z).tocsc()).solve(load)[: M.shape[0]]
    except RuntimeError:
        x = np.array(np.inf)
    if not np.abs(x).max() < 1e12:
        raise ValueError(
            "M is singular on ker B: some motion that the constraints allow has no mass. Give "
            "every state a mass, or move the algebraic equations from M and A into B and g."
        )


def require_consistent_start(
    B: sp.csr_array, u0: NDArray[np.float64], g: NDArray[np.float64], tolerance: float, note: str
) -> None:
    """Each row is held to its own terms, and to the rounding of the other states."""
    residual, others = B @ u0 - g, min(1.0, 1e6 * tolerance) * np.abs(u0).mean()
    scale = abs(B) @ (np.abs(u0) + others) + np.abs(g)
    scale += 0.0 if u0.any() else 1e-6  # a zero state has no scale; the kernels use g's
    bad = np.flatnonzero(np.abs(residual) > tolerance * scale)
    if bad.size:
        worst = bad[np.argmax(np.abs(residual[bad]) / scale[bad])]
        raise ValueError(
            f"u0 does not satisfy B u0 = g(t0){note}: the residual is {residual[worst]:.6g} in "
            f"row {worst}, where g(t0) = {g[worst]:.6g}. Correct u0, or pass project_u0=True to "
            "PDAE to start from the nearest consistent state."
        )
