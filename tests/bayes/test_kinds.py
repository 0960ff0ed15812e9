"""Grids, tolerances, events, algebraic equations, and times that are unknown or a member's own."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.traversal import applys_between
from scipy.stats import norm

import pmpdae
from pmpdae._bayes.record import read_records
from pmpdae._ops.integrate_op import Integrate
from tests.bayes.test_predict import fitted
from tests.helpers import check_gradient, decay, decay_solution

# Some readings here are arbitrary numbers, which no anchor fits.
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:At the anchor")

GRID = np.array([0, 0.05, 0.15, 0.3, 0.5, 0.75, 1.0])
TIMES = np.array([0.2, 0.5, 0.9])
OWN_TIMES = np.array([[0.2, 0.5, 0.9], [0.7, 0.1, np.nan]])
DOSES = np.array([[0.0, 0.5], [0.25, np.nan]])
both_kinds = pytest.mark.parametrize("extrapolate", [False, True])


def rate():
    return pm.LogNormal("rate", 0, 0.1)


def dosed(rate):
    return pmpdae.PDAE(f=lambda t, u: -rate * u, u0=[0.0], events=[pmpdae.Event(DOSES, [1.0])])


def dosed_solution(times, rate):
    ages = np.asarray(times)[..., None] - DOSES[:, None]
    return np.where(ages >= 0, np.exp(-rate * ages), 0).sum(axis=-1) + 0 * np.asarray(times)


def algebraic(rate):
    """x' = −rate y with y³ = x, so y² = 1 − 2 rate t / 3."""
    M = np.diag([1.0, 0])
    return pmpdae.PDAE(f=lambda t, u: [-rate * u[1], u[1] ** 3 - u[0]], u0=[1.0, 1.0], M=M)


def switched(rate):
    return pmpdae.PDAE(f=lambda t, u: pt.switch(t < 0.4 * rate, 1.0, 0) - u, u0=[0.0])


def logp_of(model, **point):
    return model.compile_logp(model.observed_RVs, mode="FAST_COMPILE")(point)


def check_model_gradient(model, scale=0.1):
    rng = np.random.default_rng(0)
    point = {x: scale * rng.normal(size=x.type.shape) for x in model.value_vars}
    check_gradient(rewrite_pregrad(model.logp()), point)


def test_an_even_grid_is_its_dt():
    found = []
    for scheme in pmpdae.Midpoint(0.125), pmpdae.Midpoint(grid=np.linspace(0, 1, 9)):
        with pm.Model() as model:
            solve = decay(rate()), scheme, TIMES
            pmpdae.Trajectory("u", *solve, sigma=0.1, extrapolate=True)
            pmpdae.Observed("y", *solve, noise_sd=0.1, observed=decay_solution(TIMES))
        idata = fitted(model, 2)
        later = pmpdae.predict(idata, "u", [0.3, 1.7], model, random_seed=0).u
        star = pmpdae.calibrate(decay(), scheme, 1, extrapolate=True, draws=20, random_seed=0)
        tables = idata.posterior["u"], idata.posterior["y_error"], later, star.sigma
        found.append(np.concatenate([np.ravel(each) for each in tables]))
    assert_allclose(*found, rtol=1e-6)


@both_kinds
@pytest.mark.parametrize("Scheme", [pmpdae.ImplicitEuler, pmpdae.Radau])
def test_a_calibrated_sigma_on_a_grid_and_past_its_end(Scheme, extrapolate):
    scheme, problem = Scheme(grid=GRID), decay(3.0)
    found = pmpdae.calibrate(problem, scheme, 1, extrapolate=extrapolate, draws=100, random_seed=0)
    above_rounding = abs(found.indicator.where(abs(found.indicator) > 1e-11))
    assert 0.5 < (found.spread / above_rounding).median() < 2
    with pm.Model() as model:
        sigma = pmpdae.CalibratedSigma("sigma", found)
        pmpdae.Trajectory("u", problem, scheme, TIMES, sigma=sigma, extrapolate=extrapolate)
    idata = fitted(model, 20)
    u = pmpdae.predict(idata, "u", [*TIMES, 1.9], model, random_seed=0).u
    assert_allclose(u[..., :3, :], idata.posterior["u"], rtol=0, atol=1e-13)
    assert_allclose(u[0, :, 3].mean("draw"), decay_solution([1.9], 3)[0], atol=0.02)
    assert 0.1 < u[0, :, 3, 0].std() / found.spread[-1, 0] < 10
    assert read_records(idata)["u"].grid == GRID.tolist()


def test_noise_past_a_grid_keeps_the_fitted_scale():
    scheme, still = pmpdae.ImplicitEuler(grid=[0, 0.01, 0.02, 1]), pmpdae.PDAE(u0=[0.0])
    with pm.Model() as model:
        for name in "plain", "extrapolated":
            pmpdae.Trajectory(name, still, scheme, [1], sigma=2, extrapolate=name != "plain")
    idata = fitted(model, 300)
    for name in "plain", "extrapolated":
        u = pmpdae.predict(idata, name, [1, 1 + 4 * 0.98], model, random_seed=0).u
        assert_allclose(u.diff("time").std(), 2 * (1 / 3) ** 1.5 * 4**0.5, rtol=0.12)


@pytest.mark.parametrize("Scheme", [pmpdae.Radau, pmpdae.DormandPrince])
def test_tolerances(Scheme):
    scheme, data = Scheme(rtol=1e-3, atol=1e-3), decay_solution(TIMES, 8)
    with pm.Model() as model:
        problem = decay(8 * rate())
        pmpdae.Observed("y", problem, scheme, TIMES, noise_sd=0.01, observed=data)
        pmpdae.Trajectory("u", problem, scheme, TIMES, sigma=0)
    idata = fitted(model, 1)
    draw = idata.posterior.isel(chain=0, draw=0)
    miss = abs(draw["y_mean"].values - decay_solution(TIMES, 8 * draw["rate"].item()))
    assert_allclose(np.linalg.norm(draw["y_error"]), 2 * 6**0.5 * np.linalg.norm(miss), rtol=0.3)
    for name in "uy":
        assert_allclose(pmpdae.predict(idata, name, TIMES, model).u[0, 0], draw["y_mean"])
    record = read_records(idata)["y"]
    assert (record.dt, record.rtol, record.atol) == (None, 1e-3, 1e-3)

    density = model.compile_logp(mode="FAST_COMPILE").f.maker.fgraph.outputs
    assert sum(isinstance(node.op, Integrate) for node in applys_between([], density)) == 1
    with pm.Model() as other:
        pmpdae.Trajectory("u", decay(rate()), Scheme(), TIMES, sigma=0)
    with pytest.raises(ValueError, match=r"sampled with \w+\(rtol=0.001"):
        pmpdae.predict(idata, "u", TIMES, other)


@both_kinds
def test_noise_needs_a_fixed_number_of_steps(extrapolate):
    options = {"sigma": 1, "extrapolate": extrapolate}
    with pm.Model():
        with pytest.raises(ValueError, match=r"pmpdae\.adapt"):
            pmpdae.Trajectory("u", decay(), pmpdae.Radau(), TIMES, **options)
        with pytest.raises(ValueError, match="Give the scheme a grid"):
            pmpdae.Trajectory("u", decay(), pmpdae.Radau(0.1), TIMES + rate(), **options)
    with pytest.raises(ValueError, match=r"pmpdae\.adapt"):
        pmpdae.calibrate(decay(), pmpdae.Radau(), 1, extrapolate=extrapolate)


@pytest.mark.parametrize("scheme", [pmpdae.Radau(1 / 16), pmpdae.DormandPrince(rtol=1e-9)], ids=str)
def test_each_member_has_its_own_doses_and_times(scheme, tmp_path):
    data = 1.05 * dosed_solution(OWN_TIMES, 1.0)
    data[1, 1] = np.nan  # before the first dose, where a proportional error has no size
    with pm.Model() as model:
        sd = pm.LogNormal("sd", -2, 0.1)
        pmpdae.Observed(
            "y", dosed(rate()), scheme, OWN_TIMES, noise_sd=lambda y: sd * y, observed=data
        )
    mean = dosed_solution(OWN_TIMES, np.exp(0.1))[~np.isnan(data)]
    expected = norm.logpdf(data[~np.isnan(data)], mean, np.exp(-2) * mean).sum()
    assert_allclose(logp_of(model, rate_log__=0.1, sd_log__=-2.0), expected, atol=1e-6)
    check_model_gradient(model)

    fitted(model, 2).to_netcdf(tmp_path / "trace.nc")
    idata = az.from_netcdf(tmp_path / "trace.nc")
    record, draw = read_records(idata)["y"], idata.posterior.isel(chain=0, draw=1)
    assert_allclose(idata.constant_data[record.times_variable], OWN_TIMES, equal_nan=True)
    assert_allclose(idata.constant_data[record.event_times], DOSES, equal_nan=True)
    assert_allclose(
        draw["y_mean"][..., 0], dosed_solution(OWN_TIMES, draw["rate"].item()), 1e-6, equal_nan=True
    )
    for times in [0.3, 2.0], OWN_TIMES + 1:
        found = pmpdae.predict(idata, "y", times, model).isel(chain=0, draw=1, state=0)
        assert_allclose(found.u, dosed_solution(times, draw["rate"].item()), 1e-6, equal_nan=True)
    assert_allclose(found.t, OWN_TIMES + 1, equal_nan=True)


def test_a_reading_needs_a_time():
    with pm.Model(), pytest.raises(ValueError, match=r"index \[1, 2, 0\], whose time is NaN"):
        pmpdae.Observed(
            "y", dosed(1.0), pmpdae.Radau(), OWN_TIMES, noise_sd=1, observed=np.ones((2, 3))
        )


@both_kinds
@pytest.mark.parametrize("build", [dosed, decay, switched])
def test_noisy_paths_at_padded_times(build, extrapolate):
    with pm.Model() as model:
        solve = build(rate()), pmpdae.Midpoint(0.125), OWN_TIMES
        u = pmpdae.Trajectory("u", *solve, sigma=0.01, extrapolate=extrapolate)
        pm.Normal("y", u[~np.isnan(OWN_TIMES)], 0.1, observed=np.ones((5, solve[0].n)))
        exact = pm.Deterministic("exact", pmpdae.integrate(solve[0], pmpdae.Radau(), OWN_TIMES))
    check_model_gradient(model)
    idata = fitted(model, 3)
    stored = idata.posterior["u"].values
    assert_allclose(
        stored, idata.posterior[exact.name], atol=1e-3 if extrapolate else 1e-2, equal_nan=True
    )
    again = pmpdae.predict(idata, "u", np.append(OWN_TIMES, [[2.0], [1.5]], axis=1), model)
    assert_allclose(again.u[..., :3, :], stored, rtol=0, atol=1e-13, equal_nan=True)
    assert np.isfinite(stored[:, :, ~np.isnan(OWN_TIMES)]).all()


@pytest.mark.parametrize("scheme", [pmpdae.Midpoint(0.01), pmpdae.Radau(rtol=1e-9)], ids=str)
def test_readings_with_an_unknown_clock_offset(scheme):
    data = decay_solution(TIMES + 0.05)
    with pm.Model() as model:
        times = TIMES + pm.Normal("offset", 0, 0.03)
        pmpdae.Observed("y", decay(), scheme, times, noise_sd=0.1, observed=data)
    expected = norm.logpdf(data, decay_solution(TIMES + 0.023), 0.1).sum()
    assert_allclose(logp_of(model, offset=0.023), expected, atol=1e-6)
    check_model_gradient(model)

    idata = fitted(model, 2)
    sampled = TIMES + idata.posterior["offset"].values[..., None]
    assert_allclose(idata.posterior[read_records(idata)["y"].times_variable], sampled)
    found = pmpdae.predict(idata, "y", times + 1, model)
    assert_allclose(found.t, sampled + 1)
    assert_allclose(found.u[0, 1], decay_solution(sampled[0, 1] + 1), atol=1e-6)


def test_errors_correlate_over_unknown_times():
    with pm.Model() as model:
        times, scheme = OWN_TIMES + pm.Normal("offset", 0, 0.01, shape=3), pmpdae.Midpoint(0.01)
        data = 0 * OWN_TIMES + 0.5
        pmpdae.Observed(
            "y", decay(), scheme, times, H=0, noise_sd=1, observed=data, correlation_time=1
        )
    check_model_gradient(model, 0.01)


@both_kinds
def test_noisy_paths_at_unknown_times(extrapolate):
    with pm.Model() as model:
        times = TIMES + pm.Normal("offset", 0, 0.02)
        solve = decay(), pmpdae.Midpoint(grid=np.append(GRID, 1.3)), times
        u = pmpdae.Trajectory("u", *solve, sigma=0.01, extrapolate=extrapolate)
        pm.Normal("y", u, 0.1, observed=decay_solution(TIMES))
    check_model_gradient(model)
    idata = fitted(model, 2)
    again = pmpdae.predict(idata, "u", pt.concatenate([times, [2.0]]), model)
    assert_allclose(again.u[..., :3, :], idata.posterior["u"], rtol=0, atol=1e-13)


@pytest.mark.parametrize("Scheme", [pmpdae.ImplicitEuler, pmpdae.Radau])
def test_algebraic_equations_hold_on_every_path(Scheme):
    scheme = Scheme(0.25)
    stars = [
        pmpdae.calibrate(algebraic(1.0), scheme, 1, extrapolate=x, draws=20, random_seed=0).sigma
        for x in (False, True)
    ]
    with pm.Model() as model:
        solve = algebraic(rate() / 2), scheme, TIMES
        pmpdae.Trajectory("plain", *solve, sigma=stars[0])
        pmpdae.Trajectory("mean", *solve, sigma=0, extrapolate=True)
        u = pmpdae.Trajectory("u", *solve, sigma=stars[1], extrapolate=True)
        pm.Normal("z", u, 0.1, observed=np.ones((3, 2)))
        pmpdae.Observed("y", *solve, noise_sd=0.1, observed=np.ones((3, 2)))
    check_model_gradient(model)
    idata = fitted(model, 3)
    truth = np.sqrt(1 - idata.posterior["rate"].values[..., None] * TIMES / 3)
    for name, record in read_records(idata).items():
        stored = idata.posterior[record.mean or name].values
        later = pmpdae.predict(idata, name, [0.33, 1.2], model).u.values
        for each in stored, later:
            assert_allclose(each[..., 1] ** 3, each[..., 0], rtol=1e-10)
        assert_allclose(stored[..., 1], truth, atol=0.03 if name == "plain" else 0.003)
        assert record.index == 1 and idata.posterior[record.residual].max() < 1e-10


def test_an_extrapolated_pendulum_keeps_its_length():
    def pendulum(gravity):
        force, length = lambda t, q, v: [0, -gravity], lambda t, q: q[0] ** 2 + q[1] ** 2 - 1
        return pmpdae.models.mechanism(np.eye(2), force, length, q0=[1.0, 0], v0=[0.0, 0])

    scheme = pmpdae.Radau(0.25)
    found = pmpdae.calibrate(pendulum(10.0), scheme, 1, extrapolate=True, draws=20, random_seed=0)
    with pm.Model() as model:
        solve = pendulum(10 * rate()), scheme, TIMES
        pmpdae.Trajectory("u", *solve, sigma=1000 * found.sigma, extrapolate=True)
    u = fitted(model, 5).posterior["u"].values
    assert_allclose(np.hypot(u[..., 0], u[..., 1]), 1, rtol=1e-10)
    assert_allclose(np.vecdot(u[..., :2], u[..., 2:4]), 0, atol=1e-10)
