"""Random problems, of every structure that the linear algebra tells apart."""

import numpy as np
import pytensor.tensor as pt
import pytest
import scipy.sparse as sp
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pmpdae
from tests.helpers import SCHEMES, check_gradient, final, stiff_schemes

TIMES = [0.1, 0.17, 0.3]
STRUCTURES = ["tiny", "band", "periodic", "shuffled", "many rows", "plane", "singular block"]


def build(structure, seed):
    rng = np.random.default_rng(seed)
    n = {"tiny": rng.integers(5, 9), "plane": 27**2}.get(structure, rng.integers(30, 150))
    offsets = {"periodic": [1 - n, -1, 1, n - 1], "plane": [-27, -1, 1, 27]}.get(structure, [-1, 1])
    links = sp.diags_array([rng.uniform(0, 9, n - abs(k)) for k in offsets], offsets=offsets)
    A = sp.csr_array(sp.diags_array(links.sum(axis=1)) - links)
    M = sp.csr_array(sp.eye_array(n) + 0.005 * (links + links.T))
    if structure in ("many rows", "plane"):
        pairs = sp.diags_array([rng.uniform(1, 2, n), -np.ones(n - 1)], offsets=[0, 1])
        B = sp.vstack([pairs.tocsr()[: n - 1 : 3], sp.csr_array(rng.uniform(1, 2, (1, n)))])
    else:
        B = sp.csr_array(rng.normal(size=(rng.integers(1, 4), n)))
    if structure == "shuffled":
        order = rng.permutation(n)
        A, M = A[order][:, order], M[order][:, order]
    if structure == "singular block":  # a pinned state with no equation of its own
        keep = sp.diags_array(np.arange(n) > 0, dtype=float)
        A, M, B = keep @ A, keep @ M, sp.vstack([sp.eye_array(1, n), B])
    return A, M, sp.csr_array(B), rng.uniform(-1, 1, n)


def problem(A, M, B, u0, start, scale=1.0):
    def g(t):
        return scale * (start + pt.sin(t))

    return pmpdae.PDAE(A, B, lambda t, u: u**2, g, u0=u0, M=M, project_u0=True)


def random_problems(count):
    cases = given(st.sampled_from(SCHEMES), st.integers(0, 2**32))
    seeded = settings(
        max_examples=count, derandomize=True, deadline=None, database=None, phases=[Phase.generate]
    )
    return lambda test: pytest.mark.parametrize("structure", STRUCTURES)(seeded(cases(test)))


@random_problems(8)
def test_constraint_holds_whatever_the_scale_of_its_rows(structure, Scheme, seed):
    A, M, B, u0 = build(structure, seed)
    scale = 10.0 ** np.random.default_rng(seed).uniform(-8, 8, B.shape[0])
    plain, scaled = (
        pmpdae.solve(
            problem(A, M, B * s[:, None], u0, B @ u0, s),
            Scheme(0.05),
            TIMES,
            sigma=1,
            random_seed=seed,
        )
        for s in (np.ones_like(scale), scale)
    )
    residual = plain.u.values @ B.T - (B @ u0 + np.sin(TIMES)[:, None])
    assert np.all(abs(residual) < 1e-12 * (abs(plain.u.values) @ abs(B.T) + 1))
    assert_allclose(scaled.u, plain.u, atol=1e-9)
    assert_allclose(scaled.multiplier * scale, plain.multiplier, atol=1e-7)


@random_problems(4)
def test_sparse_equals_dense(structure, Scheme, seed):
    A, M, B, u0 = build(structure, seed)
    full = {name: pt.tensor(name, shape=x.shape) for name, x in zip("AMB", (A, M, B), strict=True)}
    point = {"A": A.toarray(), "M": M.toarray(), "B": B.toarray()}
    dense = final(problem(*full.values(), u0, B @ u0), Scheme(0.05), 0.1, point=point)
    assert_allclose(final(problem(A, M, B, u0, B @ u0), Scheme(0.05), 0.1), dense, atol=1e-9)


@random_problems(3)
def test_adjoint_matches_a_directional_difference(structure, Scheme, seed):
    A, M, B, u0 = build(structure, seed)
    w, start = pt.tensor("w", shape=(3,)), pt.tensor("u0", shape=u0.shape)
    varied = [
        pmpdae.Operator(x) + w[k] * pmpdae.Operator(x * x / abs(x).max())
        for k, x in enumerate((A, M, B))
    ]
    u = pmpdae.integrate(problem(*varied, start, B @ u0), Scheme(0.05), TIMES)
    check_gradient(u, {w: np.full(3, 0.1), start: u0})


@stiff_schemes
def test_fine_mesh_stays_solvable(Scheme):
    coarse, fine = (final(pmpdae.models.heat(n), Scheme(0.002), 0.002) for n in (999, 99_999))
    assert_allclose(fine[99::100], coarse, atol=1e-4)


@stiff_schemes
def test_si_sized_coefficients(Scheme):
    def soil(length, time):
        x, hour = np.linspace(0, 0.45, 46) / length, 3600 / time
        ends = pmpdae.interpolate(
            hour * np.arange(25), 290 + np.outer(np.sin(np.arange(25) / 4), [9, 1])
        )
        kappa = 1e-7 * time / length**2
        model = pmpdae.models.layered_diffusion(x, [kappa], boundary=ends, u0=np.full(46, 290))
        return final(model, Scheme(hour), 24 * hour)

    assert_allclose(soil(1, 1), soil(0.01, 3600), rtol=1e-11)
