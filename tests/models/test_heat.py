import numpy as np
import pytest
from scipy.integrate import solve_ivp

import pmpdae
from pmpdae.models import heat


def test_states_and_multiplier_agree_with_scipy():
    n, kappa, times = 30, 0.7, [0.02, 0.1]
    x = np.linspace(0, 1, n + 2)[1:-1]
    mode = np.sin(np.pi * x)

    def rate_and_multiplier(u):
        free = kappa * (n + 1) ** 2 * np.diff(u, 2, prepend=0, append=0) + u**2
        multiplier = (mode @ free - (n + 1)) / (mode @ mode)
        return free - multiplier * mode, (n + 1) * multiplier

    start = np.sin(2 * np.pi * x) ** 3
    exact = solve_ivp(
        lambda t, u: rate_and_multiplier(u)[0],
        (0, 0.1),
        start,
        "LSODA",
        times,
        rtol=1e-10,
        atol=1e-12,
    ).y.T
    found = pmpdae.solve(heat(n, kappa), pmpdae.Midpoint(2e-5), times)
    np.testing.assert_allclose(found.u, exact, atol=1e-6)
    multipliers = [rate_and_multiplier(u)[1] for u in exact]
    np.testing.assert_allclose(found.multiplier[:, 0], multipliers, rtol=1e-6)


def test_a_vector_of_diffusivities_gives_a_batch():
    scheme, kappas = pmpdae.ImplicitEuler(0.01), np.array([0.5, 2.0])
    each = [pmpdae.solve(heat(20, kappa), scheme, [0.1]).u for kappa in kappas]
    np.testing.assert_allclose(pmpdae.solve(heat(20, kappas), scheme, [0.1]).u, each, atol=1e-12)


@pytest.mark.parametrize("n", [1, 10.0])
def test_a_bad_size_is_refused(n):
    with pytest.raises(ValueError, match="n must be a whole number"):
        heat(n)
