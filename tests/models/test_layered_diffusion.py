import numpy as np
import pytensor.tensor as pt
import pytest

import pmpdae
from pmpdae.models import layered_diffusion
from tests.helpers import check_gradient


def uneven(n):
    s = np.linspace(0, 1, n)
    return s * (1 + s) / 2


@pytest.mark.parametrize("interface", [uneven(11)[5], 0.41], ids=["at a node", "between nodes"])
def test_the_steady_state_is_that_of_resistances_in_series(interface):
    x, kappa = uneven(11), np.array([0.5, 4.0])
    problem = layered_diffusion(x, kappa, interface, boundary=[0.0, 1.0], u0=x)
    resistance = np.cumsum(np.diff([0, interface, 1]) / kappa)
    exact = np.interp(x, [0, interface, 1], [0, *resistance / resistance[-1]])
    u = pmpdae.solve(problem, pmpdae.ImplicitEuler(1.0), [50.0]).u.values[0]
    np.testing.assert_allclose(u, exact, atol=1e-12)


def test_a_temperature_wave_converges_at_second_order_on_an_uneven_mesh():
    def wave(t, x):
        return np.exp(-2 * x) * np.cos(2 * 2**2 * 0.3 * t - 2 * x)

    def error(x):
        problem = layered_diffusion(
            x, 0.3, boundary=lambda t: wave(t, x[[0, -1]]), u0=wave(1.0, x), t0=1.0
        )
        u = pmpdae.solve(problem, pmpdae.Midpoint(5e-4), [2.0]).u.values[0]
        return np.abs(u - wave(2.0, x)).max()

    assert np.log2(error(uneven(21)) / error(uneven(41))) == pytest.approx(2, abs=0.1)


def test_gradients_reach_each_layer():
    x, kappa = uneven(12), pt.dvector("kappa")
    problem = layered_diffusion(x, kappa, [0.3, 0.7], boundary=lambda t: [t, 1], u0=x)
    u = pmpdae.integrate(problem, pmpdae.Midpoint(0.02), [0.1])
    check_gradient(u, {kappa: np.array([0.5, 2.0, 1.0])})


@pytest.mark.parametrize(
    "nodes, diffusivities, interfaces, message",
    [
        ([0, 2, 1], 1.0, (), "nodes must be"),
        ([0, 1, 2], [1.0, 2.0], [2.5], "interfaces must increase"),
        ([0, 1, 2], [1.0, 2.0, 3.0], [0.5], "2 layers need as many"),
    ],
)
def test_bad_arguments_are_named(nodes, diffusivities, interfaces, message):
    with pytest.raises(ValueError, match=message):
        layered_diffusion(nodes, diffusivities, interfaces, boundary=0.0, u0=np.zeros(3))


def test_a_diffusivity_must_be_positive():
    with pytest.raises(ValueError, match="diffusivities must be positive, but holds 0"):
        pmpdae.models.layered_diffusion([0, 1, 2], [1, 0], [1], boundary=0, u0=np.zeros(3))
