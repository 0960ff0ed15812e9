import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pmpdae
from tests.helpers import ADAPTIVE, SCHEMES, check_gradient, every_scheme, final, value

FINE = [x({1: 2e-5, 2: 3e-3, 5: 0.07}[x.order]) for x in SCHEMES + ADAPTIVE] + [
    x() for x in ADAPTIVE
]
fine_schemes = pytest.mark.parametrize("scheme", FINE, ids=str)


def check_closed_form(u, exact, point, scheme):
    """The value, and its gradient in each variable of `point`."""
    both = [
        pt.stack([x, *pt.grad(x, list(point), disconnected_inputs="ignore")]) for x in (u, exact)
    ]
    assert_allclose(
        *(value(x, point) for x in both), {1: 2e-3, 2: 1e-4, 5: 2e-5}[scheme.order], 1e-7
    )


@fine_schemes
def test_a_pulse_far_narrower_than_the_step(scheme):
    scheme = type(scheme)(1e-3) if scheme.order == 1 else scheme
    start, width, k = pt.dscalars("start", "width", "k")
    problem = pmpdae.PDAE(f=lambda t, u: 1e4 * ((t > start) & (t < start + width)) - k * u, u0=[0])
    exact = 1e4 / k * pt.expm1(k * width) * pt.exp(-k * (1 - start))
    point = {start: 0.41234, width: 1e-4, k: 1.3}
    check_closed_form(pmpdae.integrate(problem, scheme, [1])[0, 0], exact, point, scheme)


@fine_schemes
def test_a_threshold_on_the_state(scheme):
    k, level = pt.dscalars("k", "level")
    problem = pmpdae.PDAE(f=lambda t, u: np.where(u > level, -k * u, -0.2), u0=[1])
    exact = level - 0.2 * (2 + pt.log(level) / k)
    check_closed_form(
        pmpdae.integrate(problem, scheme, [2])[0, 0], exact, {k: 1.3, level: 0.5}, scheme
    )


@fine_schemes
def test_a_jump_of_g_at_an_unknown_time(scheme):
    s = pt.dscalar("s")
    problem = pmpdae.PDAE([[1, -1], [-1, 1]], [1, 0], g=lambda t: 1.0 * (t >= s), u0=[0, 0])
    u = pmpdae.integrate(problem, scheme, [1])[0, 1]
    check_closed_form(u, 1 - pt.exp(s - 1), {s: 0.41234}, scheme)


@pytest.mark.parametrize(
    "scheme", [pmpdae.Midpoint(0.9), pmpdae.Radau(), pmpdae.DormandPrince(5)], ids=str
)
@pytest.mark.parametrize(
    ("f", "exact"),
    [
        (lambda t, p: np.floor(t / p), lambda p: 6 * p + 4 * (3 - 4 * p)),
        (lambda t, p: t % p, lambda p: 2 * p**2 + (3 - 4 * p) ** 2 / 2),
        (lambda t, p: np.sign(t - p), lambda p: 3 - 2 * p),
        (lambda t, p: np.abs(t - p), lambda p: (p**2 + (3 - p) ** 2) / 2),
        (
            lambda t, p: np.maximum(0, 1e-3 - np.abs(t - p)) * t * 0 + np.minimum(t, p),
            lambda p: 3 * p - p**2 / 2,
        ),
        (lambda t, p: np.sin(2 * np.pi * t / p) > 0, lambda p: 3 - 2 * p),
        (
            lambda t, p: pmpdae.interpolate([-1, 0, 0.01, 9], [0, 0, 1, 1])(t - p),
            lambda p: 2.995 - p,
        ),
    ],
    ids=["floor", "mod", "sign", "abs", "minimum", "square wave", "lagged table"],
)
def test_each_kind_of_switch_is_found(f, exact, scheme):
    p = pt.dscalar("p")
    u = pmpdae.integrate(pmpdae.PDAE(f=lambda t, u: f(t, p), u0=[0]), scheme, [3])[0, 0]
    check_closed_form(u, exact(p), {p: 0.7}, pmpdae.Radau)


@every_scheme
def test_a_scheme_keeps_its_order(Scheme):
    problem = pmpdae.PDAE(
        f=lambda t, u: np.where(u > 0.5, -(u**2), -u) * np.where(t < 1.777, 1, 2), u0=[1]
    )
    exact, dt = 0.5 * np.exp(-0.777 - 2 * 0.223), 0.16 if Scheme.order == 5 else 0.03
    coarse, fine = (abs(final(problem, Scheme(x), 2)[0] - exact) for x in (dt, dt / 8))
    assert np.log2(coarse / fine) / 3 > Scheme.order - 0.4


@every_scheme
def test_the_discrete_gradient_with_noise_a_constraint_and_a_batch(Scheme):
    s, level, xi = pt.tensor("s", shape=(2,)), pt.dscalar("level"), pt.tensor("xi", shape=(5, 3))

    def f(t, u):
        return [
            np.where(t < s, 1.0, -u[0]),
            np.where(u[1] > level, -1.5, -(u[1] ** 2)),
            u[0] * u[2],
        ]

    problem = pmpdae.PDAE(
        np.eye(3) / 3, [1, 0, 1], f, lambda t: (t > s[0] / 2) + np.sin(t), u0=[0, 1, 0]
    )
    u = pmpdae.integrate(problem, Scheme(0.2, p=1), [0.45, 0.7, 1], sigma=0.3, xi=xi)
    noise = np.random.default_rng(0).normal(size=(5, 3))
    check_gradient(u, {s: np.array([0.33, 0.67]), level: 0.5, xi: noise}, rtol=1e-5)


@every_scheme
def test_a_cut_step_gets_its_noise_once(Scheme):
    problem, xi = pmpdae.PDAE(f=lambda t, u: np.floor(7.3 * t), u0=[0]), [[1.0], [-3.0]]
    noisy, plain = (final(problem, Scheme(0.5, p=0.5), sigma=x, xi=xi) for x in (1, 0))
    assert_allclose(noisy - plain, -1)


@pytest.mark.parametrize("scheme", [pmpdae.Midpoint(0.01), pmpdae.DormandPrince()], ids=str)
def test_a_thresholded_field(scheme):
    k, u0 = pt.dscalar("k"), np.linspace(0.6, 2, 10_000)
    problem = pmpdae.PDAE(f=lambda t, u: np.where(u > 0.5, -k * u, -0.1), u0=u0)
    u, exact = pmpdae.integrate(problem, scheme, [2])[0], 0.5 - 0.1 * (2 - pt.log(2 * u0) / k)
    assert_allclose(*(value(x, {k: 1.0}) for x in (u, exact)), 0, 3e-4)
    assert_allclose(*(value(pt.grad(x.mean(), k), {k: 1.0}) for x in (u, exact)), 2e-3)


@pytest.mark.parametrize(
    "scheme", [pmpdae.Midpoint(0.1), pmpdae.ExponentialEuler(0.1), pmpdae.Radau()], ids=str
)
@pytest.mark.parametrize("n", [1, 1000])
def test_chatter_is_a_named_failure(scheme, n):
    with pytest.raises(pmpdae.SolverError, match=r"chatters.*sigmoid"):
        final(pmpdae.PDAE(f=lambda t, u: -np.sign(u), u0=np.linspace(0.33, 0.5, n)), scheme, 3)


@pytest.mark.parametrize("scheme", [pmpdae.Midpoint(0.1), pmpdae.Radau()], ids=str)
@pytest.mark.parametrize("smooth", [False, True])
def test_a_state_that_leaves_its_table_is_a_named_failure_and_no_exception(scheme, smooth):
    k, table = pt.dscalar("k"), pmpdae.interpolate([0, 1, 2], [1, 2, 2], smooth=smooth)
    problem = pmpdae.PDAE(f=lambda t, u: k * table(u), u0=[0])
    with pytest.raises(pmpdae.SolverError, match="left a table"):
        final(problem, scheme, point={"k": 3})
    solve = pytensor.function([k], pmpdae.integrate(problem, scheme, [1])[0, 0])
    assert np.isnan(solve(3)) and solve(0.5) == pytest.approx(np.expm1(0.5), 1e-3)


def test_a_field_that_passes_through_a_narrow_band():
    band = pmpdae.PDAE(
        f=lambda t, u: np.where((u > 1) & (u < 1.05), 0.1, 1), u0=np.linspace(0, 0.9, 500)
    )
    assert_allclose(final(band, pmpdae.DormandPrince(), 3), np.linspace(0, 0.9, 500) + 2.55, 1e-4)


@pytest.mark.parametrize("scheme", [pmpdae.Midpoint(0.25), pmpdae.Radau()], ids=str)
@pytest.mark.parametrize(
    ("window", "area"),
    [
        (lambda t, x: abs(x - 1.337) < 0.01, 0.02),
        (lambda t, x: np.maximum(0.01 - abs(x - 1.337), 0), 1e-4),
        (lambda t, x: np.exp(-(((t - 1.337) / 1e-3) ** 2)) > np.exp(-1), 0.002),
        (lambda t, x: 1 / (1 + 1e8 * (x - 1.337) ** 2) > 0.5, 2e-4),
    ],
)
def test_a_window_that_is_no_plain_comparison_is_not_stepped_over(window, area, scheme):
    problem = pmpdae.PDAE(f=lambda t, u: [1, window(t, u[0])], u0=[0, 0])
    assert_allclose(final(problem, scheme, 3)[1], area, 1e-5)


@pytest.mark.parametrize("scheme", [pmpdae.Midpoint(0.002), pmpdae.Radau()], ids=str)
@pytest.mark.parametrize("n", [5, 300])
def test_a_state_pinned_on_its_threshold_does_not_chatter(scheme, n):
    A, B = 3 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1), np.eye(n)[:2] + 0.3 * np.eye(n)[1::-1]
    switched, plain = (
        final(pmpdae.PDAE(A, B, f, u0=1.0 * (np.arange(n) > 1)), scheme, 5)
        for f in (lambda t, u: np.where(u > 0, u**2, 0) / 3, lambda t, u: u**2 / 3)
    )
    assert_allclose(switched, plain, 1e-5, 1e-12)


@pytest.mark.parametrize("Scheme", [pmpdae.ImplicitEuler, pmpdae.Midpoint])
def test_extrapolation_refines_a_pulse_that_is_shorter_than_a_step(Scheme):
    start, stop = pt.dscalars("start", "stop")
    problem = pmpdae.PDAE(f=lambda t, u: -50 * u * (t > start) * (t < stop), u0=[1])
    (mean, error), point = pmpdae.extrapolate(problem, Scheme(1), [2]), {start: 0.31, stop: 0.33}
    assert 0 < abs(value(mean, point) - np.exp(-1)) < abs(value(error, point))
    check_gradient(mean, point)
