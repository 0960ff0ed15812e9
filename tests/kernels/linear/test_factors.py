"""Every way to factorise a saddle-point matrix, against SciPy's solution."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import splu

from pmpdae._kernels.linear import superlu
from pmpdae._kernels.linear.factors import BORDERED, DENSE, SPARSE
from pmpdae._kernels.linear.ldu import analysis
from tests.kernels.linear.driver import Solver, laplacian

COUPLINGS = {
    "real": 3.6,
    "complex": [[2.7, 3.1], [-3.1, 2.7]],
    "three stages": [[3.2, 1.2, -0.3], [-3.6, 0.8, 1.1], [5.5, -7.5, 5.0]],
}
all_couplings = pytest.mark.parametrize("alpha", COUPLINGS.values(), ids=COUPLINGS)


def assert_solves(solver):
    Z = solver.matrix()
    load = np.random.default_rng(1).standard_normal(Z.shape[0])
    for transposed in False, True:
        expected = splu(Z).solve(load, "T" if transposed else "N")
        assert np.isfinite(expected).all()
        assert_allclose(solver.solve(load, transposed), expected, atol=1e-11 * abs(expected).max())


def factorised(A, M, B, alpha, layout=(0,)):
    stages = len(np.atleast_2d(alpha))
    solver = Solver(A, M, B, layout, stages)
    assert solver.factor(alpha, 0.5, tested=stages != 2)
    return solver


def jittered(S, seed=0):
    S = sp.csr_array(S, copy=True)
    S.data *= np.random.default_rng(seed).uniform(0.8, 1.2, S.nnz)
    return S


def constraints(kind, n):
    every = sp.eye_array(n, format="csr")
    pins = jittered(every[:7])
    links = jittered(every[10:-1:5] - every[11::5])
    mean = jittered(np.ones((1, n)))
    kinds = {"none": [every[:0]], "pins": [pins], "links": [links], "all": [links, pins, mean]}
    return sp.vstack(kinds[kind])


@all_couplings
@pytest.mark.parametrize("n", [2, 5, 20])
def test_dense(alpha, n):
    A, M = np.random.default_rng(n).standard_normal((2, n, n))
    solver = factorised(A, M, np.ones((1, n)), alpha, [n + 1])
    assert solver.facts["method"] == DENSE
    assert_solves(solver)


@all_couplings
@pytest.mark.parametrize("width", [0, 1, 3, 9])
@pytest.mark.parametrize("diagonal", [30.0, -7.2], ids=["dominant", "swapping"])
def test_band_with_a_border(alpha, width, diagonal):
    n, offsets = 61, range(-width, width + 1)
    A = jittered(
        sp.diags_array([1.0 if k else diagonal for k in offsets], offsets=offsets, shape=(n, n))
    )
    B = np.random.default_rng(0).standard_normal((2, n))
    solver = factorised(A, sp.eye_array(n), B, alpha, [n])
    assert diagonal < 0 or solver.facts["method"] == BORDERED
    assert_solves(solver)


@all_couplings
@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize("kind", ["none", "pins", "links", "all"])
@pytest.mark.parametrize("shape", [(19, 21), (7, 6, 9)])
def test_meshes_need_no_pivoting(alpha, symmetric, kind, shape):
    A = laplacian(*shape)
    M = sp.eye_array(A.shape[0]) + 0.05 * abs(A)
    solver = factorised(A if symmetric else jittered(A), M, constraints(kind, A.shape[0]), alpha)
    assert_solves(solver)
    assert (solver.facts["method"], solver.facts["pivoted"]) == (SPARSE, False)
    assert solver.facts["symmetric"] == (symmetric and np.size(alpha) < 9)


@pytest.mark.parametrize("seed", range(12))
def test_patterns_of_no_mesh(seed):
    """With entries that have no mirror, unconnected parts, and any size of the last panel."""
    n = 3 + 11 * seed
    A = sp.random_array((n, n), density=1.5 / n, rng=seed)
    assert_solves(factorised(A, sp.eye_array(n), sp.eye_array(seed % 4, n), 2.0))


def test_every_state_pinned():
    assert_solves(factorised(laplacian(3, 3), sp.eye_array(9), 2 * sp.eye_array(9), 1.0))


def test_a_mean_makes_a_floating_problem_regular():
    A = laplacian(25, 25)
    A -= sp.diags_array(A.sum(axis=1))
    solver = factorised(A, sp.eye_array(625), np.ones((1, 625)), 0.0)
    assert_solves(solver)
    assert not solver.facts["pivoted"]


def test_units_do_not_call_for_pivoting():
    A = laplacian(15, 15)
    B = constraints("all", 225)
    rng = np.random.default_rng(0)
    states, rows = (sp.diags_array(10.0 ** rng.uniform(-6, 6, k)) for k in (225, B.shape[0]))
    solver = factorised(states @ A @ states, states @ states, rows @ B @ states, 1.0)
    assert not solver.facts["pivoted"]
    units = sp.block_diag([states, rows])
    load = rng.standard_normal(units.shape[0])
    expected = splu(factorised(A, sp.eye_array(225), B, 1.0).matrix()).solve(load)
    assert_allclose(units @ solver.solve(units @ load), expected, atol=1e-9 * abs(expected).max())


@pytest.mark.parametrize("stages", [1, 2])
@pytest.mark.parametrize("mass", [1e-7, 1e-12, 0.0])
def test_pivots_that_go_bad_and_leave_no_trace(stages, mass):
    """A skew matrix with a vanishing diagonal is well conditioned, but needs pivoting."""
    upper = sp.triu(laplacian(12, 12), 1)
    solver = Solver(
        upper - upper.T + sp.kron(sp.eye_array(72), [[0, 9], [-9, 0]]),
        sp.eye_array(144),
        sp.eye_array(0, 144),
        stages=stages,
    )
    alpha = np.array([[1.0, 1.0], [-1.0, 1.0]])[:stages, :stages]
    load = np.sin(np.arange(144 * stages))

    assert solver.factor(alpha, 1.0, tested=False)
    before = solver.solve(load)
    assert solver.factor(mass * alpha, 1.0, tested=False)
    assert solver.facts["pivoted"]
    assert_solves(solver)
    assert solver.factor(alpha, 1.0, tested=False)
    assert not solver.facts["pivoted"]
    assert_array_equal(solver.solve(load), before)


@pytest.mark.parametrize("layout", [[0], [100]])
def test_singular_matrices_are_told(layout):
    A = laplacian(100)
    solver = Solver(
        A - sp.diags_array(A.sum(axis=1)), sp.eye_array(100), sp.eye_array(0, 100), layout
    )
    assert not solver.factor(0.0, 0.37)
    assert not solver.factor(np.nan, 1.0)
    assert solver.factor(1.0, 1.0)
    assert_solves(solver)


def test_a_failed_load_does_not_spoil_the_next():
    solver = factorised(laplacian(5, 5), sp.eye_array(25), sp.eye_array(0, 25), 1.0)
    assert np.isnan(solver.solve(np.full(25, np.nan))).all()
    assert_solves(solver)


def test_a_pattern_is_analysed_once(monkeypatch):
    calls, analyse = [], analysis.analyse
    monkeypatch.setattr(analysis, "analyse", lambda *given: calls.append(0) or analyse(*given))
    for seed in range(3):
        factorised(jittered(laplacian(13, 17), seed), sp.eye_array(221), sp.eye_array(3, 221), 1.0)
    assert len(calls) == 1


def test_superlu_out_of_memory_is_no_singular_matrix(monkeypatch):
    def exhausted(*arguments, **options):
        raise RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()")

    monkeypatch.setattr(superlu, "splu", exhausted)
    solver = Solver(np.array([[0, 1], [-1, 0]]), sp.eye_array(2), sp.eye_array(0, 2))
    with pytest.raises(MemoryError, match="coarser mesh"):
        solver.factor(0.0, 1.0)


def test_too_many_constraints_print_nothing(capfd):
    B = sp.vstack([constraints("links", 400), sp.eye_array(400) + sp.eye_array(400, k=20)])
    solver = Solver(laplacian(20, 20), sp.eye_array(400), B)
    assert not solver.factor(1.0, 1.0)
    assert capfd.readouterr() == ("", "")
