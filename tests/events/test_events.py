import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pmpdae
from pmpdae import Event
from tests.events.test_switches import check_closed_form, fine_schemes
from tests.helpers import check_gradient, decay, decay_solution, every_scheme, final, value

NAN = np.nan


@fine_schemes
def test_a_dose_at_an_unknown_time(scheme):
    when, dose, k, t = pt.dscalars("when", "dose", "k", "t")
    problem = pmpdae.PDAE(f=lambda t, u: -k * u, u0=[1], events=[Event(when, [dose])])
    exact = pt.exp(-k * t) + dose * pt.exp(-k * (t - when))
    point = {when: 0.41234, dose: 2.0, k: 1.3, t: 0.97531}
    check_closed_form(pmpdae.integrate(problem, scheme, t)[0, 0], exact, point, scheme)


@fine_schemes
def test_a_refill_at_a_threshold(scheme):
    k, level = pt.dscalars("k", "level")
    refill = Event(when=lambda t, u: u[0] - level, to=lambda t, u: [1.0], direction=-1)
    u = pmpdae.integrate(pmpdae.PDAE(f=lambda t, u: -k * u, u0=[1], events=[refill]), scheme, [2])
    check_closed_form(u[0, 0], pt.exp(-2 * k) / level**3, {k: 1.3, level: 0.5}, scheme)


def ball(e, h):
    bounce = Event(when=lambda t, u: u[0], to=lambda t, u: [u[0], -e * u[1]])
    return pmpdae.PDAE(f=lambda t, u: [u[1], -2], u0=[h, 0], events=[bounce])


@fine_schemes
def test_a_bouncing_ball(scheme):
    e, h = pt.dscalars("e", "h")
    flight = 3.2 - pt.sqrt(h) * (1 + 2 * e)
    exact = 2 * pt.sqrt(h) * e**2 * flight - flight**2
    u = pmpdae.integrate(ball(e, h), scheme, [3.2])[0, 0]
    check_closed_form(u, exact, {e: 0.8, h: 1.1}, scheme)


@pytest.mark.parametrize(
    "scheme", [pmpdae.Midpoint(0.3), pmpdae.Radau(), pmpdae.DormandPrince()], ids=str
)
@pytest.mark.parametrize("e", [0, 0.5, 0.9])
def test_a_ball_that_comes_to_rest_fails_and_does_not_fall_through(scheme, e):
    with pytest.raises(pmpdae.SolverError, match="fires without end"):
        final(ball(e, 1), scheme, 20)


@fine_schemes
def test_a_jump_is_projected_in_the_norm_of_the_mass(scheme):
    when, dose = pt.dscalars("when", "dose")
    M = np.diag([1.0, 3])
    problem = pmpdae.PDAE(M, [1, 1], u0=[0, 0], M=M, events=[Event(when, [dose, 0])])
    u = pmpdae.integrate(problem, scheme, [1])[0, 1]
    check_closed_form(u, -dose / 4 * pt.exp(when - 1), {when: 0.41234, dose: 2.0}, scheme)


@pytest.mark.parametrize(
    "scheme", [pmpdae.Midpoint(0.25), pmpdae.ExponentialEuler(0.3), pmpdae.Radau()], ids=str
)
def test_events_at_t0_together_at_a_reading_and_after_the_last(scheme):
    events = [
        Event([0, 0.5, 9], [[1], [10], [1e3]]),
        Event(0.5, to=lambda t, u: 2 * u),
        Event(1, [100]),
    ]
    found = pmpdae.solve(pmpdae.PDAE(u0=[0], events=events), scheme, [0, 0.49, 0.5, 1])
    assert_allclose(found.u[:, 0], [1, 1, 22, 122])


@pytest.mark.parametrize(("direction", "count"), [(1, 2), (-1, 1), (0, 3)])
def test_the_direction_of_a_crossing(direction, count):
    tally = Event(when=lambda t, u: u[0] - 0.5, add=[0, 1], direction=direction)
    problem = pmpdae.PDAE(f=lambda t, u: [np.cos(t), 0], u0=[0, 0], events=[tally])
    assert final(problem, pmpdae.DormandPrince(), 8)[1] == count


@fine_schemes
def test_each_member_has_its_own_doses_and_readings(scheme):
    k, doses = pt.tensor("k", shape=(2,)), np.array([[0, 0.3, 0.5], [0.2, NAN, NAN]])
    times = np.array([[1, 0.4, NAN], [0.1, 0.7, 0.9]])
    problem = pmpdae.PDAE(f=lambda t, u: -k[:, None] * u, u0=[0], events=[Event(doses, [1])])
    u, known = pmpdae.integrate(problem, scheme, times)[..., 0], ~np.isnan(times)
    ago = np.nan_to_num(times[..., None] - doses[:, None], nan=-1)
    exact, point = ((ago >= 0) * pt.exp(-k[:, None, None] * ago)).sum(-1), {k: [1.0, 2]}
    assert np.array_equal(np.isnan(value(u, point)), ~known)
    assert_allclose(*(value(x[known], point) for x in (u, exact)), 1e-3)
    assert_allclose(*(value(pt.grad(x[known].sum(), k), point) for x in (u, exact)), 1e-3)


def test_solve_gives_members_own_times_as_a_coordinate():
    times = np.array([[1, 0.4, NAN], [0.1, 0.7, 0.9]])
    found = pmpdae.solve(decay(), pmpdae.Radau(), times)
    assert_allclose(found.t, times, equal_nan=True)
    assert_allclose(found.u, [decay_solution(each) for each in times], 1e-5, equal_nan=True)
    assert_allclose(found.multiplier[..., 0], -(np.cos(times) + np.sin(times)) / 2, equal_nan=True)


@every_scheme
def test_the_discrete_gradient_with_noise_and_a_constraint(Scheme):
    when, add, xi = (pt.tensor(shape=x) for x in [(2,), (2, 3), (5, 3)])
    level, lag = pt.dscalars("level", "lag")
    kick = Event(
        when=lambda t, u: u[1] - level * (1 + t / 9),
        to=lambda t, u: u * (1.3 + t * level),
        direction=-1,
    )
    problem = pmpdae.PDAE(
        np.eye(3),
        [1, 0, 1],
        lambda t, u: -(u**2),
        pt.sin,
        u0=[0, 1, 0],
        events=[Event(when, add), kick],
    )
    u = pmpdae.integrate(
        problem, Scheme(0.2, p=1), np.array([0.45, 0.7, 0.9]) + lag, sigma=0.1, xi=xi
    )
    rng = np.random.default_rng(0)
    point = {
        when: np.array([0.13, 0.67]),
        add: rng.random((2, 3)) / 20,
        xi: rng.normal(size=(5, 3)),
    }
    check_gradient(u, point | {level: 0.6, lag: 0.02}, rtol=1e-5)


def test_an_unknown_time_before_t0_is_rejected_and_a_known_one_is_an_error():
    s = pt.dscalar("s")
    u = pmpdae.integrate(pmpdae.PDAE(u0=[0], events=[Event(s, [1])]), pmpdae.Radau(), [1])
    assert np.isnan(value(u, {s: -0.1})).all()
    with pytest.raises(ValueError, match="before t0"):
        pmpdae.PDAE(u0=[0], events=[Event(-0.1, [1])])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"add": [1]}, "exactly one of times and when"),
        ({"times": 1}, "exactly one of add and to"),
        ({"times": [1, 2], "add": [1, 2]}, "give a column"),
        ({"times": [1, 2], "add": [[1], [NAN]]}, "NaN for an event that fires"),
        ({"times": 1, "add": [1], "direction": 1}, "needs when"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pmpdae.PDAE(u0=[0], events=[Event(**arguments)])


def test_padding_that_passes_through_an_unknown_leaves_the_gradient_finite():
    v, pad = pt.dscalar("v"), np.array([1, NAN])
    problem = pmpdae.PDAE([[1]], u0=[0], events=[Event(pad * v / 4, (pad / v)[:, None])])
    u = pmpdae.integrate(problem, pmpdae.DormandPrince(), pad * v)[0, 0]
    check_closed_form(u, pt.exp(-0.75 * v) / v, {v: 2.0}, pmpdae.DormandPrince)


@pytest.mark.parametrize("scheme", [pmpdae.Midpoint(0.07), pmpdae.Radau()], ids=str)
@pytest.mark.parametrize("rounded", [np.float32, lambda t: np.cumsum(np.full(t.size, 0.1))])
def test_a_reading_sees_a_dose_whose_time_differs_only_by_rounding(scheme, rounded):
    t = np.arange(1, 101) / 10
    for doses, times in (t, rounded(t)), (rounded(t), t):
        found = pmpdae.solve(pmpdae.PDAE(u0=[0], events=[Event(doses, [1])]), scheme, times)
        assert_allclose(found.u[:, 0], np.arange(1, 101))


def test_padded_doses_over_a_models_variable():
    when = np.array([[0, 0.5], [0, NAN]])
    with pm.Model() as model:
        doses = (1 + 0 * when) / pm.Flat("volume", shape=2)[:, None]
        problem = pmpdae.PDAE(u0=[0], events=[Event(when, doses[..., None])])
        pm.Potential("total", pmpdae.integrate(problem, pmpdae.DormandPrince(), [1]).sum())
    slope = model.compile_dlogp(mode="FAST_COMPILE")({"volume": np.array([1.0, 2])})
    assert_allclose(slope, [-2, -0.25])
