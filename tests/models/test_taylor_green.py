import numpy as np
import pytensor.tensor as pt
import pytest

import pmpdae
from pmpdae.models import taylor_green
from tests.helpers import check_gradient, paper_schemes

NU, DRIFT, END = 0.2, np.array([0.7, -0.3]), 0.5


def closed_form(problem, t, drift):
    X, Y = (problem.nodes - t * drift).T
    along_x, decay = np.arange(problem.n) < problem.n / 2, np.exp(-2 * NU * t)
    u = np.where(
        along_x, drift[0] + decay * np.sin(X) * np.cos(Y), drift[1] - decay * np.cos(X) * np.sin(Y)
    )
    centres = np.vstack([[0, 0], problem.multiplier_nodes])
    p = decay**2 * np.cos(2 * (centres - t * drift)).sum(1) / 4
    return u, p[1:] - p[0]


def errors(problem, scheme, u, p):
    found = pmpdae.solve(problem, scheme, [END]).isel(time=0)
    return np.abs(found.u.values - u).max(), np.abs(found.multiplier.values - p).max()


@pytest.mark.parametrize("drift", [np.zeros(2), DRIFT])
def test_velocity_and_pressure_converge_to_the_closed_form_at_second_order(drift):
    problems = [taylor_green(cells, NU, drift=drift) for cells in (16, 32)]
    coarse, fine = (
        errors(each, pmpdae.Midpoint(END / 32), *closed_form(each, END, drift)) for each in problems
    )
    np.testing.assert_allclose(np.log2(np.divide(coarse, fine)), 2, atol=0.1)
    assert max(fine) < 0.02


@paper_schemes
def test_each_scheme_has_its_order_in_time(Scheme):
    # Without a drift, the pressure would absorb all of the convection.
    problem = taylor_green(8, NU, drift=DRIFT)
    limit = pmpdae.solve(problem, pmpdae.Midpoint(END / 1024), [END]).isel(time=0)
    coarse, fine = (
        errors(problem, Scheme(END / steps), limit.u.values, limit.multiplier.values)
        for steps in (16, 32)
    )
    np.testing.assert_allclose(np.log2(np.divide(coarse, fine)), Scheme.order, atol=0.1)


def test_perturbed_flow_is_free_of_divergence_in_the_dropped_cell_too():
    problem = taylor_green(8, NU)
    found = pmpdae.solve(problem, pmpdae.ImplicitEuler(0.1), [END], sigma=3.0, random_seed=1)
    along_x, along_y = found.u.values.reshape(2, 8, 8)
    assert np.abs(found.u.values - closed_form(problem, END, np.zeros(2))[0]).max() > 0.1
    divergence = along_x - np.roll(along_x, 1, 0) + along_y - np.roll(along_y, 1, 1)
    np.testing.assert_allclose(divergence, 0, atol=1e-12)


def test_gradients_reach_viscosity_and_drift():
    nu, drift = pt.dscalar("nu"), pt.dvector("drift")
    u = pmpdae.integrate(taylor_green(8, nu, drift=drift), pmpdae.Midpoint(0.1), [0.2, END])
    check_gradient(u, {nu: np.array(NU), drift: DRIFT})


@pytest.mark.parametrize("name, value", [("cells", 2), ("cells", 8.5), ("drift", 1.0)])
def test_bad_arguments_are_named(name, value):
    with pytest.raises(ValueError, match=f"{name} must be"):
        taylor_green(**{name: value})
