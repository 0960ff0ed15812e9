import numpy as np
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pmpdae
from tests.helpers import check_gradient, final, value


def test_a_conserved_total_is_kept_and_has_its_gradient():
    k, u0 = pt.dscalar("k"), pt.tensor("u0", shape=(2,))
    problem = pmpdae.PDAE(f=lambda t, u: (k * u[0] ** 2 - u[1]) * np.array([-1, 1]), u0=u0)
    rest, point = pmpdae.steady_state(problem), {k: 2.0, u0: np.array([2.5, 0.5])}
    assert_allclose(value(rest, point), [1, 2], 1e-11)
    check_gradient(rest, point)


def test_each_member_reaches_the_state_of_its_own_basin():
    k = pt.dscalar("k")
    rest = pmpdae.steady_state(pmpdae.PDAE(f=lambda t, u: k * u - u**3, u0=[[0.01], [-5]]))
    assert_allclose(value(rest, {k: 4.0}), [[2], [-2]], 1e-12)
    assert_allclose(value(pt.grad(rest[1, 0], k), {k: 4.0}), -0.25, 1e-8)


def test_forcing_is_held_at_t0_and_a_fit_can_start_from_the_result():
    k, n = pt.dscalar("k"), 41
    L = pmpdae.Operator((n - 1) ** 2 * (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)))
    given = {"A": k * L, "B": np.eye(n)[[0, -1]], "f": 2.0, "g": lambda t: [k * np.cos(t), 0]}
    dose = [pmpdae.Event(0, np.ones(n))]
    rest = pmpdae.steady_state(pmpdae.PDAE(**given, u0=np.zeros(n), project_u0=True, events=dose))
    x = np.linspace(0, 1, n)
    assert_allclose(value(rest, {k: 2.0}), 2 * (1 - x) + x * (1 - x) / 2, atol=1e-10)
    check_gradient(
        pmpdae.integrate(pmpdae.PDAE(**given, u0=rest), pmpdae.Radau(0.1), [1]), {k: 2.0}
    )


def test_with_algebraic_equations():
    k = pt.dscalar("k")
    problem = pmpdae.PDAE(f=lambda t, u: [k - u[1], u[1] - u[0] ** 3], M=np.diag([1, 0]), u0=[1, 1])
    assert_allclose(value(pmpdae.steady_state(problem), {k: 8.0}), [2, 8], 1e-11)
    check_gradient(pmpdae.steady_state(problem), {k: 8.0})


@pytest.mark.parametrize(
    "f",
    [
        lambda t, u, k: [u[1], k * (1 - u[0] ** 2) * u[1] - u[0]],
        lambda t, u, k: [k * u[1], -u[0]],
        lambda t, u, k: [k, -u[1]],
        lambda t, u, k: k * u,
    ],
    ids=["limit cycle", "oscillator", "drift", "growth"],
)
def test_a_flow_that_does_not_settle_fails_by_name(f):
    with pytest.raises(pmpdae.SolverError, match="does not settle"):
        pmpdae.steady_state(pmpdae.PDAE(f=lambda t, u: f(t, u, 1.0), u0=[1, 0]))
    k = pt.dscalar("k")
    rest = pmpdae.steady_state(pmpdae.PDAE(f=lambda t, u: f(t, u, k), u0=[1, 0]))
    assert np.isnan(value(rest, {k: 1.0})).all()
    with pytest.raises(pmpdae.SolverError, match="does not settle"):
        final(pmpdae.PDAE(u0=rest), pmpdae.Radau(), point={"k": 1})
