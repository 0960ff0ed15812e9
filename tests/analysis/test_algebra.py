import numpy as np
import pytensor.tensor as pt
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import pmpdae
from benchmarks import testset
from pmpdae._ops.states import project
from pmpdae._problem.times import read_times
from tests.helpers import check_gradient, final, value

TIMES = np.array([0, 0.23, 0.5, 0.91])
both = pytest.mark.parametrize("Scheme", [pmpdae.Radau, pmpdae.ImplicitEuler])
RNG = np.random.default_rng(0)
LEFT, RIGHT = np.eye(2) + RNG.random((2, 2, 2))


def index_1(k=1.0, u0=(1, 1), **options):
    """x' = −k y with y = x², so x = 1 / (1 + k t)."""
    return pmpdae.PDAE(
        f=lambda t, u: [-k * u[1], u[1] - u[0] ** 2], M=np.diag([1, 0]), u0=u0, **options
    )


def mixed(k=1.0, u0=(1, 1), **options):
    """The same in the states RIGHT⁻¹ (x, y), with its equations combined: M has no zero."""

    def f(t, w):
        x, y = RIGHT @ w
        return LEFT @ pt.stack([-k * y, y - x**2])

    w0 = np.linalg.inv(RIGHT) @ pt.as_tensor(u0)
    return pmpdae.PDAE(f=f, M=LEFT @ np.diag([1, 0]) @ RIGHT, u0=w0, **options)


def index_2(k=1.0, u0=(1, 1, 1.5), **options):
    """x' = z − k x and y' = −y, with x² = 1 + t."""
    return pmpdae.PDAE(
        f=lambda t, u: [u[2] - k * u[0], -u[1] * u[2] ** 2, u[0] ** 2 - 1 - t],
        M=np.diag([1, 1, 0]),
        u0=u0,
        **options,
    )


def with_B(k=1.0, u0=(1, 1, -1), **options):
    return pmpdae.PDAE(
        B=[1, 0, 1],
        g=pt.sin,
        f=lambda t, u: [-k * u[1], u[1] - u[0] ** 2, 0],
        M=sp.diags_array([1.0, 0, 2]),
        u0=u0,
        **options,
    )


@pytest.mark.parametrize("name", testset.ALGEBRAIC)
def test_the_test_set(name):
    assert testset.correct_digits(testset.ALGEBRAIC[name]) > (5 if "transistor" in name else 6)


@pytest.mark.parametrize(
    "scheme", [pmpdae.Radau(), pmpdae.Radau(0.1), pmpdae.ImplicitEuler(1e-5)], ids=str
)
def test_closed_forms(scheme):
    x = 1 / (1 + TIMES)
    assert_allclose(pmpdae.solve(index_1(), scheme, TIMES).u, np.c_[x, x**2], 2e-5)
    assert_allclose(pmpdae.solve(mixed(), scheme, TIMES).u.values @ RIGHT.T, np.c_[x, x**2], 2e-5)
    x, y = x**-0.5, np.exp(-2 * TIMES - TIMES**2 / 2) * x**0.25
    assert_allclose(pmpdae.solve(index_2(), scheme, TIMES).u, np.c_[x, y, x + 0.5 / x], 2e-4)


@both
@pytest.mark.parametrize(
    ("build", "residual"),
    [
        (index_1, lambda u: u[..., 1] - u[..., 0] ** 2),
        (mixed, lambda u: u @ RIGHT[1] - (u @ RIGHT[0]) ** 2),
        (index_2, lambda u: u[..., 0] ** 2 - 1 - TIMES),
        (with_B, lambda u: abs(u[..., 1] - u[..., 0] ** 2) + abs(u @ [1, 0, 1] - np.sin(TIMES))),
    ],
)
def test_the_equations_hold_on_every_noisy_path(Scheme, build, residual):
    u = pmpdae.solve(build(), Scheme(0.1, p=1), TIMES, sigma=1, draws=20, random_seed=0).u.values
    assert u.std(axis=0).max() > 0.01
    assert_allclose(residual(u), 0, atol=1e-11)


@both
@pytest.mark.parametrize(("build", "n"), [(index_1, 2), (mixed, 2), (index_2, 3), (with_B, 3)])
def test_gradients_with_a_projected_start_an_event_and_noise(Scheme, build, n):
    (k, when, lag), u0, add = pt.dscalars(3), pt.tensor(shape=(n,)), pt.tensor(shape=(n,))
    xi = pt.tensor(shape=(5, n))
    problem = build(k, u0, project_u0=True, events=[pmpdae.Event(when, add)])
    u = pmpdae.integrate(problem, Scheme(0.2, p=1), TIMES[1:] + lag, sigma=0.1, xi=xi)
    rng = np.random.default_rng(1)
    point = {k: 0.9, when: 0.33, lag: 0.02, u0: 1 + rng.random(n) / 9, add: rng.random(n) / 9}
    check_gradient(u, point | {xi: rng.normal(size=(5, n))}, rtol=1e-5)


def test_a_projected_start_leaves_the_differential_states_alone_where_it_can():
    assert_allclose(final(index_1(u0=[2, 0], project_u0=True), pmpdae.Radau(), 0), [2, 4])
    assert_allclose(final(index_2(u0=[1, 7, 0], project_u0=True), pmpdae.Radau(), 0), [1, 7, 1.5])


@pytest.mark.parametrize(("build", "n"), [(index_1, 2), (index_2, 3), (with_B, 3)])
def test_given_states_are_made_consistent_differentiably(build, n):
    k, u = pt.dscalar("k"), pt.tensor("u", shape=(4, n))
    exact = pmpdae.solve(build(), pmpdae.Radau(), TIMES).u.values
    moved, residual = project(build(k, project_u0=True), read_times(TIMES), u)
    assert_allclose(value(moved, {k: 1.0, u: exact}), exact, 1e-10)
    assert value(residual, {k: 1.0, u: exact + 0.05}) < 1e-12
    check_gradient(moved, {k: 1.0, u: exact + 0.05})


def test_a_batch_and_calibration():
    k = np.array([1.0, 3])
    assert_allclose(final(index_1(k), pmpdae.Radau())[:, 0], 1 / (1 + k), 1e-5)
    fit = pmpdae.calibrate(index_1(k), pmpdae.ImplicitEuler(0.1), 1, draws=200, random_seed=0)
    assert 0.3 < np.median(fit.spread / abs(fit.indicator)) < 3


@pytest.mark.parametrize("n", [50, 2000])
def test_a_sparse_field_with_an_elliptic_equation(n):
    """u' = −v with L v = u, on the first mode."""
    L = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)) * (n + 1) ** 2
    mode, one = np.sin(np.pi * np.arange(1, n + 1) / (n + 1)), sp.eye_array(n)
    rate = 1 / (2 * (n + 1) * np.sin(np.pi / 2 / (n + 1))) ** 2
    A, M = sp.block_array([[None, one], [-one, L]]), sp.block_diag([one, 0 * one])
    problem = pmpdae.PDAE(A, M=M, u0=np.append(mode, 0 * mode), project_u0=True)
    assert_allclose(
        final(problem, pmpdae.Radau(), 5), np.exp(-5 * rate) * np.append(mode, rate * mode), 1e-5
    )


def index_3():
    def f(t, u):
        x, y, vx, vy, tension = u
        return [vx, vy, -tension * x, -tension * y - 9.81, x**2 + y**2 - 1]

    return pmpdae.PDAE(f=f, M=np.diag([1, 1, 1, 1, 0]), u0=[1, 0, 0, 0, 0])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: index_1(u0=[1, 1.5]), r"algebraic equation in row 1.*0\.5.*project_u0"),
        (lambda: index_2(u0=[1, 1, 0]), r"time derivative of the algebraic equation in row 2"),
        (index_3, r"index 3.*mechanism"),
        (lambda: pmpdae.PDAE(f=lambda t, u: [-u[0], 0], M=np.diag([1, 0]), u0=[1, 1]), "pencil"),
        (lambda: final(index_1(), pmpdae.Midpoint(0.1)), "Midpoint cannot.*Radau or ImplicitEuler"),
        (lambda: final(index_1(), pmpdae.DormandPrince()), "Use Radau"),
        (lambda: final(index_1(u0=[[1, 1], [1, 2]]), pmpdae.Radau()), "algebraic equation"),
    ],
)
def test_what_cannot_be_solved_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
