"""Ways to write f, each run unrolled where possible and as a tensor graph."""

import numpy as np
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import pmpdae
from tests.helpers import check_gradient, final, value

K = pt.dscalar("k")


def matrix(n):
    return sp.csr_array(np.eye(n, k=1) - 2 * np.eye(n) + np.eye(n, k=-2) / 3)


SMALL = {
    "list": lambda t, u: [K * u[1], 0, -u[0] * t, np.float32(2)],
    "unpacked": lambda t, u: (lambda a, b, c, d: (a * b, K / (2 + c), d**-2, 1))(*u),
    "object array": lambda t, u: np.array([K * u[1], u[0], u[2] ** 2.5, u[3]]),
    "constant": lambda t, u: K * np.arange(4),
    "scalar": lambda t, u: K * pt.sin(t),
    "repeated": lambda t, u: [u[1], K * u[1] * u[1], u[1], u[0] + u[0]],
    "nested": lambda t, u: (lambda x: [x, x**2, x, x + x])(K * u[0]),
    "identity": lambda t, u: K * u,
    "matrix": lambda t, u: matrix(4).toarray() @ pt.exp(-K * u) + u.dot(u),
    "switch": lambda t, u: pt.switch((u > 1.2) & (t < 9), K * abs(u), pt.maximum(u, 0.7)),
    "set": lambda t, u: pt.zeros(4)[1:-1].set(K * pt.diff(u, 2))[[0, 0]].inc(u[:2]),
    "reshape": lambda t, u: K * pt.sigmoid(u.reshape((2, 2)).T.ravel()) * u.prod(),
    "counted": lambda t, u: K * u * (u > 0.6).sum() + (u > 0.6).mean() + pt.dot(u > 1, u > 0),
    "guarded": lambda t, u: pt.switch(u > 1, K * pt.sqrt(u - 1), 0),
    "special": lambda t, u: K * pt.erf(u),
}
LARGE = {
    "stencil": lambda t, u: pt.concatenate([u[:10] * u[10:], K * pt.cumsum(u[::2]) * t]),
    "operator": lambda t, u: (K * pmpdae.Operator(matrix(20))) @ u,
    "sparse": lambda t, u: pytensor.sparse.structured_dot(
        pytensor.sparse.as_sparse(sp.csr_matrix(matrix(20))), K * u[:, None]
    )[:, 0],
}


@pytest.mark.parametrize("name", SMALL | LARGE)
def test_value_and_gradient(name):
    f, n = (SMALL | LARGE)[name], 4 if name in SMALL else 20
    u0, start = pt.tensor("u0", shape=(n,)), np.linspace(0.5, 1.5, n)
    problem = pmpdae.PDAE(np.zeros((n, n)), f=f, u0=u0, t0=1)
    u = pmpdae.integrate(problem, pmpdae.SemiImplicitEuler(1 / 64), [1 + 1 / 64])
    direct = f(pt.constant(np.float64(1)), u0)
    direct = direct if isinstance(direct, pt.TensorVariable) else pt.stack(list(direct))
    point = {K: np.array(0.8), u0: start}
    assert_allclose(value(u, point)[0], value(u0 + direct / 64, point), rtol=1e-12)
    check_gradient(u, point)


def test_a_table_of_the_state():
    cooling = pmpdae.interpolate([280, 300], [0, -20])
    problem = pmpdae.PDAE([[0]], f=lambda t, u: cooling(u), u0=[290])
    assert_allclose(final(problem, pmpdae.ImplicitEuler(0.25)), 280 + 10 / 1.25**4)


def test_scipy_matrix_in_f_gets_the_remedy():
    with pytest.raises(TypeError, match=r"Operator\(S\) @ u"):
        pmpdae.PDAE(np.eye(4), f=lambda t, u: matrix(4) @ u, u0=np.ones(4))
