"""The slowest modes of M u' + K u + Bᵀλ = 0, B u = 0.

They are the φ in ker B that K moves least: its singular vectors, in the norm of M. For a symmetric
K these are the eigenvectors. For any other they are still real and orthogonal, as those are not.
With S the solve of K on ker B, they are the leading eigenvectors of S M Sᵀ M.
"""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import norm, splu

from pmpdae._kernels.linking import Matrix, Vector

SPARE = 12  # further vectors in the iteration, at least: the gap to the last sets its speed
ITERATIONS = 24  # with twice as many vectors as modes, each gains a factor of 4 in the plane
MASSLESS = 1e-12  # of the largest mass among unit vectors
EQUAL = 1e-6  # the relative distance within which modes are equally slow


def _solver(K: sp.csr_array, M: sp.csr_array, B: sp.csr_array) -> Callable[[Matrix, str], Matrix]:
    """S M, or with "T" that of Sᵀ. A shift below the slowest decay admits a mode at rest."""
    n, m = K.shape[0], B.shape[0]
    shifted = K + (norm(K, 1) / norm(M, 1) / n**2) * M
    rows = sp.diags_array(norm(shifted, 1) / norm(B, np.inf, axis=1)) @ B if m else B
    factors = splu(
        sp.csc_array(sp.block_array([[shifted, rows.T], [rows, None]]) if m else shifted)
    )
    return lambda x, trans: factors.solve(np.vstack([M @ x, np.zeros((m, x.shape[1]))]), trans)[:n]


def _aligned(modes: Matrix, slowness: Vector, references: Matrix) -> Matrix:
    """Signs, and turns among equally slow modes, are arbitrary. So fixed vectors decide them."""
    gaps = np.flatnonzero(-np.diff(slowness) > EQUAL * slowness[1:]) + 1
    aligned = modes.copy()
    for start, stop in pairwise([0, *gaps, slowness.size]):
        turn, triangle = np.linalg.qr(modes[:, start:stop].T @ references[:, start:stop])
        aligned[:, start:stop] = modes[:, start:stop] @ (turn * np.sign(np.diag(triangle)))
    return aligned


def slowest_modes(K: sp.csr_array, M: sp.csr_array, B: sp.csr_array, count: int) -> Matrix:
    """As columns, orthonormal in M, by subspace iteration. There are fewer if ker B has no more.

    Lanczos's method would miss the second of two equal modes, which any square has.
    """
    solve, mass = _solver(K, M, B), (M + M.T) / 2
    width = min(count + max(count, SPARE), K.shape[0] - B.shape[0])
    block = references = np.random.default_rng(0).standard_normal((K.shape[0], width))
    for _ in range(ITERATIONS):
        block = np.linalg.qr(solve(np.linalg.qr(solve(block, "T"))[0], "N"))[0]

    masses, axes = np.linalg.eigh(block.T @ (mass @ block))
    massive = masses > MASSLESS * np.abs(masses).max()
    block = block @ (axes[:, massive] / np.sqrt(masses[massive]))
    image = solve(block, "T")
    slowness, axes = np.linalg.eigh(image.T @ (mass @ image))
    return _aligned(block @ axes[:, ::-1], slowness[::-1], references)[:, :count]
