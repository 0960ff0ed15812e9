import numpy as np
import pytensor.tensor as pt
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import pmpdae
from pmpdae import Operator
from tests.helpers import final, value

L = np.array([[2, -1, 0], [-1, 2, -1], [0, -3, 2]])
C = np.array([[0, 0, 1.5], [0, 1, 0], [0, 0, 0]])
KAPPA = pt.dscalar("kappa")


def entries(operator, point=None):
    return value(operator @ np.eye(operator.shape[1]), point).T


def test_algebra():
    combined = 2 * (KAPPA * Operator(L) - Operator(C)) / 4 + sp.eye_array(3) - (C - -Operator(L))
    expected = (3 * L - C) / 2 + np.eye(3) - C - L
    assert_allclose(entries(combined, {KAPPA: 3.0}), expected)
    assert_allclose(entries(sum([Operator(L), np.float64(2) * Operator(C)])), L + 2 * C)


def test_weighted():
    D, w = sp.csr_array(np.vstack([L, C[:2]])), pt.dvector("w")
    weights = np.arange(1.0, 6)
    expected = D.T @ np.diag(weights) @ D
    assert_allclose(entries(Operator.weighted(D, w), {w: weights}), expected)
    assert_allclose(entries(Operator.weighted(D, 2)), 2 * (D.T @ D).toarray())


def test_dense_expression_keeps_its_zeros():
    operator = Operator(KAPPA * L / 2 + C)
    assert "entries=8" in repr(operator)
    assert_allclose(entries(operator, {KAPPA: 3.0}), 1.5 * L + C)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"])
@pytest.mark.parametrize("kind", ["array", "matrix"])
def test_every_sparse_format(layout, kind):
    convert = getattr(sp, f"{layout}_{kind}")
    problem = pmpdae.PDAE(
        convert(L), convert([[1, 1, 0]]), u0=[1, -1, 2], M=convert(np.diag([1, 2, 3]))
    )
    Z = np.block([[np.diag([1, 2, 3]) + L, np.array([[1], [1], [0]])], [np.array([1, 1, 0, 0])]])
    assert_allclose(final(problem, pmpdae.ImplicitEuler(1)), np.linalg.solve(Z, [1, -2, 6, 0])[:3])


def test_duplicates_are_summed_and_the_input_is_left_alone():
    matrix = sp.csr_array((np.array([100, 100, 3], np.int8), [1, 1, 0], [0, 3, 3]), (2, 2))
    assert_allclose(entries(Operator(matrix)), [[3, 200], [0, 0]])
    assert matrix.indices.tolist() == [1, 1, 0]


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda: Operator(L) + Operator(np.eye(2)), r"shape \(3, 3\), but has shape \(2, 2\)"),
        (lambda: Operator(L) * Operator(L), "scalar only"),
        (lambda: Operator(L) * L, "scalar only"),
        (lambda: Operator([1, 2]), "must be a matrix"),
        (lambda: Operator(1j * L), "complex"),
        (lambda: Operator(sp.csr_array([[0, np.nan]])), "NaN at index 0, 1"),
        (lambda: Operator.weighted(L, [1, 2]), "one weight for each"),
        (lambda: Operator.weighted(KAPPA * L, 1), "Put the variables into w"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
