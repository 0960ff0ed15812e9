import numpy as np
import pytensor.tensor as pt
import pytest
from scipy.integrate import solve_ivp

import pmpdae
from pmpdae.models import fitzhugh_nagumo
from tests.helpers import check_gradient


@pytest.mark.parametrize("given", [{}, {"a": 0.5, "b": 0.1, "c": 2.0, "u0": (0.3, -0.3)}])
def test_states_and_multiplier_agree_with_scipy(given):
    a, b, c, u0 = ({"a": 0.2, "b": 0.2, "c": 3.0, "u0": (-1, 1)} | given).values()

    def rate_and_multiplier(t, u):
        V, R = u
        free = np.array([c * (V - V**3 / 3 + R), -(V - a + b * R) / c])
        multiplier = (free.sum(0) - np.cos(t)) / 2
        return free - multiplier, multiplier

    times = np.arange(1.0, 6.0)
    exact = solve_ivp(
        lambda t, u: rate_and_multiplier(t, u)[0], (0, 5), u0, t_eval=times, rtol=1e-10, atol=1e-12
    ).y
    found = pmpdae.solve(fitzhugh_nagumo(**given), pmpdae.Midpoint(2e-4), times)
    np.testing.assert_allclose(found.u, exact.T, atol=1e-6)
    np.testing.assert_allclose(
        found.multiplier[:, 0], rate_and_multiplier(times, exact)[1], atol=1e-6
    )


def test_gradients_reach_every_coefficient():
    a, b, c = pt.dscalars("a", "b", "c")
    u = pmpdae.integrate(fitzhugh_nagumo(a, b, c), pmpdae.Midpoint(0.1), [1.0, 2.0])
    check_gradient(u, {a: np.array(0.2), b: np.array(0.3), c: np.array(3.0)})
