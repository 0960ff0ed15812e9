import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from pmpdae._analysis import nullspace
from pmpdae._analysis.nullspace import is_regular, left_null_space


def gradient(cells):
    line = sp.diags_array([-1.0, 1], offsets=[0, 1], shape=(cells - 1, cells))
    return sp.vstack([sp.kron(line, sp.eye_array(cells)), sp.kron(sp.eye_array(cells), line)])


def gauged(cells):
    """The mass of a vector potential and a scalar one: every gradient is without it."""
    field = sp.hstack([sp.eye_array(2 * cells * (cells - 1)), gradient(cells)])
    return field.T @ field


CASES = {
    "floating network": (lambda: gradient(80).T @ gradient(80), 1),
    "incidence": (lambda: gradient(70).T, 1),
    "few dense columns": (lambda: np.random.default_rng(0).random((5000, 3)), 4997),
    "gauge": (lambda: gauged(33), 33**2),
    "small": (lambda: gauged(4), 16),
    "regular and wide": (lambda: sp.hstack([gradient(40), sp.eye_array(3120)]), 0),
}


@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_null_spaces_of_known_dimension(name, scaled):
    build, dimension = CASES[name]
    S = sp.csr_array(build())
    units = sp.diags_array(10 ** np.random.default_rng(1).uniform(-scaled, scaled, S.shape[0]))
    rows, pivots = left_null_space(units @ S)
    assert pivots.size == dimension
    assert_allclose((rows[:, pivots] - sp.eye_array(dimension)).data, 0, atol=1e-15)
    assert_allclose((rows @ units @ S).data, 0, atol=1e-8)


def test_a_basis_that_is_too_large_is_refused(monkeypatch):
    monkeypatch.setattr(nullspace, "MOST_ENTRIES", 1000)
    with pytest.raises(ValueError, match="zero row of M"):
        left_null_space(gauged(40))


def test_singular_matrices_print_nothing(capfd):
    G = gradient(30)
    assert not is_regular(sp.block_array([[None, G], [G.T, None]]))
    assert not is_regular(G @ G.T)
    assert is_regular(G @ G.T + 1e-6 * sp.eye_array(G.shape[0]))
    assert capfd.readouterr() == ("", "")
