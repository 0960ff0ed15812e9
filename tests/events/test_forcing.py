"""Tolerances see what f does in time, whatever its formula and whatever multiplies it."""

from itertools import pairwise

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import expit

import pmpdae

SCHEMES = [pmpdae.Radau(), pmpdae.DormandPrince()]
END = 500.0

# Each with the times at which quadrature must look.
FORCINGS = {
    "log-normal": (lambda t: np.exp(-(np.log((t + 1) / 301) ** 2) / 2e-7), [299, 301]),
    "Gumbel": (lambda t: np.exp((x := 30 * (211 - t)) - np.exp(np.minimum(x, 50))), [210, 213]),
    "a sine's high power": (lambda t: np.sin(t / 150) ** 400_000, [233, 238]),
    "alpha": (lambda t: 1e4 * (s := t % 170) * np.exp(-100 * s), [1, 170, 171, 340, 341]),
    "Hill window": (
        lambda t: 1 / (1 + (t / 100.5) ** 900) - 1 / (1 + (t / 100) ** 900),
        [96, 100, 105],
    ),
    "Erlang after a lag": (
        lambda t: np.where(t > 77, ((t - 77) * 9) ** 40 * np.exp(40 - 360 * (t - 77)), 0),
        [77, 77.1, 78],
    ),
}


def received(forcing, stops):
    """By a state that decays slowly."""
    edges = [0, *stops, END]

    def integrand(t):
        return forcing(np.float64(t)) * np.exp((t - END) / END)

    with np.errstate(all="ignore"):
        parts = [quad(integrand, a, b, epsabs=1e-13, limit=500)[0] for a, b in pairwise(edges)]
    return sum(parts)


def value_and_slope(problem, scheme, times, x):
    u = pmpdae.integrate(problem, scheme, times)[-1, -1]
    return pytensor.function([x], [u, pytensor.grad(u, x)], "FAST_COMPILE")


@pytest.mark.parametrize("name", FORCINGS)
def test_a_pulse_of_any_form_is_met_and_so_is_the_gradient_in_its_amplitude_at_zero(name):
    forcing, stops = FORCINGS[name]
    a, area = pt.dscalar(), received(forcing, stops)
    problem = pmpdae.PDAE(f=lambda t, u: a * forcing(t) - u / END, u0=[1])
    for scheme in SCHEMES:
        function = value_and_slope(problem, scheme, [END], a)
        assert_allclose(function(2), [np.exp(-1) + 2 * area, area], rtol=5e-5)
        assert_allclose(function(0), [np.exp(-1), area], rtol=5e-5)


@pytest.mark.parametrize("scheme", SCHEMES, ids=str)
def test_a_season_of_no_strength_within_a_rate(scheme):
    a = pt.dscalar()
    problem = pmpdae.PDAE(f=lambda t, u: -0.01 * np.exp(a * np.cos(5 * t)) * u, u0=[1])
    slope = value_and_slope(problem, scheme, [40], a)(0)[1]
    assert slope == pytest.approx(-0.01 * np.exp(-0.4) * np.sin(200) / 5, rel=1e-4)


@pytest.mark.parametrize("scheme", SCHEMES, ids=str)
def test_a_ripple_of_no_strength_on_a_stiff_state(scheme):
    a, k, w = pt.dscalar(), 250, 40

    def f(t, u):
        return 1 + 1e-12 * t + a * np.sin(w * t) - k * u

    slope = value_and_slope(pmpdae.PDAE(f=f, u0=[0]), scheme, [3.5], a)(0)[1]
    exact = (k * np.sin(3.5 * w) - w * np.cos(3.5 * w)) / (k**2 + w**2)
    assert slope == pytest.approx(exact, rel=2e-3)


def test_a_flash_on_a_small_part_of_a_field():
    x = np.linspace(0, 1, 400)

    def f(t, u):
        return np.exp(-(((x - 0.4) / 0.01) ** 2) - ((t - 61) / 0.002) ** 2)

    u = pmpdae.solve(pmpdae.PDAE(f=f, u0=np.zeros(400)), pmpdae.DormandPrince(), [100]).u[0]
    assert_allclose(u, 0.002 * np.sqrt(np.pi) * np.exp(-(((x - 0.4) / 0.01) ** 2)), atol=1e-7)


def test_a_bump_that_a_state_passes_is_met_though_a_kink_bounds_it():
    def f(t, u):
        return [1.0, np.maximum(1 - ((u[0] - 0.61) / 1e-4) ** 2, 0) / 1e-4]

    u = pmpdae.solve(pmpdae.PDAE(f=f, u0=[0, 1]), pmpdae.Radau(), [1]).u[0, 1]
    assert u == pytest.approx(1 + 4 / 3, rel=1e-4)


@pytest.mark.parametrize("scheme", [pmpdae.Midpoint(0.5), pmpdae.DormandPrince()], ids=str)
def test_a_switch_on_a_narrow_pulse_is_found_with_any_steps(scheme):
    def f(t, u):
        return 1e3 * (np.exp(1e8 * (np.cos(t - 2.3) - 1)) > 0.9) + 0 * u

    u = pmpdae.solve(pmpdae.PDAE(f=f, u0=[0]), scheme, [4]).u.item()
    assert u == pytest.approx(2e3 * np.arccos(1 + np.log(0.9) / 1e8), rel=1e-6)


def test_a_sigmoid_of_two_states_that_move_together_costs_few_steps():
    def f(t, u):
        return [1 - expit(1e6 * (u[0] - u[1])) + expit(1e6 * (u[1] - u[0] - 1)), 0.5]

    problem = pmpdae.PDAE(f=f, u0=[0, 0.1])
    u = pmpdae.solve(problem, pmpdae.Radau(max_steps=300), [50]).u[0]
    assert_allclose(u, 25.1, rtol=1e-6)


def weibull(shape, lag, size=1.0):
    def f(t, u):
        since = np.where(t > lag, t - lag, 1.0)
        return np.where(t > lag, -size * shape * since ** (shape - 1), 0.0) * u

    return pmpdae.PDAE(f=f, u0=[1])


@pytest.mark.parametrize("scheme", SCHEMES, ids=str)
@pytest.mark.parametrize(("shape", "lag"), [(0.3, 0.0), (0.8, 0.37), (0.65, 1.0)])
def test_an_integrable_pole_has_its_value_and_its_gradient(scheme, shape, lag):
    x = pt.tensor(shape=(2,))
    function = value_and_slope(weibull(x[0], x[1] if lag else 0.0), scheme, [1, 3], x)
    u, slope = function([shape, lag])
    area = (3 - lag) ** shape
    exact = np.exp(-area) * area * np.array([-np.log(3 - lag), bool(lag) * shape / (3 - lag)])
    assert u == pytest.approx(np.exp(-area), rel=1e-4)
    assert_allclose(slope, exact, rtol=2e-3)


@pytest.mark.parametrize("scheme", SCHEMES, ids=str)
@pytest.mark.parametrize(("shape", "lag"), [(0.01, 0.0), (0.2, 0.37), (-0.5, 0.37)])
def test_a_pole_that_rounding_cannot_approach_is_named(scheme, shape, lag):
    with pytest.raises(pmpdae.SolverError, match="pole in time here, in row 0"):
        pmpdae.solve(weibull(shape, lag), scheme, [3])


@pytest.mark.parametrize("scheme", [*SCHEMES, pmpdae.Midpoint(0.1)], ids=str)
def test_an_f_that_is_not_finite_at_the_start_names_its_rows(scheme):
    problem = pmpdae.PDAE(
        f=lambda t, u: [-u[0], u[1] / u[2], 0 * u[2], np.log(u[2])], u0=[1, 0, 0, 1]
    )
    with pytest.raises(pmpdae.SolverError, match="NaN or infinite at t0 and u0, in rows 1, 3"):
        pmpdae.solve(problem, scheme, [1])
