"""A threshold is judged in its own units, met however shallow, and counted."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pmpdae

SCHEMES = [pmpdae.Radau(), pmpdae.DormandPrince()]


@pytest.mark.parametrize("kind", ["B", "algebraic", "A"])
def test_a_nanomolar_threshold_beside_a_trillion_cells(kind):
    """The drug falls as exp(−t), and the cells grow once it is below a tenth of its start."""

    def f(t, u):
        last = u[1] - u[2] if kind == "algebraic" else -u[2]
        return [0.2 * u[0] * (u[2] < 1e-10), -u[1], last]

    matrices = {
        "B": {"B": [0, 1, -1]},
        "algebraic": {"M": np.diag([1.0, 1, 0])},
        "A": {"M": np.diag([1.0, 2, 2]), "A": np.diag([0.0, 1, 1])},
    }
    problem = pmpdae.PDAE(f=f, u0=[1e12, 1e-9, 1e-9], **matrices[kind])
    for scheme in pmpdae.Radau(), pmpdae.Radau(0.1):
        cells = pmpdae.solve(problem, scheme, [5]).u[0, 0]
        assert cells == pytest.approx(1e12 * np.exp(0.2 * (5 - np.log(10))), rel=1e-4)


@pytest.mark.parametrize("scheme", [*SCHEMES, pmpdae.ImplicitEuler(0.1)], ids=str)
def test_states_that_a_constraint_holds_on_a_threshold_cross_nothing_in_any_unit(scheme):
    count = pmpdae.Event(when=lambda t, u: 1e9 * (u[0] + 3 * u[1] - 0.7), add=[0, 0, 1])
    problem = pmpdae.PDAE(
        B=[1, 3, 0], g=0.7, f=lambda t, u: [np.cos(t), -u[1], 0], u0=[0.4, 0.1, 0], events=[count]
    )
    assert pmpdae.solve(problem, scheme, [30]).u[0, 2] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("scheme", [*SCHEMES, pmpdae.DormandPrince(0.3)], ids=str)
def test_the_time_spent_beyond_a_threshold_that_is_barely_passed(scheme):
    def f(t, u):
        return [u[1], -u[0], 1.0 * (u[0] * u[1] < -0.4998)]

    spent = pmpdae.solve(pmpdae.PDAE(f=f, u0=[0, 1, 0]), scheme, [8 * np.pi]).u[0, 2]
    assert spent == pytest.approx(8 * np.arccos(0.9996), rel=0.05)


@pytest.mark.parametrize("scheme", [*SCHEMES, pmpdae.Midpoint(0.25), pmpdae.Radau(0.4)], ids=str)
def test_a_reading_sees_the_tank_after_it_is_refilled_at_that_moment(scheme):
    refill = pmpdae.Event(when=lambda t, u: u[0] - 0.25, to=[1.0], direction=-1)
    tank = pmpdae.PDAE(f=[-0.75], u0=[1], events=[refill])
    assert_allclose(pmpdae.solve(tank, scheme, [1, 1.5, 2, 3]).u[:, 0], [1, 0.625, 1, 1])


def test_the_gradient_after_a_crossing_on_a_reading():
    level = pt.dscalar()
    dose = pmpdae.Event(when=lambda t, u: u[0] - level, add=[0, 1])
    problem = pmpdae.PDAE(f=lambda t, u: [2, -u[1]], u0=[0, 0], events=[dose])
    u = pmpdae.integrate(problem, pmpdae.DormandPrince(), [1, 3])[:, 1]
    found = pytensor.function([level], [u, pytensor.grad(u[1], level)], "FAST_COMPILE")(2)
    assert_allclose([*found[0], found[1]], [1, np.exp(-2), np.exp(-2) / 2], rtol=1e-5)


@pytest.mark.parametrize(
    "scheme", [pmpdae.Radau(max_steps=500), pmpdae.DormandPrince(0.5, max_steps=500)], ids=str
)
def test_crossings_count_towards_max_steps(scheme):
    spike = pmpdae.Event(when=lambda t, u: u[0] - 1, to=[0.0], direction=1)
    with pytest.raises(pmpdae.SolverError, match="passed max_steps"):
        pmpdae.solve(pmpdae.PDAE(f=[1e3], u0=[0], events=[spike]), scheme, [1])


def test_the_knots_of_a_table_do_not():
    inflow = pmpdae.interpolate(np.linspace(0, 1, 2001), np.arange(2001) % 2)
    problem = pmpdae.PDAE(f=lambda t, u: inflow(t), u0=[0])
    assert pmpdae.solve(problem, pmpdae.Radau(max_steps=500), [1]).u.item() == pytest.approx(0.5)


def test_states_of_unlike_units_are_not_taken_for_stiff():
    problem = pmpdae.PDAE(f=lambda t, u: [-u[0], 1e15 * u[0] - 2 * u[1]], u0=[1e-6, 0])
    u = pmpdae.solve(problem, pmpdae.DormandPrince(max_steps=300), [1]).u[0]
    assert_allclose(u, [1e-6 / np.e, 1e9 * (np.exp(-1) - np.exp(-2))], rtol=1e-5)


@pytest.mark.parametrize(
    "given", [{"M": np.diag([2.0, 2, 1, 1])}, {"B": [[1, 1, 0, 0]], "g": [2e11]}], ids=["M", "B"]
)
def test_a_state_that_nothing_ties_to_the_large_ones_keeps_its_accuracy(given):
    def f(t, u):
        return [-0.01 * u[0], 0 * u[1], -u[2], np.where(u[2] > 1e-12, 1.0, 0.0)]

    problem = pmpdae.PDAE(f=f, u0=[1e11, 1e11, 1e-9, 0], **given)
    u = pmpdae.solve(problem, pmpdae.Radau(), [9]).u[0, 2:]
    assert_allclose(u, [1e-9 * np.exp(-9), np.log(1000)], rtol=1e-4)


def test_what_is_fed_by_the_rounding_of_a_tied_state_is_not_resolved():
    def f(t, u):
        return [np.sin(u[1]), -u[1], u[0] - u[2]]

    B = np.array([[1, 0.3, 0], [0.7, -1.1, 0]])
    problem = pmpdae.PDAE(B=B, f=f, g=lambda t: B[:, 1] * np.cos(t), u0=[0, 1, 0])
    assert len(pmpdae.adapt(problem, pmpdae.Radau(), [5]).grid) < 50
