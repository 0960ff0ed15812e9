import numpy as np
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pmpdae
from benchmarks import ours, tasks, testset
from tests.helpers import all_adaptive, decay, decay_solution, final, value


@pytest.mark.parametrize("name", testset.STIFF)
def test_the_stiff_test_set_to_six_digits(name):
    assert testset.correct_digits(testset.STIFF[name]) > 6


@all_adaptive
def test_a_pulse_in_a_table_or_in_a_formula_is_not_stepped_over(Scheme):
    pulse = pmpdae.interpolate([0, 20.005, 20.015, 20.025, 100], [0, 0, 50, 0, 0])
    problem = pmpdae.PDAE(f=lambda t, u: [pulse(t), np.exp(-((t - 70) ** 2))], u0=[0, 0])
    assert_allclose(final(problem, Scheme(), 100), [0.5, np.pi**0.5], 1e-5)


@all_adaptive
def test_states_of_any_size_are_all_right(Scheme):
    def f(t, u):
        return [-0.01 * u[0], -5 * u[1] * np.cos(5 * t), 0 * u[2], 1e-12 * np.cos(20 * t)]

    found = final(pmpdae.PDAE(f=f, u0=[1e6, 1e-12, 0, 0]), Scheme(), 3)
    exact = [1e6 * np.exp(-0.03), 1e-12 * np.exp(-np.sin(15)), 0, 5e-14 * np.sin(60)]
    assert_allclose(found, exact, 2e-3)


@all_adaptive
def test_the_gradient_at_a_state_of_rest(Scheme):
    u0 = pt.dscalar("u0")
    u = pmpdae.integrate(pmpdae.PDAE(f=lambda t, u: 3 * u * (1 - u), u0=u0), Scheme(), [5])
    assert_allclose(value(pt.grad(u[0, 0], u0), {u0: 0.0}), np.exp(15), 1e-4)


@pytest.mark.parametrize(
    ("f", "scheme", "message"),
    [
        (lambda t, u: -1e7 * (u - np.cos(t)), pmpdae.DormandPrince(), r"stiff.*Use Radau"),
        (lambda t, u: np.cos(1e4 * t), pmpdae.DormandPrince(max_steps=500), "Raise max_steps"),
        (lambda t, u: np.cos(1e4 * t), pmpdae.Radau(max_steps=500), "Raise max_steps"),
        (lambda t, u: u**2, pmpdae.Radau(), r"t = 1\b.*step size vanished"),
        (lambda t, u: u**2, pmpdae.DormandPrince(), r"t = 1\b.*step size vanished"),
    ],
)
def test_a_failure_has_a_name_and_is_nan_in_a_graph(f, scheme, message):
    problem = pmpdae.PDAE(f=f, u0=[1.0])
    with pytest.raises(pmpdae.SolverError, match=message):
        final(problem, scheme, 2)
    assert np.isnan(value(pmpdae.integrate(problem, scheme, [2]))).all()


@all_adaptive
def test_adapt_freezes_the_steps_of_the_tolerances(Scheme):
    rate, times, scheme = pt.dscalar("rate"), [0.01, 2, 0.7], Scheme(rtol=1e-4)
    frozen = pmpdae.adapt(decay(rate), scheme, times, point={"rate": 30})
    assert type(frozen) is Scheme and set(times) < set(frozen.grid)
    assert_allclose(pmpdae.solve(decay(30), frozen, times).u, decay_solution(times, 30), 1e-4)
    at_the_end = pmpdae.adapt(decay(30), scheme, [2])  # readings on the way may add nodes
    assert_allclose(final(decay(30), at_the_end, 2), final(decay(30), scheme, 2), 1e-9)
    assert pmpdae.calibrate(decay(30), frozen, 2, draws=50, random_seed=0).sigma > 0


def test_adapt_serves_each_member_of_a_batch():
    rates, scheme = np.array([1.0, 20, 21, 400]), pmpdae.Radau(rtol=1e-5)
    frozen = pmpdae.adapt(decay(rates), scheme, [0.01, 3])
    counts = [len(pmpdae.adapt(decay(each), scheme, [0.01, 3]).grid) for each in rates]
    assert max(counts) <= len(frozen.grid) < sum(counts) - counts[2]  # twins share their steps
    found = pmpdae.solve(decay(rates), frozen, [0.01, 3]).u
    assert_allclose(found, [decay_solution([0.01, 3], each) for each in rates], 0, 1e-5)


@all_adaptive
@pytest.mark.parametrize("rate", [-3, 2, 8000])
def test_the_gradient_through_one_state_at_rest_beside_others_that_move(Scheme, rate):
    seed = pt.dscalar("seed")
    problem = pmpdae.PDAE(f=lambda t, u: [u[1] - 0.1, -rate * u[1]], u0=[1, seed])
    found = pt.grad(pmpdae.integrate(problem, Scheme(), [4])[0, 0], seed)
    assert_allclose(value(found, {seed: 0.0}), -np.expm1(-4 * rate) / rate, 1e-5)


@all_adaptive
def test_a_tiny_seed_that_grows(Scheme):
    problem = pmpdae.PDAE(f=lambda t, u: [-u[0], u[1] * (1 - u[1])], u0=[1, 1e-20])
    assert_allclose(final(problem, Scheme(), 20 * np.log(10))[1], 0.5, 1e-4)


@all_adaptive
def test_the_gradient_of_an_oscillator_at_rest(Scheme):
    x0 = pt.dscalar("x0")
    u = pmpdae.integrate(
        pmpdae.PDAE(f=lambda t, u: [u[1], -900 * u[0]], u0=[x0, 0]), Scheme(), [10]
    )
    assert_allclose(value(pt.grad(u[0, 0], x0), {x0: 0.0}), np.cos(300), 0, 1e-4)


def test_the_explicit_gradient_beside_a_stiff_mode_that_the_solution_does_not_excite():
    k = pt.dscalar("k")

    def f(t, u):
        return np.array([-1, 1]) * (200 * k * u[0] - 200 * u[1]) - u / 2

    u = pmpdae.integrate(pmpdae.PDAE(f=f, u0=[1, 1]), pmpdae.DormandPrince(), [4])
    assert_allclose(value(pt.grad(u[0, 0], k), {k: 1.0}), -np.exp(-2) / 2, 1e-5)


def test_radaus_gradient_is_as_accurate_as_its_states_where_cotangents_cancel():
    task = tasks.oregonator()
    found = ours.contender(task, pmpdae.Radau(rtol=1e-8, atol=1e-10), "FAST_COMPILE").result
    assert_allclose(found.gradient, task.exact.gradient, 2e-8)
