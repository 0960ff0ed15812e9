"""States whose rates vanish with them keep their relative accuracy, far below atol."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import pmpdae

both = pytest.mark.parametrize("kind", [pmpdae.Radau, pmpdae.DormandPrince])


def in_logs(f, u0, times):
    def slope(t, v):
        return f(t, np.exp(v)) / np.exp(v)

    span = 0, times[-1]
    return solve_ivp(slope, span, np.log(u0), "DOP853", times, rtol=1e-11, atol=1e-11).y.T


def steps(problem, scheme, times):
    return len(pmpdae.adapt(problem, scheme, times).grid)


@both
def test_a_second_wave_from_two_states_that_vanish_only_together(kind):
    def f(t, u):
        infection = 300 * u[0] * u[2]
        return [0.02 * (1 - u[0]) - infection, infection - 45 * u[1], 45 * u[1] - 70 * u[2]]

    u0, times = [0.5, 1e-3, 1e-3], np.arange(2.0, 41, 2)
    exact = in_logs(f, u0, times)
    assert exact[:, 2].min() < -40 and exact[10:, 2].max() > -15
    u = pmpdae.solve(pmpdae.PDAE(f=f, u0=u0), kind(), times).u
    assert_allclose(np.log(u), exact, atol=5e-3)


@both
def test_the_logarithm_of_a_decay_and_its_gradient(kind):
    k = pt.dscalar()
    problem = pmpdae.PDAE(f=lambda t, u: [-k * u[0], 1 - u[1]], M=np.diag([2.0, 1]), u0=[3, 0])
    y = pt.log(pmpdae.integrate(problem, kind(), [50])[0, 0])
    found = pytensor.function([k], [y, pytensor.grad(y, k)], "FAST_COMPILE")(8)
    assert_allclose(found, [np.log(3) - 200, -25], rtol=1e-5)


@both
def test_survivors_of_a_kill_that_would_have_left_none_had_it_lasted(kind):
    def f(t, u):
        return np.where(t < 1, -60, 0.5 * (1 - u)) * u

    u = pmpdae.solve(pmpdae.PDAE(f=f, u0=[0.5]), kind(), [123]).u.item()
    assert u == pytest.approx(1 / (1 + 2 * np.exp(60 - 61)), rel=1e-3)


@both
def test_a_trough_on_a_trickle(kind):
    def f(t, u):
        return 1e-20 + 10 * (t - 5) * u * (1 - u)

    times = np.array([5, 8.0])
    u = pmpdae.solve(pmpdae.PDAE(f=f, u0=[0.5]), kind(), times).u
    assert_allclose(np.log(u), in_logs(f, [0.5], times), atol=1e-2)


@both
def test_a_feed_may_set_in_after_a_deep_decay(kind):
    def f(t, u):
        return [np.maximum(t - 40, 0) ** 3 - 5 * u[0], 5 * u[0] - 4 * u[1], 4 * u[1] - 6 * u[2]]

    u = pmpdae.solve(pmpdae.PDAE(f=f, u0=[1, 0, 0]), kind(), [39, 42]).u
    late = solve_ivp(f, (40, 42), [0, 0, 0], "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
    assert_allclose(u[1], late, rtol=1e-5)
    assert u[0, 1] == pytest.approx(5 * np.exp(-4 * 39), rel=1e-3)


@pytest.mark.parametrize(
    ("f", "u0", "events"),
    [
        (lambda t, u: [-1e6 * u[0] * u[1], -1e6 * u[0] * u[1]], [1, 2], []),
        (lambda t, u: -np.sqrt(u), [1], []),
        (lambda t, u: [u[1], -u[0] - u[1]], [1, 0], []),
        (lambda t, u: [-8 * u[0], 8 * u[0] - 0.01 * u[1]], [1, 0], [pmpdae.Event(99.9, [1, 0])]),
    ],
    ids=["it underflows", "it runs dry", "it changes sign", "it is refilled"],
)
def test_what_is_never_read_so_small_costs_few_more_steps(f, u0, events):
    problem = pmpdae.PDAE(f=f, u0=u0, events=events)
    as_given = pmpdae.Radau(atol=[1e-8] * 2 if len(u0) == 2 else 1e-8)
    assert steps(problem, pmpdae.Radau(), [100]) < min(1.5 * steps(problem, as_given, [100]), 300)
