"""What the check cannot see, it must not pass."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import vectorize_graph
from scipy import stats

import pmpdae
from tests.check.test_check_step import RATES, TIMES, euler, falling, on_grid, trace

Y = euler(1.5, 0)


def quarter(rate, start, dt):
    return pmpdae.integrate(falling(rate, start), pmpdae.ImplicitEuler(dt), [0.25])[0, 0]


def in_a_scan(rate, dt):
    start, step = pt.as_tensor(np.float64(1)), lambda u, rate: quarter(rate, u, dt)
    return pytensor.scan(step, None, start, [rate], n_steps=4, return_updates=False)


def in_an_op(rate, dt, inner=None):
    x = pt.dscalar()
    return OpFromGraph([x], [(inner or directly)(x, dt)])(rate)


def directly(rate, dt):
    return pmpdae.integrate(falling(rate), pmpdae.ImplicitEuler(dt), TIMES)[:, 0]


def normal(u):
    return pm.Normal("y", u, 0.005, observed=Y)


HIDING = {
    "scan": lambda rate, dt: normal(in_a_scan(rate, dt)),
    "OpFromGraph": lambda rate, dt: normal(in_an_op(rate, dt)),
    "both": lambda rate, dt: normal(in_an_op(rate, dt, in_a_scan)),
    "logp": lambda rate, dt: pm.CustomDist(
        "y", rate, logp=lambda y, x: -((y - directly(x.ravel()[0], dt)) ** 2) / 5e-5, observed=Y
    ),
}


def draws_at(dt):
    return on_grid(lambda dt: stats.norm.logpdf(Y, euler(RATES, dt), 0.005), dt)


@pytest.mark.parametrize("place", HIDING)
def test_a_solve_is_checked_wherever_it_is(place):
    with pm.Model() as model:
        rate = pm.LogNormal("rate")
        HIDING[place](rate, 0.125)
        pm.Normal("z", directly(rate, 1 / 256), 100, observed=Y)
    draws, shift = draws_at(0.125)
    check = pmpdae.check_step(trace(rate=draws), model, draws=60)
    assert check.status == "biased"
    assert check.shift["rate"] == pytest.approx(shift, rel=0.07)


def test_a_fine_step_in_a_scan_passes():
    with pm.Model() as model:
        HIDING["scan"](pm.LogNormal("rate"), 1 / 1024)
    assert pmpdae.check_step(trace(rate=draws_at(1 / 1024)[0]), model, draws=60).status == "ok"


def test_a_vectorized_solve_is_not_passed():
    with pm.Model() as model:
        rate, x = pm.LogNormal("rate"), pt.dscalar()
        normal(vectorize_graph(directly(x, 0.125), {x: rate[None]})[0])
        pm.Normal("z", directly(rate, 1 / 256), 100, observed=Y)
    check = pmpdae.check_step(trace(rate=draws_at(0.125)[0]), model)
    assert check.status == "unreliable"
    assert "vectorize_graph" in check.verdict


def warm(ambient=290.0, readings=290 + Y):
    """Cooling to 290 K, read to a millikelvin: a change of 1e-5 is three times the noise."""
    with pm.Model() as model:
        rate, ambient = pm.LogNormal("rate"), pm.Data("ambient", ambient)
        problem = pmpdae.PDAE([[rate]], f=lambda t, u: rate * ambient, u0=[291])
        u = pmpdae.Trajectory("u", problem, pmpdae.Midpoint(1 / 64), TIMES, sigma=0)
        pm.Normal("y", u[:, 0], 0.001, observed=readings)
    return model


@pytest.fixture(scope="module")
def sampled():
    return pm.sample(300, tune=300, chains=2, model=warm(), random_seed=0, progressbar=False)


def test_data_that_changed_a_little(sampled):
    assert pmpdae.check_step(sampled.copy(), warm()).ok
    with pytest.raises(ValueError, match="'u' differs"):
        pmpdae.check_step(sampled, warm(ambient=290.0001))
    with pytest.raises(ValueError, match="'y' differs"):
        pmpdae.check_step(sampled, warm(readings=290.0001 + Y))


def test_a_change_that_only_the_log_density_shows(sampled):
    bare = sampled.copy()
    del bare["observed_data"]
    check = pmpdae.check_step(bare, warm(readings=290.001 + Y))
    assert check.status == "unreliable"
    assert "differs from the one that was sampled" in check.verdict


WIDTH = 1e-4
PULSES = {  # each of area 1, at t = 0.3137 and nowhere else before t = 1
    "table": pmpdae.interpolate(
        [0, 0.3137 - WIDTH, 0.3137, 0.3137 + WIDTH, 2], [0, 0, 1 / WIDTH, 0, 0], smooth=True
    ),
    "bell": lambda t: np.exp(-(((t - 0.3137) / WIDTH) ** 2)) / (WIDTH * np.pi**0.5),
    "periodic": lambda t: np.exp(2 * (np.cos(t - 0.3137) - 1) / WIDTH**2) / (WIDTH * np.pi**0.5),
}


@pytest.mark.parametrize(
    ("pulse", "scheme"),
    [
        ("table", pmpdae.Midpoint(0.25)),
        ("bell", pmpdae.Radau(0.25)),
        ("periodic", pmpdae.Radau(0.25)),
    ],
)
def test_a_pulse_that_every_halving_steps_over(pulse, scheme):
    def loglik(dt):
        dose = 0.05 * (TIMES > 0.3137) * euler(RATES, 0, TIMES - 0.3137)
        return stats.norm.logpdf(Y, euler(RATES, 0) + dose * (dt == 0), 0.005)

    with pm.Model() as model:
        rate = pm.LogNormal("rate")
        problem = pmpdae.PDAE(f=lambda t, u: 0.05 * PULSES[pulse](t) - rate * u, u0=[1.0])
        normal(pmpdae.integrate(problem, scheme, TIMES)[:, 0])
    draws, shift = on_grid(loglik, 1)
    check = pmpdae.check_step(trace(rate=draws), model, draws=60)
    assert check.status == "biased"
    assert check.shift["rate"] == pytest.approx(shift, rel=0.1)
    assert "narrow pulse" in check.verdict


def test_a_peak_in_the_state_that_given_steps_miss_and_tolerances_meet():
    def loglik(dt):
        dose = 0.05 * (TIMES > 0.3137) * euler(RATES, 0, TIMES - 0.3137)
        return stats.norm.logpdf(Y, euler(RATES, 0) + dose * (dt == 0), 0.005)

    def check(scheme, dt):
        with pm.Model() as model:
            rate = pm.LogNormal("rate")
            problem = pmpdae.PDAE(
                f=lambda t, u: [0.05 * PULSES["bell"](u[1]) - rate * u[0], 1], u0=[1.0, 0.0]
            )
            normal(pmpdae.integrate(problem, scheme, TIMES)[:, 0])
        return pmpdae.check_step(trace(rate=on_grid(loglik, dt)[0]), model, draws=60)

    missed = check(pmpdae.Radau(0.25), 1)
    assert missed.status == "biased"
    assert missed.shift["rate"] == pytest.approx(on_grid(loglik, 1)[1], rel=0.1)
    assert check(pmpdae.Radau(), 0).status == "ok"


def test_a_missed_pulse_at_an_unknown_time_and_its_remedy():
    def check(scheme):
        with pm.Model() as model:
            rate, lag = pm.LogNormal("rate"), pm.Normal("lag", 0, 0.01)
            problem = pmpdae.PDAE(
                f=lambda t, u: 0.05 * PULSES["periodic"](t - lag) - rate * u, u0=[1.0]
            )
            normal(pmpdae.integrate(problem, scheme, TIMES)[:, 0])
        lags = np.random.default_rng(1).normal(0, 0.01, 2000)
        return pmpdae.check_step(trace(rate=draws_at(0)[0], lag=lags), model, draws=60)

    assert not check(pmpdae.Radau(0.25)).ok
    assert check(pmpdae.Radau()).status == "ok"


def test_a_potential_energy_is_taken_for_the_log_density(sampled):
    negated = sampled.copy()
    stats = negated["sample_stats"].to_dataset()
    name = "lp" if "lp" in stats else "logp"
    negated["sample_stats"] = stats.assign({name: -stats[name]})
    assert pmpdae.check_step(negated, warm()).ok


def test_halvings_that_agree_on_a_wrong_branch():
    """The state comes to rest at 0. Steps leap over that root and the next, and fall to −0.7."""
    with pm.Model() as model:
        level = pm.Flat("level")
        problem = pmpdae.PDAE(f=lambda t, u: -np.tanh(300 * u) * np.tanh(300 * u + 3), u0=[0.3])
        u = pmpdae.integrate(problem, pmpdae.SemiImplicitEuler(0.25), [1.0])
        pm.Normal("y", level + u[0, 0], 0.01, observed=0.0)
    idata = trace(level=np.random.default_rng(0).normal(0.7, 0.01, 1000))
    check = pmpdae.check_step(idata, model, draws=60)
    assert check.status == "biased"
    assert check.shift["level"] == pytest.approx(-70, rel=0.1)


@pytest.mark.parametrize(
    ("scheme", "depth"),
    [(x, depth) for x in (pmpdae.Radau(), pmpdae.DormandPrince()) for depth in (30, 100)]
    + [(pmpdae.Radau(0.25), 100)],
    ids=str,
)
def test_a_state_that_sinks_far_below_atol_and_grows_again(scheme, depth):
    """It falls by a factor of exp(depth), and is 1 again at the end. Tolerances follow it."""
    with pm.Model() as model:
        problem = pmpdae.PDAE(f=lambda t, u: 2 * depth * (t - 1) * u, u0=[1.0])
        u = pmpdae.integrate(problem, scheme, [2.0])[0, 0]
        pm.Normal("y", pm.Flat("level") + pt.arcsinh(u), 0.01, observed=np.arcsinh(1))
    off = np.arcsinh(1) - np.arcsinh(u.eval(mode="FAST_COMPILE"))
    assert abs(off) < 1e-3 if scheme.adaptive else abs(off) > 0.05
    idata = trace(level=np.random.default_rng(0).normal(off, 0.01, 1000))
    check = pmpdae.check_step(idata, model, draws=60)
    assert check.status == ("ok" if scheme.adaptive else "biased")
    assert check.shift["level"] == pytest.approx(-off / 0.01, rel=0.1, abs=0.01)
