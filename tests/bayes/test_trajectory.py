import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pmpdae
from pmpdae._bayes.record import read_records
from tests.helpers import decay, decay_solution, every_scheme, final

TIMES = np.arange(1, 11) / 10
SCHEME = pmpdae.ImplicitEuler(0.1)
QUICK = {"mode": "FAST_COMPILE"}


def test_posterior_of_sigma_matches_its_closed_form():
    # The first state is Gaussian: an AR(1) process about the deterministic solution.
    k = np.arange(1, 11)
    memory = np.tril(1.1 ** -(k[:, None] - k + 1.0))
    mean, unit = np.sin(TIMES) / 2 + 1.1**-k, 0.1**3 / 2 * memory @ memory.T
    data = np.random.default_rng(0).multivariate_normal(mean, 4 * unit + 0.03**2 * np.eye(10))
    with pm.Model(), warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        u = pmpdae.Trajectory("u", decay(), SCHEME, TIMES, sigma=pm.LogNormal("sigma", 0, 1))
        pm.Normal("y", u[:, 0], 0.03, observed=data)
        idata = pm.sample(2000, chains=2, target_accept=0.95, random_seed=0, progressbar=False)

    x = np.linspace(-5, 4, 400)
    covariances = [np.exp(2 * each) * unit + 0.03**2 * np.eye(10) for each in x]
    weights = stats.norm.pdf(x) * [
        stats.multivariate_normal.pdf(data, mean, c) for c in covariances
    ]
    for power in 1, 2:
        draws = np.log(idata.posterior["sigma"]) ** power
        assert abs(draws.mean() - np.average(x**power, weights=weights)) < 4 * az.mcse(draws.values)
    assert idata.posterior.attrs["inference_library"] == "nutpie"
    assert abs(idata.posterior["u"].sum("u_state") - np.sin(TIMES)).max() < 1e-13
    assert idata.posterior["u_residual"].max() < 1e-13


@every_scheme
def test_prior_predictive_is_the_ensemble(Scheme):
    with pm.Model():
        pmpdae.Trajectory("u", decay(), Scheme(0.1), [0.55, 0], sigma=3.0)
        prior = pm.sample_prior_predictive(4, random_seed=0, compile_kwargs=QUICK).prior
    expected = pmpdae.solve(decay(), Scheme(0.1), [0.55, 0], sigma=3, xi=prior["u_xi"].values[0])
    assert_allclose(prior["u"][0], expected.u)
    assert prior["u_time"].values.tolist() == [0.55, 0]


def test_dist():
    u = pm.draw(
        pmpdae.Trajectory.dist(decay(), SCHEME, [0.1], sigma=2), 1000, random_seed=0, **QUICK
    )
    assert_allclose(u[:, 0, 0].std(), 2 * 0.1**1.5 / 2**0.5 / 1.1, rtol=0.1)


def test_zero_sigma_adds_no_latent_variable():
    with pm.Model() as model:
        u = pmpdae.Trajectory("u", decay(), SCHEME, [1], sigma=0)
    assert not model.free_RVs
    assert_allclose(u.eval(**QUICK)[0], final(decay(), SCHEME))


def test_nested_models_dims_and_batches():
    with pm.Model(coords={"run": ["a", "b", "c"], "species": ["V", "R"]}) as model:
        rate = pm.LogNormal("rate", dims="run")
        dims = "run", "t", "species"
        pmpdae.Trajectory("u", decay(rate), SCHEME, [0.3, 1], sigma=rate[:, None, None], dims=dims)
        with pm.Model("site"):
            pmpdae.Trajectory("u", decay(), SCHEME, [0.2], sigma=1)
        prior = pm.sample_prior_predictive(2, random_seed=0, compile_kwargs=QUICK)
    draw = prior.prior.to_dataset().isel(chain=0, draw=0)
    assert draw["u"].dims == dims
    assert draw["site::u"].dims == ("site::u_time", "site::u_state")
    b, xi = draw["rate"].values[1], draw["u_xi"].values[1]
    assert_allclose(draw["u"].sel(run="b", t=1), final(decay(b), SCHEME, sigma=b, xi=xi))
    assert set(read_records(prior)) == {"u", "site::u"}
    pytest.importorskip("graphviz")
    assert "rate -> u" in pm.model_to_graphviz(model).source


def test_data_in_every_place():
    with pm.Model():
        rate, push = pm.Data("rate", 1.0), pm.Data("push", np.zeros(2))
        knots, levels = pm.Data("knots", [0.0, 1.0]), pm.Data("levels", [0.0, 1.0])
        times, forcing = pm.Data("times", [0.5]), pmpdae.interpolate(knots, levels)
        problem = decay(rate, f=lambda t, u: push * forcing(t), g=forcing)
        pmpdae.Trajectory("u", problem, SCHEME, times, sigma=pm.Data("sigma", 1.0))
        new = {"knots": [0.0, 1.0, 3.0], "levels": [0.0, 2.0, 1.0], "times": [2.05, 0.1]}
        pm.set_data(new | {"rate": 2.0, "push": [1.0, 0.0], "sigma": 0.5})
        prior = pm.sample_prior_predictive(1, random_seed=0).prior
    table = pmpdae.interpolate(new["knots"], new["levels"])
    expected = decay(2.0, f=lambda t, u: [table(t), 0], g=table)
    expected = pmpdae.solve(expected, SCHEME, new["times"], sigma=0.5, xi=prior["u_xi"].values[0])
    assert_allclose(prior["u"][0], expected.u)


def test_do_and_observe():
    with pm.Model() as model:
        rate = pm.LogNormal("rate")
        u = pmpdae.Trajectory("u", decay(f=lambda t, u: (1 - rate) * u), SCHEME, TIMES, sigma=0)
        pm.Normal("y", u[:, 0], 0.1)
    data = decay_solution(TIMES)[:, 0]
    changed = pm.observe(pm.do(model, {"rate": 2.0}), {"y": data})
    expected = stats.norm.logpdf(data, pmpdae.solve(decay(2.0), SCHEME, TIMES).u[:, 0], 0.1)
    assert_allclose(changed.compile_logp(**QUICK)({}), expected.sum())


def test_single_precision_outside_and_double_inside():
    def logp_and_gradient():
        with pm.Model() as model:
            rate = pm.LogNormal("rate")
            problem = decay(rate, f=lambda t, u: -0.1 * rate * u**3, u0=[rate / 3, -rate / 3])
            u = pmpdae.Trajectory("u", problem, pmpdae.Midpoint(1e-4), pm.Data("t", [0.3]), sigma=0)
            pm.Normal("y", u, 1, observed=[[1, 2]])
        return u.dtype, model.compile_fn([model.logp(), model.dlogp()], **QUICK)(
            model.initial_point()
        )

    with pytensor.config.change_flags(floatX="float32"):
        dtype, single = logp_and_gradient()
    assert dtype == "float32"
    assert_allclose(np.hstack(single), np.hstack(logp_and_gradient()[1]), rtol=1e-6)


def test_bad_input_leaves_the_model_as_it_was():
    with pytest.raises(TypeError, match=r"with pm\.Model"):
        pmpdae.Trajectory("u", decay(), SCHEME, TIMES, sigma=1)
    with pm.Model(coords={"t": [1, 2]}) as model:
        for changes, message in [
            ({"sigma": -1}, "negative"),
            ({"dims": "t"}, "a name for time and one for the state"),
            ({"dims": ("t", "x")}, "'t' has length 2"),
            ({"times": [-1]}, "before t0"),
        ]:
            with pytest.raises(ValueError, match=message):
                pmpdae.Trajectory("u", decay(), SCHEME, **{"times": TIMES, "sigma": 1} | changes)
    assert not model.named_vars
