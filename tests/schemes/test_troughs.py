"""States whose rates vanish with them keep their relative accuracy, far below atol."""

import numpy as np
import pymc as pm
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


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # in the steps that SciPy rejects
@pytest.mark.parametrize(("seed", "inflow"), [(1e-20, 0), (1e-60, 0), (0, 1e-40)])
def test_a_seed_that_a_long_implicit_step_would_damp_starts_its_epidemic(seed, inflow):
    def f(t, u):
        infection = 300 * u[0] * u[1]
        return [0.02 * (1 - u[0]) - infection, infection - 40 * u[1] + inflow]

    times = np.array([1.5, 3, 30])
    u = pmpdae.solve(pmpdae.PDAE(f=f, u0=[0.5, seed]), pmpdae.Radau(), times).u
    assert_allclose(np.log(u), in_logs(f, [0.5, seed or 1e-48], times), atol=5e-3)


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


def test_states_that_a_mass_matrix_ties_are_followed_to_their_rounding():
    M = np.array([[2, 0.3], [0.3, 1]])
    problem = pmpdae.PDAE(f=lambda t, u: M @ pt.stack([-3 * u[0], 2 - u[1]]), M=M, u0=[1, 1])
    u = pmpdae.solve(problem, pmpdae.Radau(max_steps=500), [7, 100]).u
    assert_allclose(u[:, 0], np.exp([-21, -300]), rtol=1e-3, atol=1e-14)


@pytest.mark.parametrize("absorption", [3, 0.5])
def test_a_state_without_a_sensor_counts_only_if_it_feeds_a_low_one(absorption):
    times = np.array([5.0, 100])
    with pm.Model() as model:
        problem = pmpdae.PDAE([[absorption, 0], [-absorption, 1]], u0=[1, 0])
        pmpdae.Observed("y", problem, pmpdae.Radau(), times, H=[1], noise_sd=1, observed=None)
    exact = (np.exp(-times) - np.exp(-absorption * times)) * absorption / (absorption - 1)
    assert_allclose(model["y_mean"].eval(mode="FAST_COMPILE")[:, 0], exact, rtol=1e-5)


@pytest.mark.slow
def test_the_lynx_and_the_hare_are_fitted_with_a_log_normal_likelihood():
    """The priors of Carpenter's case study for Stan, on simulated counts."""

    def cycle(p):
        return lambda t, u: [(p[0] - p[1] * u[1]) * u[0], (p[3] * u[0] - p[2]) * u[1]]

    truth, times = np.array([0.55, 0.028, 0.8, 0.024]), np.arange(21.0)
    noise = 0.25 * np.random.default_rng(0).normal(size=(21, 2))
    counts = np.exp(in_logs(cycle(truth), [34, 5.9], times) + noise)
    with pm.Model():
        p = pm.TruncatedNormal("p", [1, 0.05, 1, 0.05], [0.5, 0.05, 0.5, 0.05], lower=0)
        problem = pmpdae.PDAE(f=cycle(p), u0=pm.LogNormal("u0", np.log(10), 1, shape=2))
        u = pmpdae.integrate(problem, pmpdae.DormandPrince(), times)
        pm.LogNormal("y", pt.log(u), pm.LogNormal("sd", -1, 1, shape=2), observed=counts)
        draws = pm.sample(300, tune=500, chains=4, random_seed=0, progressbar=False).posterior.p
    assert np.all(abs(draws.mean("draw") - truth) < 4 * draws.std("draw"))


def test_a_root_of_a_tied_state_at_its_rounding_fails_no_solve():
    def rates(t, u):
        made = 2 * u[0] ** 0.74
        return [-50 * u[0], made - 200 * u[1]]

    M = np.array([[2, 0.3], [0.3, 1]])
    problem = pmpdae.PDAE(f=lambda t, u: M @ pt.stack(rates(t, u)), M=M, u0=[1, 0])
    times = np.array([0.1, 8])
    u = pmpdae.solve(problem, pmpdae.Radau(max_steps=5000), times).u
    exact = [np.exp(-50 * times), 2 / 163 * (np.exp(-37 * times) - np.exp(-200 * times))]
    assert_allclose(u.T, exact, 1e-5, 1e-11)
