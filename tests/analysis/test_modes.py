import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.linalg import eigh, null_space

from pmpdae._analysis.modes import slowest_modes


def square(side):
    """Differences with insulated edges, and their masses. Modes come in equal pairs."""
    D = sp.csr_array(np.diff(np.eye(side), axis=0))
    mass = sp.diags_array(np.r_[0.5, np.ones(side - 2), 0.5])
    K = sp.kron(D.T @ D, mass) + sp.kron(mass, D.T @ D)
    return sp.csr_array(K), sp.csr_array(sp.kron(mass, mass))


@pytest.mark.parametrize("rows", [0, 1, 5])
@pytest.mark.parametrize("side", [4, 12])
def test_they_are_the_eigenvectors_on_the_kernel(side, rows):
    K, M = square(side)
    B = np.random.default_rng(0).normal(size=(rows, side**2)) * 1e-7
    modes = slowest_modes(1e5 * K, M, sp.csr_array(B), 6)
    Z = null_space(B) if rows else np.eye(side**2)
    rates = eigh(Z.T @ K @ Z, Z.T @ M @ Z)[0][:6]
    assert_allclose(modes.T @ M @ modes, np.eye(6), atol=1e-10)
    assert_allclose(modes.T @ K @ modes, np.diag(rates), atol=1e-6)
    assert_allclose(B @ modes, 0, atol=1e-18)


def test_rounding_decides_neither_signs_nor_turns():
    """The second mode is one of an equal pair."""
    K, M = square(12)
    free = sp.csr_array((0, 144))
    found = [slowest_modes(x * (K + 0.01 * M), M, free, 2) for x in (1, 3.7, 0.011)]
    assert_allclose(found[1:], [found[0]] * 2, atol=1e-8)


def test_waves_have_real_modes():
    """u' = v and v' = −ω² u, in units where the matrix is skew."""
    speeds = sp.diags_array(np.arange(40.0, 0, -1))
    K = sp.csr_array(sp.block_array([[None, -speeds], [speeds, None]]))
    modes = slowest_modes(K, sp.eye_array(80, format="csr"), sp.csr_array((0, 80)), 4)
    assert_allclose((modes[[38, 39, 78, 79]] ** 2).sum(axis=0), 1)
