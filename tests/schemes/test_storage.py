"""M s(u)' + A u + Bᵀλ = f, against closed forms, SciPy and differences."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from scipy.special import erf

import pmpdae
from pmpdae import ImplicitEuler, Radau
from tests.helpers import check_gradient, final, value

SCHEMES = [Radau(rtol=1e-3, atol=1e-3), Radau(0.05), ImplicitEuler(0.05)]


def rod(n, length=1.0):
    """The nodes, the stiffness, and the lumped and the consistent mass."""
    x, dx = np.linspace(0, length, n, retstep=True)
    D = np.diff(np.eye(n), axis=0)
    lumped = np.diag(abs(D).sum(axis=0) * dx / 2)
    return x, D.T @ D / dx, lumped, lumped - D.T @ D * dx / 6


def cubic(u, c=1.0):
    return u + c * u**3


def wet(u, c=1.0):
    """Flat above zero, as saturated soil is."""
    return 1 - c * np.minimum(u, 0) ** 2


X, A, LUMPED, CONSISTENT = rod(10)
ENDS = np.eye(10)[[0, -1]]


def heated(storage=cubic, c=1.0, **changes):
    given = {"A": A, "B": ENDS, "M": CONSISTENT, "u0": np.sin(np.pi * X) + X}
    given |= {"f": lambda t, u: -0.1 * u**2, "g": lambda t: [np.sin(3 * t), 1.0]}
    return pmpdae.PDAE(**given | changes, storage=lambda u: storage(u, c))


def heated_rates(t, u):
    saddle = np.block([[CONSISTENT * (1 + 3 * u**2), ENDS.T], [ENDS, np.zeros((2, 2))]])
    return np.linalg.solve(saddle, np.r_[-0.1 * u**2 - A @ u, 3 * np.cos(3 * t), 0])


@pytest.fixture(scope="module")
def exact():
    u0 = np.sin(np.pi * X) + X
    found = solve_ivp(
        lambda t, u: heated_rates(t, u)[:10], (0, 1), u0, "DOP853", rtol=1e-13, atol=1e-13
    )
    return found.y[:, -1]


def test_states_and_multipliers_are_those_of_scipy(exact):
    found = pmpdae.solve(heated(), Radau(), [1.0])
    assert_allclose(found.u[0], exact, atol=1e-6)
    assert_allclose(found.multiplier[0], heated_rates(1.0, found.u.values[0])[10:], rtol=1e-10)


@pytest.mark.parametrize(("scheme", "dt", "order"), [(ImplicitEuler, 0.01, 1), (Radau, 0.01, 5)])
def test_order(exact, scheme, dt, order):
    problem = heated()
    coarse, fine = (abs(final(problem, scheme(each)) - exact).max() for each in (dt, dt / 2))
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.4)


@pytest.mark.parametrize("scheme", SCHEMES, ids=repr)
@pytest.mark.parametrize(("storage", "M"), [(cubic, CONSISTENT), (wet, LUMPED)])
def test_a_closed_system_keeps_what_it_stores(scheme, storage, M):
    u0 = np.cos(np.pi * X) - 0.5
    problem = pmpdae.PDAE(A, M=M, u0=u0, storage=storage)
    u = pmpdae.solve(problem, scheme, [0.013, 0.2, 3.0]).u.values
    total = M.sum(axis=0)
    assert_allclose(storage(u) @ total, storage(u0) @ total, rtol=1e-13)
    level = brentq(lambda x: storage(x) - storage(u0) @ total, -2, 0)
    assert_allclose(u[-1], level, atol=0.01)
    assert_allclose(value(pmpdae.steady_state(problem)), level, rtol=1e-7)


@pytest.mark.parametrize("scheme", [Radau(rtol=1e-5), Radau(0.02), ImplicitEuler(0.005)], ids=repr)
def test_stefans_problem_has_neumanns_solution(scheme):
    x, A, M, _ = rod(101)
    melting, latent, width = 273.15, 2.0, 0.002
    problem = pmpdae.PDAE(
        sp.csr_array(A),
        1.0 * (x == 0),
        g=melting + 1,
        M=sp.csr_array(M),
        u0=melting + (x == 0),
        storage=lambda u: u + latent * np.clip((u - melting) / width, 0, 1),
    )
    k = brentq(lambda k: k * np.exp(k * k) * erf(k) * np.sqrt(np.pi) - 1 / latent, 0.01, 3)
    found = pmpdae.solve(problem, scheme, [0.5])
    neumann = np.maximum(1 - erf(x / np.sqrt(2)) / erf(k), 0)
    assert_allclose(found.u[0] - melting, neumann, atol=abs(np.diff(neumann)).max())  # one cell
    assert_allclose(-found.multiplier, 1 / (erf(k) * np.sqrt(np.pi / 2)), rtol=0.02)


def test_the_porous_medium_equation_has_barenblatts_solution():
    """u' = (u²)'' in v = u², whose storage has an infinite slope ahead of the front."""
    x, A, M, _ = rod(24, 4.0)

    def barenblatt(t):
        return np.maximum(0.3 - x**2 / (12 * t ** (2 / 3)), 0) / t ** (1 / 3)

    problem = pmpdae.PDAE(A, M=M, u0=barenblatt(1) ** 2, t0=1, storage=np.sqrt)
    v = final(problem, ImplicitEuler(0.05), 4.0)
    assert_allclose(v, barenblatt(4) ** 2, atol=3e-4)


def water(h):
    return 0.102 + 0.266 * (1 + np.maximum(-0.0335 * h, 0) ** 2) ** -0.5


def darcy(t, h):
    """Celia's soil from New Mexico, in cm and hours, on nodes 3 cm apart."""
    S = (water(h) - 0.102) / 0.266
    K = 33.2 * np.sqrt(S) * (1 - np.sqrt(1 - S**2)) ** 2
    flux = (K[1:] + K[:-1]) / 2 * (1 - np.diff(h) / 3)
    return np.concatenate([-flux[:1], -np.diff(flux), flux[-1:]])


def column(top, start):
    z, _, M, _ = rod(12, 33.0)
    u0 = np.where(z == 0, top, start)
    return pmpdae.PDAE(None, 1.0 * (z == 0), darcy, top, M=M, u0=u0, storage=water), u0, M.sum(0)


def test_celias_infiltration_stores_what_the_multiplier_lets_in():
    problem, u0, volumes = column(-75.0, -1000.0)
    found = pmpdae.solve(problem, ImplicitEuler(1.0), np.arange(1.0, 7))
    assert_allclose(
        (water(found.u.values) - water(u0)) @ volumes,
        -found.multiplier.cumsum("time")[:, 0],
        rtol=1e-10,
    )

    def rate(t, h):
        capacity = (water(h + 1e-3) - water(h - 1e-3)) / 2e-3
        return np.r_[0, (darcy(t, h) / (volumes * capacity))[1:]]

    expected = solve_ivp(rate, (0, 6), u0, "LSODA", rtol=1e-9).y[:, -1]
    assert_allclose(final(problem, Radau(rtol=1e-5, atol=1e-3), 6.0), expected, rtol=1e-4)


@pytest.mark.parametrize("scheme", [Radau(rtol=1e-3, atol=1e-3), ImplicitEuler(0.05)], ids=repr)
def test_a_ponded_column_fills_up_and_its_heads_jump_to_hydrostatic(scheme):
    problem, *_ = column(5.0, -200.0)
    assert_allclose(final(problem, scheme), 5 + 3 * np.arange(12), rtol=1e-9)


def test_a_saturated_start_is_solved_for():
    problem = heated(wet, f=None, g=[1.0, 2.0], M=LUMPED, u0=np.r_[1, np.full(8, 7.0), 2])
    found = pmpdae.solve(problem, Radau(), [0.0, 1.0])
    assert_allclose(found.u, [1 + X, 1 + X])
    assert_allclose(found.multiplier, [[1, -1], [1, -1]])


def test_a_jump_of_g_changes_the_storage_by_its_impulse_alone():
    problem = heated(f=None, A=None, g=lambda t: [1.0 * (t > 0.5), 1.0])
    u = pmpdae.solve(problem, Radau(), [0.0, 1.0]).u.values
    assert_allclose((CONSISTENT @ (cubic(u[1]) - cubic(u[0])))[1:-1], 0, atol=1e-13)
    assert u[1, 0] == pytest.approx(1)


def test_a_storage_may_couple_states_and_stand_beside_algebraic_equations():
    """A gas in a heated vessel, by its pressure and temperature; its leak is the third state."""

    def stored(u):
        p, T, _ = u
        return [p / T, 2.5 * p, 0 * p]  # mass and energy

    def f(t, u):
        p, T, leak = u
        return [-leak, 1 - 3.5 * T * leak, leak - 0.3 * p]

    def rate(t, y):
        p = y[1] / 2.5
        return f(t, [p, p / y[0], 0.3 * p])[:2]

    problem = pmpdae.PDAE(f=f, M=np.diag([1, 1, 0]), u0=[2, 1, 0.6], storage=stored)
    expected = solve_ivp(rate, (0, 1), [2, 5], rtol=1e-11, atol=1e-12).y[:, -1]
    u = final(problem, Radau())
    assert_allclose(stored(u)[:2], expected, rtol=1e-6)
    assert u[2] == pytest.approx(0.3 * u[0], rel=1e-12)


def test_a_table_as_storage_and_an_event_at_a_threshold():
    """Heated at the rate 1, it melts from t = 1 to 4, reaches 2 at t = 4.9, and is reset."""
    enthalpy = pmpdae.interpolate([-1, 1, 1.1, 5], [-1, 1, 4, 7.9])
    reset = pmpdae.Event(when=lambda t, u: u[0] - 2, to=lambda t, u: [0.0])
    problem = pmpdae.PDAE(f=1.0, u0=[0.0], storage=lambda u: enthalpy(u[0]), events=[reset])
    for scheme in Radau(), ImplicitEuler(0.3):
        assert_allclose(pmpdae.solve(problem, scheme, [2.5, 5.4]).u[:, 0], [1.05, 0.5], rtol=1e-6)


@pytest.mark.parametrize("scheme", [Radau(rtol=1e-9), Radau(0.1), ImplicitEuler(0.1)], ids=repr)
@pytest.mark.parametrize(
    ("storage", "M"),
    [(cubic, LUMPED), (cubic, CONSISTENT), (wet, LUMPED), (wet, CONSISTENT)],
    ids=["cubic-lumped", "cubic-consistent", "wet-lumped", "wet-consistent"],
)
def test_gradients_of_states_and_multipliers(scheme, storage, M):
    c, mass, k, level, dose, time = inputs = pt.dscalars("c", "mass", "k", "level", "dose", "time")
    problem = heated(
        lambda u, c: storage(u, c) + c,
        c,
        A=k * pmpdae.Operator(A),
        M=mass * pmpdae.Operator(M),
        g=lambda t: [level + 0.1 * np.sin(3 * t) + 0.1 * (t > 0.25), -1 + 0.2 * t],
        u0=1 - 2 * X,
        project_u0=True,
        events=[pmpdae.Event([0.13], add=dose * X)],
    )
    u, multiplier = pmpdae.integrate(problem, scheme, pt.stack([0.0, time]), multiplier=True)
    point = dict(zip(inputs, [0.8, 1.1, 0.9, 1.05, 0.02, 0.33], strict=True))
    check_gradient(pt.concatenate([u, multiplier], -1), point, rtol=1e-5)


@pytest.mark.parametrize("scheme", [Radau(0.25, p=1), ImplicitEuler(0.25)], ids=repr)
def test_noise_in_shapes_and_its_gradient(scheme):
    xi, c = pt.tensor("xi", shape=(4, 2)), pt.dscalar("c")
    u = pmpdae.integrate(
        heated(c=c, noise=np.sin(np.outer(X, [3, 6]))), scheme, [1.0], sigma=1.0, xi=xi
    )
    check_gradient(u, {xi: np.sin(np.arange(8.0)).reshape(4, 2), c: 1.0})


def test_noise_moves_the_state_that_a_step_starts_from():
    problem = pmpdae.PDAE(f=1.0, u0=[1.0], storage=cubic)
    u = final(problem, ImplicitEuler(1.0), sigma=1.0, xi=[[0.5]])
    assert_allclose(cubic(u), cubic(1.5) + 1)


def test_calibration_matches_the_spread_to_the_error():
    found = pmpdae.calibrate(heated(noise=3), ImplicitEuler(0.1), 1.0, draws=50, random_seed=0)
    ratio = np.linalg.norm(found.spread) / np.linalg.norm(found.indicator)
    assert 1 / 3 < ratio < 3


def test_a_batch_of_storages():
    c = np.array([0.5, 2.0])
    together = final(heated(c=c[:, None]), Radau())
    assert_allclose(together, [final(heated(c=each), Radau()) for each in c], atol=1e-12)


def test_the_gradient_of_a_closed_steady_state():
    c, u0 = pt.dscalar("c"), pt.tensor("u0", shape=(10,))
    problem = pmpdae.PDAE(A, M=CONSISTENT, u0=u0, storage=lambda u: cubic(u, c))
    check_gradient(pmpdae.steady_state(problem), {c: 1.0, u0: X + 0.5}, rtol=1e-5)


@pytest.mark.parametrize("scheme", [pmpdae.Midpoint(0.1), pmpdae.DormandPrince()], ids=repr)
def test_other_schemes_refuse(scheme):
    with pytest.raises(ValueError, match=r"storage.*Use Radau or ImplicitEuler"):
        final(heated(), scheme)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"storage": 2.0}, "belongs in M"),
        ({"storage": lambda u: u[:3]}, r"storage\(u\) must have one entry for each state"),
        ({"storage": lambda t, u: u}, r"storage\(u\) is called"),
        ({"storage": wet}, "do not determine them"),
        ({"storage": cubic, "A": np.eye(10), "M": A}, "row of M that is zero"),
        ({"storage": lambda u: u + u.mean(), "A": None, "u0": np.ones(100)}, "ties many states"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pmpdae.PDAE(**{"A": A, "u0": np.ones(10)} | changes)


@pytest.mark.parametrize("scheme", [Radau(), ImplicitEuler(0.3)], ids=repr)
def test_a_storage_that_jumps_fails_and_loses_no_latent_heat(scheme):
    problem = pmpdae.PDAE(f=1.0, u0=[-1.0], storage=lambda u: u + 5.0 * (u > 0))
    with pytest.raises(pmpdae.SolverError, match="a storage may jump"):
        final(problem, scheme, 3.0)


def test_a_sparse_plate_with_storage_has_the_solution_of_its_rod():
    x, A, M, _ = rod(16)
    line = pmpdae.PDAE(A, M=M, u0=np.cos(np.pi * x) - 0.5, storage=lambda u: wet(u) + 0.1 * u)
    c = pt.dscalar("c")
    plate = pmpdae.PDAE(
        sp.csr_array(np.kron(A, M) + np.kron(M, A)),
        M=sp.csr_array(np.kron(M, M)),
        u0=np.repeat(np.cos(np.pi * x) - 0.5, 16),
        storage=lambda u: wet(u, c) + 0.1 * u,
    )
    u = pmpdae.integrate(plate, Radau(rtol=1e-7), [0.05])
    assert_allclose(value(u, {c: 1.0})[0, ::16], final(line, Radau(), 0.05), atol=1e-5)
    check_gradient(pmpdae.integrate(plate, Radau(0.01), [0.05]), {c: 1.0}, rtol=1e-5)


def test_a_fit_is_checked_and_continued():
    data = pmpdae.solve(heated(), Radau(), [0.5, 1.0]).u.values[:, 4]
    with pm.Model() as model:
        problem = heated(c=pm.LogNormal("c", 0, 0.01))
        u = pmpdae.Trajectory("u", problem, ImplicitEuler(0.25), [0.5, 1.0], sigma=0.0)
        pm.Normal("y", u[:, 4], 0.002, observed=data)
        idata = pm.sample_prior_predictive(40, random_seed=0, backend="FAST_COMPILE")
    idata["posterior"] = idata.prior.to_dataset().drop_vars("y", errors="ignore")
    assert not pmpdae.check_step(idata, model).ok
    later = pmpdae.predict(idata.sel(draw=[0]), "u", [2.0], model, progressbar=False)
    point = {"c": idata.posterior["c"].values[0, 0]}
    expected = final(problem, ImplicitEuler(0.25), 2.0, point=point)
    assert_allclose(later.u.values.ravel(), expected, atol=1e-12)


def test_the_gradient_through_an_event_at_a_threshold():
    c, level = pt.dscalars("c", "level")
    drain = pmpdae.Event(when=lambda t, u: u[6] - level, add=-0.1 * X, direction=1)
    problem = heated(wet, c, B=ENDS[:1], f=None, g=1.0, M=LUMPED, u0=1 - 2 * X, events=[drain])
    u = pmpdae.integrate(problem, ImplicitEuler(0.02), [0.1])
    assert abs(value(u, {c: 1.0, level: -0.15}) - value(u, {c: 1.0, level: 9.0})).max() > 0.01
    check_gradient(u, {c: 1.0, level: -0.15}, rtol=1e-4)


def test_an_isolated_steady_state_does_not_depend_on_the_storage():
    given = {"A": A, "B": ENDS, "f": lambda t, u: -(u**3), "g": [1, -1], "u0": 1 - 2 * X}
    found = pmpdae.steady_state(pmpdae.PDAE(**given, storage=wet))
    assert_allclose(value(found), value(pmpdae.steady_state(pmpdae.PDAE(**given))), atol=1e-12)
