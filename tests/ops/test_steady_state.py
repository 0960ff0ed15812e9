import numpy as np
import pytensor.tensor as pt
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import pmpdae
from pmpdae._graphs.evaluation import evaluate
from pmpdae._kernels.contract import TO_REST, Inputs
from pmpdae._problem.pdae import parts_of
from pmpdae._solver.inputs import inputs_for, program_of
from pmpdae._solver.paths import Job, Stepper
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


def epidemic(t, u):
    return [0.02 * (1 - u[0]) - 300 * u[0] * u[1], 300 * u[0] * u[1] - 40.02 * u[1]]


@pytest.mark.parametrize(
    ("f", "u0", "expected"),
    [
        (epidemic, [0.999, 1e-4], [40.02 / 300, 0.02 * (1 / 40.02 - 1 / 300)]),
        (epidemic, [0.5, 1e-60], [40.02 / 300, 0.02 * (1 / 40.02 - 1 / 300)]),
        (epidemic, [0.5, 0.0], [1, 0]),
        (lambda t, u: [(u[0] - 1) - (u[0] - 1) ** 3, -u[1]], [1 - 1e-13, 1.0], [0, 0]),
        (lambda t, u: [u[0] - u[0] ** 3 + u[1], -u[1]], [-1.0, 4.0], [1, 0]),
        (lambda t, u: [u[0] - u[0] ** 3 + u[1], -u[1]], [-1.0, 0.5], [-1, 0]),
    ],
    ids=["trough", "seed", "no seed", "beside a saddle", "flipped by a dose", "not flipped"],
)
def test_it_ends_where_the_flow_ends(f, u0, expected):
    assert_allclose(value(pmpdae.steady_state(pmpdae.PDAE(f=f, u0=u0))), expected, 1e-9, 1e-12)


@pytest.mark.parametrize("start", [1 + 1e-12, 3.0], ids=["unstable focus", "outside the cycle"])
def test_a_root_that_the_flow_leaves_is_no_steady_state(start):
    sign = 1.0 if start < 2 else -1.0

    def f(t, u):
        x, y = u[0] - 1, u[1]
        growth = 0.2 * sign * (1 - x**2 - y**2)
        return [growth * x - y, growth * y + x]

    with pytest.raises(pmpdae.SolverError, match="does not settle"):
        pmpdae.steady_state(pmpdae.PDAE(f=f, u0=[start, 0]), rtol=1e-4)


def test_a_state_may_end_far_below_its_start():
    def f(t, u):
        return [u[1] - u[0], u[0] - u[1], 2e-7 - u[2]]

    rest = pmpdae.steady_state(pmpdae.PDAE(f=f, u0=[1, 0, 1e10]), atol=1e-14)
    assert_allclose(value(rest), [0.5, 0.5, 2e-7], 1e-7)


@pytest.mark.parametrize("k", [0.3, 1.7, 6.0])
def test_the_gradient_along_a_continuum(k):
    """Two reactions compete for A, and C = (B / 2)^k all along."""
    rate = pt.dscalar()

    def f(t, u):
        first, second = u[0] * u[1], rate * u[0] * u[2]
        return [-first - second, -first, -second]

    def left(k):
        return brentq(lambda b: (2 - b) + (1 - (b / 2) ** k) - 1, 0.5, 2, xtol=1e-15)

    rest = pmpdae.steady_state(pmpdae.PDAE(f=f, u0=[1, 2, 1]))[1]
    assert_allclose(value(rest, {rate: k}), left(k), 1e-7)
    slope = (left(k + 1e-6) - left(k - 1e-6)) / 2e-6
    assert_allclose(value(pt.grad(rest, rate), {rate: k}), slope, 1e-5)


def rod(f, u0, kappa=1.0):
    n = len(u0)
    L = (n - 1) ** 2 * sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    return pmpdae.PDAE(kappa * pmpdae.Operator(L), np.eye(n)[[0, -1]], f, u0=u0), L


def steps_to_rest(problem):
    """Counted in the log."""
    scheme = pmpdae.Radau(rtol=1e-8, atol=1e-10)
    inputs = inputs_for(parts_of(problem), scheme, pt.constant([np.inf]), goal=TO_REST)
    job = Job(program_of(problem, scheme, TO_REST), Inputs(*evaluate(list(inputs))), 0)
    return Stepper(job).history().nodes.size - 1


@pytest.mark.parametrize("f", [1.0, lambda t, u: 8 - u - u**3], ids=["linear", "nonlinear"])
def test_a_stationary_problem_takes_no_steps(f):
    problem, L = rod(f, np.zeros(101))
    u = value(pmpdae.steady_state(problem))
    assert_allclose((L @ u)[1:-1], f if f == 1.0 else f(0, u)[1:-1], 1e-9)
    assert steps_to_rest(problem) == 0
    kappa = pt.dscalar()
    check_gradient(pmpdae.steady_state(rod(f, np.zeros(101), kappa)[0]), {kappa: 0.7})


@pytest.mark.parametrize("height", [0.25, 0.45, 3.0])
def test_a_bistable_field_ends_in_its_own_basin(height):
    def f(t, u):
        return u * (1 - u) * (u - 0.3)

    u0 = height * np.sin(np.linspace(0, np.pi, 101))
    u0[-1] = 0
    problem, L = rod(f, u0, 1e-3)

    def rate(t, u):
        return np.pad((f(t, u) - 1e-3 * L @ u)[1:-1], 1)

    expected = solve_ivp(rate, (0, 2e3), u0, "LSODA", rtol=1e-10, atol=1e-12).y[:, -1]
    assert_allclose(value(pmpdae.steady_state(problem)), expected, atol=1e-8)
    assert (expected.max() > 0.9) == (height > 0.3)
