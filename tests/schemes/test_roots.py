"""The root that the flow reaches, and powers at zero, in unrolled code and in general code."""

import numpy as np
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import pmpdae
from tests.helpers import every_scheme, final, value

any_size = pytest.mark.parametrize("n", [1, 12, 300])


def value_and_slope(f, u0, scheme, t, at):
    k = pt.dscalar("k")
    u = pmpdae.integrate(pmpdae.PDAE(f=lambda t, u: f(t, u, k), u0=u0), scheme, [t])[0, -1]
    return value(pt.stack([u, pt.grad(u, k)]), {k: at})


@any_size
@pytest.mark.parametrize("K", [1e-2, 1e-3, 1e-7])
def test_depletion_takes_each_steps_positive_root(n, K):
    u0, times = np.linspace(1, 2, n), 0.05 * np.arange(1, 61)
    expected = [u0]
    for _ in times:
        b, c = K + 0.05 - expected[-1], K * expected[-1]
        root = np.sqrt(b * b + 4 * c)
        expected.append(np.where(b > 0, 2 * c / (abs(b) + root), (root - b) / 2))
    problem = pmpdae.PDAE(f=lambda t, u: -u / (K + u), u0=u0)
    found = pmpdae.solve(problem, pmpdae.ImplicitEuler(0.05), times).u
    assert_allclose(found, expected[1:], 1e-7, 1e-11)


@every_scheme
@pytest.mark.parametrize("n", [1, 300])
def test_depletion_ends_empty_or_fails_by_name(Scheme, n):
    problem = pmpdae.PDAE(f=lambda t, u: -u / (1e-3 + u), u0=np.linspace(1, 2, n))
    for scheme in [Scheme(0.05)] + ([Scheme()] if Scheme.order == 5 else []):
        try:
            assert np.abs(final(problem, scheme, 3)).max() < 0.05
        except pmpdae.SolverError as error:
            assert not scheme.adaptive and "reach" in str(error)


@any_size
def test_a_step_without_a_root_fails(n):
    with pytest.raises(pmpdae.SolverError, match="can reach"):
        final(pmpdae.PDAE(f=lambda t, u: u**2, u0=np.ones(n)), pmpdae.ImplicitEuler(0.5))


@any_size
def test_growth_from_a_small_seed_does_not_end_below_zero(n):
    problem = pmpdae.PDAE(f=lambda t, u: 5 * u * (1 - u), u0=np.full(n, 0.01))
    assert_allclose(final(problem, pmpdae.ImplicitEuler(1.0)), (4 + 16.2**0.5) / 10)


@pytest.mark.parametrize("scheme", [pmpdae.ImplicitEuler(1 / 16), pmpdae.Midpoint(1 / 8)], ids=str)
def test_rounding_in_states_that_start_at_zero_is_not_taken_for_growth(scheme):
    """Fisher's front, with its ends as constraints, and with them eliminated by hand."""
    A = 11.52 * (2 * np.eye(25) - np.eye(25, k=1) - np.eye(25, k=-1))
    u0, k = np.maximum(1 - np.linspace(0, 5, 25), 0) ** 2, np.linspace(3, 15, 200)[:, None]
    whole = pmpdae.PDAE(A, np.eye(25)[[0, -1]], lambda t, u: k * u * (1 - u), [1, 0], u0=u0)
    inner = pmpdae.PDAE(A[1:-1, 1:-1], f=lambda t, u: k * u * (1 - u) - A[1:-1, 0], u0=u0[1:-1])
    found, expected = (pmpdae.solve(each, scheme, [1.0]).u.values for each in (whole, inner))
    assert_allclose(found[..., 1:-1], expected, atol=1e-8)


SCHEMES = [
    pmpdae.Midpoint(1e-3),
    pmpdae.ExponentialRK2(1e-3),
    pmpdae.Radau(),
    pmpdae.DormandPrince(),
]


@pytest.mark.parametrize("scheme", SCHEMES, ids=str)
@pytest.mark.parametrize("n", [2, 30])
@pytest.mark.parametrize("name", ["hill", "negative power"])
def test_a_power_of_a_state_at_rest(name, n, scheme):
    def f(t, u, k):
        x = u[: n // 2]
        with np.errstate(divide="ignore"):
            response = x**0.7 / (0.4 + x**0.7) if name == "hill" else 1 / (1 + x**-2.0)
        return np.concatenate([k * (t > 0.5) - x, response - u[n // 2 :]])

    low, high = (
        solve_ivp(f, (0.5 + 1e-12, 2), np.zeros(n), args=(k,), rtol=1e-11, atol=1e-13).y[-1, -1]
        for k in (0.9999, 1.0001)
    )
    found = value_and_slope(f, np.zeros(n), scheme, 2, 1.0)
    assert_allclose(found, [(low + high) / 2, (high - low) / 2e-4], 1e-4)


@pytest.mark.parametrize("scheme", [*SCHEMES, pmpdae.ImplicitEuler(1e-4)], ids=str)
@pytest.mark.parametrize("n", [1, 30])
def test_a_tank_drains_to_empty_and_stays_so(n, scheme):
    def f(t, u, k):
        return -k * np.sqrt(u)

    assert_allclose(value_and_slope(f, np.ones(n), scheme, 1, 1.0), [0.25, -0.5], 1e-3)
    assert_allclose(value_and_slope(f, np.ones(n), scheme, 3, 1.0), [0, 0], atol=2e-3)


@pytest.mark.parametrize("scheme", SCHEMES, ids=str)
def test_a_root_whose_argument_keeps_falling_fails(scheme):
    with pytest.raises(pmpdae.SolverError, match="left the domain"):
        final(pmpdae.PDAE(f=lambda t, u: [-1, np.sqrt(u[0])], u0=[1, 0]), scheme, 2)


@pytest.mark.parametrize("Scheme", [pmpdae.SemiImplicitEuler, pmpdae.DormandPrince])
def test_a_stiff_state_at_rest_does_not_spoil_the_other_gradients(Scheme):
    found = value_and_slope(
        lambda t, u, k: [-1e6 * k * u[0], u[0] - k * u[1]], [0, 1], Scheme(1e-3), 1, 1.0
    )
    assert_allclose(found, np.exp(-1) * np.array([1, -1]), 2e-3)


@pytest.mark.parametrize("scheme", [pmpdae.Radau(), pmpdae.Radau(0.25)], ids=str)
def test_a_state_that_has_decayed_under_a_root_leaves_the_gradient_finite(scheme):
    def f(t, u, k):
        return [-105 * u[0], 4 * u[0] ** 0.58 / (0.3 + u[0] ** 0.58) - k * u[1]]

    assert_allclose(
        value_and_slope(f, [1e-60, 1], scheme, 1, 1.0), np.exp(-1) * np.array([1, -1]), 1e-5
    )


def test_an_unstable_step_gives_the_gradient_of_its_own_result():
    def f(t, u, k):
        return [-20 * u[0] - 10 * u[0] * u[1], -k * u[1]]

    low, found, high = (
        value_and_slope(f, [0, 1], pmpdae.DormandPrince(0.25), 4, k) for k in (59.999, 60.0, 60.001)
    )
    assert_allclose(found[1], (high[0] - low[0]) / 0.002, 1e-5)
