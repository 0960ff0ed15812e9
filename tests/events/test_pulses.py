"""Tolerances meet a smooth pulse however narrow it is, in time or in the state."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from scipy.integrate import quad
from scipy.special import erf, expit

import pmpdae
from pmpdae._problem.pdae import parts_of

CENTRE, WIDTH = 0.3137, 1e-5
SCHEMES = [pmpdae.Radau(), pmpdae.DormandPrince()]
SHAPES = {  # each of area 1
    "Gaussian": lambda x: np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi),
    "Laplace": lambda x: np.exp(-np.abs(x)) / 2,
    "Lorentzian": lambda x: 2 / np.pi / (1 + x**2) ** 2,
    "a quotient": lambda x: 3 / np.pi * x**2 / (1 + x**6),
    "1 - tanh²": lambda x: (1 - np.tanh(x) ** 2) / 2,
    "two fronts": lambda x: (erf(x + 3) - erf(x - 3)) / 12,
    "their product": lambda x: expit(x) * expit(-x),
}


def kicked(shape, of_time, centre=CENTRE, size=1.0, **others):
    """The first state is a clock. The second decays, and gains `size` at the centre."""

    def f(t, u):
        return [1.0, size * shape(((t if of_time else u[0]) - centre) / WIDTH) / WIDTH - u[1]]

    return pmpdae.PDAE(f=f, u0=[0, 1], **others)


def decayed(centre=CENTRE, size=1.0):
    return np.exp(-1) + size * np.exp(centre - 1)


@pytest.mark.parametrize("of_time", [True, False], ids=["time", "state"])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_narrow_pulse_is_not_stepped_over(shape, of_time):
    problem = kicked(SHAPES[shape], of_time)
    for scheme in SCHEMES:
        assert pmpdae.solve(problem, scheme, [1.0]).u[0, 1] == pytest.approx(decayed(), rel=3e-5)


@pytest.mark.parametrize("of_time", [True, False], ids=["time", "state"])
def test_the_gradient_reaches_its_place_and_size(of_time):
    x, point = pt.dvector(), np.array([CENTRE, 2.0])
    problem = kicked(SHAPES["Gaussian"], of_time, x[0], x[1])
    u = pmpdae.integrate(problem, pmpdae.Radau(rtol=1e-10, atol=1e-12), [1.0])[0, 1]
    slope = pytensor.grad(u, x).eval({x: point}, mode="FAST_COMPILE")
    assert slope == pytest.approx(np.exp(CENTRE - 1) * np.array([2, 1]), rel=1e-3)


@pytest.mark.parametrize("scheme", SCHEMES, ids=str)
def test_a_step_that_is_cut_at_an_event_is_judged_anew(scheme):
    """Only the shortened step has a stage on the pulse."""
    stop = pmpdae.Event(when=lambda t, u: u[0] - CENTRE, add=[0, 0])
    sharpness = WIDTH**-2

    def shape(x):
        return np.exp(sharpness * (np.cos(WIDTH * x) - 1)) / np.sqrt(2 * np.pi)

    problem = kicked(shape, False, events=[stop])
    assert pmpdae.solve(problem, scheme, [1.0]).u[0, 1] == pytest.approx(decayed(), rel=3e-5)


def test_a_pulse_that_speeds_its_own_state():
    def speed(x):
        return 1 + 50 * np.exp(-(x**2))

    problem = pmpdae.PDAE(f=lambda t, u: speed((u - CENTRE) / 1e-3), u0=[0])
    gained = 1e-3 * quad(lambda x: 1 - 1 / speed(x), -8, 8)[0]
    assert pmpdae.solve(problem, pmpdae.Radau(), [1.0]).u.item() == pytest.approx(1 + gained, 1e-5)


def test_a_pulse_in_the_constraint_and_in_each_member():
    centres = np.array([0.2, 0.7])

    def g(t):
        return SHAPES["Gaussian"]((t - centres[:, None]) / WIDTH) / WIDTH

    problem = pmpdae.PDAE([[0, 0], [-1, 1]], B=[1, 0], g=g, u0=[0, 1])
    u = pmpdae.solve(problem, pmpdae.Radau(), [1.0]).u[:, 0, 1]
    assert u.values == pytest.approx(decayed(centres), rel=3e-5)


def test_a_grid_from_adapt_resolves_it():
    problem = kicked(SHAPES["Gaussian"], True)
    scheme = pmpdae.adapt(problem, pmpdae.Radau(), [1.0])
    assert pmpdae.solve(problem, scheme, [1.0]).u[0, 1] == pytest.approx(decayed(), rel=3e-5)


@pytest.mark.parametrize(
    "f",
    [
        lambda t, u: np.ones((2, 2)) @ np.tanh(u) - u,
        lambda t, u: u[::-1] ** 3 / (1 + u[::-1] ** 3) - u,
        lambda t, u: [u[1] / (1 + u[1]) - u[0] / (2 + u[0]), np.sin(t) - u[0] * u[1]],
        lambda t, u: u * np.exp(-1 / u[0]),
    ],
    ids=["network", "Hill", "saturation and a plain sine", "Arrhenius"],
)
def test_what_can_hide_nothing_costs_nothing(f):
    code = parts_of(pmpdae.PDAE(f=f, u0=[1, 2])).functions.code
    assert code.signals is None and code.signal_bounds is None


def test_a_balance_of_fluxes_over_a_capacity_is_no_pulse():
    def balance(u):
        return np.diff(np.concatenate([np.ones(1), u, np.zeros(1)]) ** 2, 2)

    def steps(**terms):
        problem = pmpdae.PDAE(**terms, u0=np.zeros(20))
        return len(pmpdae.adapt(problem, pmpdae.Radau(rtol=1e-3), [100]).grid)

    divided = steps(f=lambda t, u: balance(u) / (2 + np.sin(u) ** 2 / 100))
    assert divided < 1.2 * steps(f=lambda t, u: balance(u) / 2)
