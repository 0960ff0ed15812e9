import numpy as np
import pytest
from numpy.testing import assert_allclose

from pmpdae._kernels.linear import shifted
from pmpdae._kernels.linking import Matrix, Vector, allocating_kernel


@allocating_kernel
def solve(dense: Matrix, alpha: Vector, J: Matrix, R: Matrix, transposed: bool) -> None:
    size = R.shape[1]
    shifted.invert_shifted(size, len(J), dense, alpha, 0.5, J.ravel())
    shifted.solve_shifted(size, dense, R.ravel(), transposed)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(("n", "m"), [(2, 0), (3, 1)])
def test_the_real_and_the_complex_system(n, m, transposed):
    rng, size = np.random.default_rng(n), n + m
    dense = np.zeros((shifted.ROWS, size, size))
    M, A, B = dense[shifted.MASS], dense[shifted.STIFFNESS], dense[shifted.CONSTRAINT]
    M[:n, :n], A[:n, :n], J = rng.standard_normal((3, n, n))
    B[n:, :n] = rng.standard_normal((m, n))
    K = 0.5 * (A - np.pad(J, (0, m))) + B + B.T
    real, pair = 3 * M + K, (2 + 1j) * M + K
    if transposed:
        real, pair = real.T, pair.conj().T

    load = rng.standard_normal((3, size))
    found = load.copy()
    solve(dense.reshape(shifted.ROWS, -1), np.array([3.0, 2.0, 1.0]), J, found, transposed)
    assert_allclose(real @ found[0], load[0], atol=1e-12)
    assert_allclose(pair @ (found[1] + 1j * found[2]), load[1] + 1j * load[2], atol=1e-12)
