"""Most traces here are exact draws, from closed forms for implicit Euler on u' = −rate u."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.optimize import least_squares
from scipy.special import softmax

import pmpdae
from tests.helpers import shared_file, value

TIMES = np.array([0.25, 0.5, 0.75, 1.0])
RATES = np.linspace(0.2, 4, 20001)


def falling(rate, start=1.0):
    return pmpdae.PDAE(pmpdae.Operator([[1.0]]) * rate, u0=pt.as_tensor(start)[..., None])


def euler(rate, dt, times=TIMES):
    """The exact solution for dt = 0."""
    rate = np.asarray(rate)[..., None]
    return (1 + rate * dt) ** (-times / dt) if dt else np.exp(-rate * times)


def trace(**draws):
    chains = {name: each.reshape(2, -1, *each.shape[1:]) for name, each in draws.items()}
    return az.from_dict({"posterior": chains})


def on_grid(loglik, dt):
    """Draws of the rate under a LogNormal(0, 1) prior, and their true shift."""
    prior = stats.lognorm.logpdf(RATES, 1)
    fit, exact = (softmax(loglik(each).sum(axis=1) + prior) for each in (dt, 0))
    sd = np.sqrt(fit @ (RATES - fit @ RATES) ** 2)
    return np.random.default_rng(0).choice(RATES, 2000, p=fit), (exact - fit) @ RATES / sd


LIKELIHOODS = {
    "normal": (
        lambda u: pm.Normal("y", u, 0.005, observed=euler(1.5, 0)),
        lambda u: stats.norm.logpdf(euler(1.5, 0), u, 0.005),
    ),
    "poisson": (
        lambda u: pm.Poisson("y", 3000 * u, observed=[2050, 1431, 960, 677]),
        lambda u: stats.poisson.logpmf([2050, 1431, 960, 677], 3000 * u),
    ),
    "potential": (
        lambda u: pm.Potential("y", -abs(u - euler(1.5, 0)) / 0.005),
        lambda u: -abs(u - euler(1.5, 0)) / 0.005,
    ),
}


def fit(dt, likelihood="normal"):
    register, loglik = LIKELIHOODS[likelihood]
    with pm.Model() as model:
        problem = falling(pm.LogNormal("rate"), pm.Data("start", 1.0))
        register(pmpdae.Trajectory("u", problem, pmpdae.ImplicitEuler(dt), TIMES, sigma=0)[:, 0])
    draws, shift = on_grid(lambda dt: loglik(euler(RATES, dt)), dt)
    return trace(rate=draws), model, shift


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_a_bias_is_measured_and_the_suggested_step_removes_it(likelihood):
    idata, model, shift = fit(0.125, likelihood)
    check = pmpdae.check_step(idata, model)
    assert (check.ok, check.status) == (False, "biased")
    assert check.shift == {"rate": pytest.approx(shift, rel=0.07)}
    assert "move rate down" in str(check)

    idata, model, shift = fit(check.suggested_dt, likelihood)
    again = pmpdae.check_step(idata, model)
    assert (again.ok, again.status, again.suggested_dt) == (True, "ok", check.suggested_dt)
    assert 0.03 < abs(shift) < 0.2
    assert again.shift["rate"] == pytest.approx(shift, abs=0.04)


def test_the_outcome_travels_in_the_trace(tmp_path):
    idata, model, _ = fit(0.25)
    with model:
        pmpdae.check_step(idata)
        check = pmpdae.check_step(idata)
    idata.to_netcdf(tmp_path / "trace.nc")
    group = az.from_netcdf(tmp_path / "trace.nc")["step_check"]
    expected = {"verdict": str(check), "suggested_dt": check.suggested_dt}
    assert group.attrs == {"status": "biased", "ok": 0} | expected
    assert group["rate"].item() == check.shift["rate"]


def test_single_precision():
    with pytensor.config.change_flags(floatX="float32"):
        idata, model, shift = fit(0.125)
        assert pmpdae.check_step(idata, model).shift["rate"] == pytest.approx(shift, rel=0.07)


def test_observed_at_a_coarse_step_is_wide_but_honest():
    def loglik(dt):
        coarse, middle, fine = (euler(RATES, dt / k, np.linspace(0, 1, 5)) for k in (1, 2, 4))
        square = (2 * fine - 3 * middle + coarse)[:, [0, 1, 2, 3, 4, 4]] ** 2
        variance = square[:, :-2] + 2 * square[:, 1:-1] + square[:, 2:]
        return stats.norm.logpdf(y, (2 * fine - middle)[:, 1:], np.sqrt(0.002**2 + variance))

    y = euler(1.5, 0)
    with pm.Model() as model:
        problem, scheme = falling(pm.LogNormal("rate")), pmpdae.ImplicitEuler(0.25)
        pmpdae.Observed("y", problem, scheme, TIMES, noise_sd=0.002, observed=y)
    draws, shift = on_grid(loglik, 0.25)
    check = pmpdae.check_step(trace(rate=draws), model)
    assert (check.ok, check.status) == (True, "wide")
    assert "wider than it need be" in check.verdict
    assert check.shift["rate"] == pytest.approx(shift, abs=0.1)
    exact_sd = 0.002 / np.linalg.norm(TIMES * y)
    assert check.width["rate"] == pytest.approx(draws.std() / exact_sd, rel=0.15)
    assert on_grid(loglik, check.suggested_dt)[0].std() < 1.2 * exact_sd


def linear_fit(size, steps, sigma, noise_sd):
    """Unknown starts of separate decays, each read once. All is jointly Gaussian, xi included."""
    rng, dt = np.random.default_rng(0), 1 / steps
    y = np.full(size, np.exp(-1))
    with pm.Model() as model:
        problem = pmpdae.PDAE(np.eye(size), u0=pm.Normal("start", shape=size))
        u = pmpdae.Trajectory("u", problem, pmpdae.ImplicitEuler(dt), [1.0], sigma=sigma)
        pm.Normal("y", u[0], noise_sd, observed=y)
    gains = (1 + dt) ** -np.array([steps, *range(steps, 0, -1)])
    gains[1:] *= sigma * dt**1.5
    z, total = rng.normal(size=(1000, steps + 1, size)), gains @ gains + noise_sd**2
    misfit = y + noise_sd * rng.normal(size=(1000, size)) - gains @ z
    z += gains[:, None] * misfit[:, None] / total
    sd = np.sqrt(1 - gains[0] ** 2 / total)
    shift = (y**2 / (y**2 + noise_sd**2) - gains[0] * y / total) / sd
    return trace(start=z[:, 0], u_xi=z[:, 1:]), model, shift


@pytest.mark.parametrize(
    ("size", "steps", "sigma", "noise_sd", "status"),
    [
        (40, 8, 0.0, 0.005, "biased"),
        (40, 64, 0.0, 0.05, "ok"),
        (40, 64, 0.2, 0.05, "ok"),
        (40, 64, 0.05, 0.001, "biased"),
        (40, 64, 10.0, 0.01, "wide"),
        (1, 4, 1.0, 0.001, "wide"),
    ],
)
def test_many_parameters_and_thousands_of_latent_variables(size, steps, sigma, noise_sd, status):
    idata, model, shift = linear_fit(size, steps, sigma, noise_sd)
    check = pmpdae.check_step(idata, model)
    assert check.status == status
    assert list(check.shift) == ["start"]
    np.testing.assert_allclose(check.shift["start"], shift, rtol=0.1, atol=0.2)


def test_a_solve_that_starts_from_another():
    y = np.exp(-1.5 * (1 + TIMES))
    with pm.Model() as model:
        rate = pm.LogNormal("rate")
        first = pmpdae.integrate(falling(rate), pmpdae.ImplicitEuler(0.125), [1.0])
        second = pmpdae.integrate(falling(rate, first[0, 0]), pmpdae.ImplicitEuler(0.0625), TIMES)
        pm.Normal("y", second[:, 0], 0.002, observed=y)

    def loglik(dt):
        return stats.norm.logpdf(y, euler(RATES, dt)[:, -1:] * euler(RATES, dt / 2), 0.002)

    draws, shift = on_grid(loglik, 0.125)
    check = pmpdae.check_step(trace(rate=draws), model)
    assert check.shift["rate"] == pytest.approx(shift, rel=0.07)
    assert "in place of 0.0625 and dt = " in check.verdict


@pytest.mark.parametrize(("dt", "status"), [(1 / 1024, "ok"), (0.25, "unreliable")])
def test_a_discrete_parameter_is_reweighted_or_not_judged(dt, status):
    with pm.Model() as model:
        problem = falling(pm.DiscreteUniform("count", 100, 300) / 100)
        u = pmpdae.integrate(problem, pmpdae.ImplicitEuler(dt), TIMES)
        pm.Normal("y", u[:, 0], 0.01, observed=euler(1.5, 0))
    counts = np.arange(100, 301)
    mass = softmax(stats.norm.logpdf(euler(1.5, 0), euler(counts / 100, dt), 0.01).sum(axis=1))
    draws = np.random.default_rng(0).choice(counts, 1000, p=mass)
    check = pmpdae.check_step(trace(count=draws), model)
    assert (check.status, check.ok) == (status, status == "ok")


@pytest.mark.slow
def test_a_sampled_hierarchy_with_a_sampled_sigma():
    rates = np.array([1.3, 1.4, 1.5, 1.6, 1.7])
    with pm.Model(coords={"run": list("abcde")}) as model:
        centre, spread = pm.Normal("centre", 1.5, 0.5), pm.HalfNormal("spread", 0.3)
        rate = pm.Normal("rate", centre, spread, dims="run")
        sigma = pm.LogNormal("sigma", -4, 0.5)
        u = pmpdae.Trajectory("u", falling(rate), pmpdae.ImplicitEuler(0.125), TIMES, sigma=sigma)
        pm.Normal("y", u[..., 0], 0.01, observed=euler(rates, 0))
        idata = pm.sample(500, tune=500, chains=2, cores=1, random_seed=0, progressbar=False)
    check, found = pmpdae.check_step(idata, model), idata["posterior"]["rate"]
    assert check.status == "biased"
    assert list(check.shift) == ["centre", "spread", "rate"]
    assert f"rate[{'abcde'[check.shift['rate'].argmin()]}] down" in check.verdict
    expected = (rates - found.mean(("chain", "draw"))) / found.std(("chain", "draw"))
    np.testing.assert_allclose(idata["step_check"]["rate"], expected, atol=0.6)


def test_a_large_shift_is_found_in_a_funnel_where_weights_fail():
    """Under a common mean and spread, the logarithms of eight starts are read almost exactly."""
    rng, logs, dt = np.random.default_rng(0), np.linspace(-0.02, 0.02, 8), 0.125
    with pm.Model() as model:
        centre, z = pm.Flat("centre"), pm.Normal("z", shape=8)
        start = pt.exp(centre + pt.exp(pm.Flat("log_spread")) * z)
        problem, scheme = falling(1.0, start), pmpdae.ImplicitEuler(dt)
        u = pmpdae.Trajectory("u", problem, scheme, [1.0], sigma=1e-6)
        pm.Normal("y", pt.log(u[:, 0, 0]), 1e-3, observed=logs - 1)
    bias = -1 - np.log(euler(1.0, dt)[-1])
    fitted = logs + bias + 1e-3 * rng.normal(size=(1000, 8))
    spread = np.sqrt(8 * fitted.var(axis=1) / rng.chisquare(7, 1000))
    centre = rng.normal(fitted.mean(axis=1), spread / np.sqrt(8))
    z, xi = (fitted - centre[:, None]) / spread[:, None], rng.normal(size=(1000, 8, 8, 1))
    check = pmpdae.check_step(trace(centre=centre, log_spread=np.log(spread), z=z, u_xi=xi), model)
    assert check.status == "biased"
    assert check.shift["centre"] == pytest.approx(-bias / centre.std(), rel=0.15)


def test_it_says_when_it_cannot_tell():
    idata, model, _ = fit(1 / 1024)
    draws = idata["posterior"]["rate"].values.ravel()
    traces = {
        "fewer than 40 draws": draws[:20],
        "have not converged": np.sort(draws),
        "never moved": np.full(100, 1.5),
        "NaN": np.append(draws[1:], np.nan),
    }
    for reason, each in traces.items():
        check = pmpdae.check_step(trace(rate=each), model)
        assert (check.ok, check.status) == (False, "unreliable")
        assert reason in check.verdict


def test_a_solution_that_blows_up_at_finer_steps_is_not_ok():
    with pm.Model() as model:
        problem = pmpdae.PDAE([[0]], f=lambda t, u: u**2, u0=[pm.Normal("start", 3, 0.1)])
        u = pmpdae.integrate(problem, pmpdae.SemiImplicitEuler(0.5), [1.0])
        pm.Normal("y", u, 100, observed=[[35.0]])
    check = pmpdae.check_step(trace(start=np.random.default_rng(0).normal(3, 0.1, 400)), model)
    assert check.status == "unreliable"
    assert "fails or still changes" in check.verdict


def test_bad_input():
    idata, model, _ = fit(0.25)
    with pytest.raises(TypeError, match="needs the model"):
        pmpdae.check_step(idata)
    with pytest.raises(ValueError, match="draws must be a whole number"):
        pmpdae.check_step(idata, model, draws=5)
    with pytest.raises(ValueError, match="no draws of 'rate'"):
        pmpdae.check_step(trace(other=np.zeros(100)), model)
    with pm.Model(), pytest.raises(ValueError, match="no step to check"):
        pm.Normal("rate")
        pmpdae.check_step(idata)
    idata["constant_data"] = az.dict_to_dataset({"start": np.array(2.0)}, sample_dims=[])
    with pytest.raises(ValueError, match="'start' differs"):
        pmpdae.check_step(idata, model)


@pytest.mark.parametrize(("Scheme", "ok"), [(pmpdae.ImplicitEuler, False), (pmpdae.Midpoint, True)])
def test_soil_at_one_hour(Scheme, ok):
    table = pd.read_csv(shared_file("data/soil_2013-06.csv"))[
        ["T_5cm", "T_10cm", "T_20cm", "T_50cm"]
    ]
    table, nodes, hours = table.to_numpy()[:240], np.arange(5, 51), np.arange(240)
    with pm.Model() as model:
        kappa = pm.Flat("kappa", shape=2)
        boundary = pmpdae.interpolate(hours, table[:, [0, 3]])
        u0 = np.interp(nodes, [5, 10, 20, 50], table[0])
        problem = pmpdae.models.layered_diffusion(nodes, kappa, [10], boundary=boundary, u0=u0)
        u = pmpdae.Trajectory("u", problem, Scheme(1.0), hours[24:], sigma=0)[:, [5, 15]]
        pm.Normal("y", u, 0.47, observed=table[24:, 1:3])
    # With 432 readings the posterior is Gaussian, around the least-squares fit.
    misfit = pytensor.function([kappa], (u - table[24:, 1:3]).ravel() / 0.47, "FAST_COMPILE")
    best = least_squares(misfit, [9.0, 16.0])
    covariance = np.linalg.inv(best.jac.T @ best.jac)
    draws = np.random.default_rng(0).multivariate_normal(best.x, covariance, 2000)
    check = pmpdae.check_step(trace(kappa=draws), model)
    assert check.ok == ok
    expected = ([8.79, 16.25] - best.x) / np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(check.shift["kappa"], expected, atol=0.2)


@pytest.mark.parametrize("jump", [0.5, 0.505])
def test_a_jump_passes_on_the_grid_and_off_it(jump):
    times = np.linspace(0.1, 2, 20)
    y = (1 - np.exp(-np.minimum(times, jump))) * np.exp(-np.maximum(times - jump, 0))
    with pm.Model() as model:
        power = pm.Flat("power")
        heater = pmpdae.PDAE([[1]], f=lambda t, u: pt.switch(t < jump, power, 0), u0=[0])
        pmpdae.Observed("y", heater, pmpdae.Midpoint(0.1), times, noise_sd=0.002, observed=y)
    fitted = value(model["y_mean"], {power: 1.0})[:, 0]
    mean, sd = fitted @ y / (fitted @ fitted), 0.002 / np.linalg.norm(fitted)
    assert abs(mean - 1) < 0.01 * sd
    idata = trace(power=np.random.default_rng(0).normal(mean, sd, 1000))
    assert pmpdae.check_step(idata, model).ok


def test_a_hyperprior_on_sigma_is_no_parameter():
    rate, _ = on_grid(lambda dt: LIKELIHOODS["normal"][1](euler(RATES, dt)), 0)
    with pm.Model() as model:
        sigma, problem = pm.LogNormal("sigma", pm.Normal("mu")), falling(pm.LogNormal("rate"))
        u = pmpdae.Trajectory("u", problem, pmpdae.Midpoint(1 / 64), TIMES, sigma=sigma)
        LIKELIHOODS["normal"][0](u[:, 0])
    mu, xi = np.random.default_rng(0).normal(size=2000), np.zeros((2000, 64, 1))
    check = pmpdae.check_step(trace(rate=rate, mu=mu, sigma=np.exp(mu), u_xi=xi), model)
    assert (check.status, list(check.shift)) == ("ok", ["rate"])


def test_data_that_a_forecast_overwrote_in_the_trace_are_not_trusted():
    idata, model, shift = fit(0.125)
    rate = idata.posterior["rate"].values.ravel()
    idata = trace(rate=rate, u=euler(rate, 0.125)[..., None])
    pm.set_data({"start": 0.5}, model)
    pm.sample_posterior_predictive(
        idata, model, extend_inferencedata=True, random_seed=0, backend="FAST_COMPILE"
    )
    with pytest.raises(ValueError, match="'u' differs"):
        pmpdae.check_step(idata, model)
    pm.set_data({"start": 1.0}, model)
    assert pmpdae.check_step(idata, model).shift["rate"] == pytest.approx(shift, rel=0.07)


def test_changed_data_on_which_the_solve_fails_are_not_taken_for_the_fitted_ones():
    idata, model, _ = fit(0.125)
    rate = idata.posterior["rate"].values.ravel()
    pm.set_data({"start": 1e200}, model)
    with pytest.raises(ValueError, match="'u' differs"):
        pmpdae.check_step(trace(rate=rate, u=euler(rate, 0.125)[..., None]), model)
