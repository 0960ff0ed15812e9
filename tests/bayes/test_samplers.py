"""Every way to fit, on one model whose prior reaches past a pole of the solution."""

import pickle

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pmpdae
from tests.helpers import value

TIMES, NOISE = np.array([0.5, 1.0]), 0.5
DATA = 1 / (1 - 0.5 * TIMES)
QUIET = {"random_seed": 0, "progressbar": False}
SHORT = {"draws": 600, "tune": 400, "chains": 2, **QUIET}
UNCOMPILED = {"compile_kwargs": {"mode": "FAST_COMPILE"}}


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        rate = pm.Normal("rate", 0.4, 0.5)  # u = 1 / (1 − rate t) blows up for rate > 1
        problem = pmpdae.PDAE([[0]], f=lambda t, u: rate * u**2, u0=[1])
        u = pmpdae.Trajectory("u", problem, pmpdae.Midpoint(0.02), TIMES, sigma=0)
        pm.Normal("y", u[:, 0], NOISE, observed=DATA)
    return model


RATES = np.linspace(-3, 0.99, 4000)
DENSITY = stats.norm.pdf(DATA, 1 / (1 - np.outer(RATES, TIMES)), NOISE).prod(axis=1)
DENSITY *= stats.norm.pdf(RATES, 0.4, 0.5)
MEAN = np.average(RATES, weights=DENSITY)

SAMPLERS = {
    "nutpie": lambda: pm.sample(**SHORT),
    "spawn": lambda: pm.sample(nuts_sampler="pymc", cores=2, mp_ctx="spawn", **SHORT),
    "c": lambda: pm.sample(nuts_sampler="pymc", backend="c", cores=1, **SHORT),
    "demz": lambda: pm.sample(
        step=pm.DEMetropolisZ(**UNCOMPILED), cores=1, **SHORT | {"draws": 2000}
    ),
    "smc": lambda: pm.sample_smc(600, chains=2, cores=1, **QUIET),
    "numpyro": lambda: pm.sample(nuts_sampler="numpyro", **SHORT),
    # Parallel chains need a device each, which PyMC cannot arrange once another test has used JAX.
    "blackjax": lambda: pm.sample(
        nuts_sampler="blackjax", nuts={"chain_method": "vectorized"}, **SHORT
    ),
}


SLOW = {"blackjax": pytest.mark.slow}  # what it asks beyond NumPyro has a test of its own


@pytest.mark.parametrize("name", [pytest.param(x, marks=SLOW.get(x, ())) for x in SAMPLERS])
def test_sampler_finds_the_posterior_and_survives_failures(model, name):
    if name in ("numpyro", "blackjax"):
        pytest.importorskip(name)
    with model:
        rate = SAMPLERS[name]().posterior["rate"].values
    assert rate.max() < 1
    assert abs(rate.mean() - MEAN) < 4 * az.mcse(rate) < 0.15


def test_vectorized_chains_each_get_their_own_gradient_or_failure(model):
    jax = pytest.importorskip("jax")
    from pymc.sampling.jax import get_jaxified_logp

    def exact(rate):
        misfit = stats.norm.logpdf(DATA, 1 / (1 - rate * TIMES), NOISE).sum()
        return misfit + stats.norm.logpdf(rate, 0.4, 0.5)

    rates = np.array([0.2, 2.0, -0.3])
    logp, (slope,) = jax.vmap(jax.value_and_grad(get_jaxified_logp(model)))([rates])
    assert logp[1] == -np.inf
    for k in 0, 2:
        difference = (exact(rates[k] + 1e-6) - exact(rates[k] - 1e-6)) / 2e-6
        assert_allclose([logp[k], slope[k]], [exact(rates[k]), difference], rtol=1e-3)


@pytest.fixture
def linear():
    """u = 2/3 start, so the posterior is normal with mean 6/5 and precision 1 + 4."""
    with pm.Model() as model:
        problem = pmpdae.PDAE([[1]], u0=[pm.Normal("start")])
        u = pmpdae.Trajectory("u", problem, pmpdae.ImplicitEuler(0.5), [0.5], sigma=0)
        pm.Normal("y", u, 1 / 3, observed=[[1]])
    return model


@pytest.mark.filterwarnings("ignore:`find_MAP` will:FutureWarning")
def test_map(linear):
    assert_allclose(pm.find_MAP(model=linear, progressbar=False, **UNCOMPILED)["start"], 6 / 5)


def test_advi(linear):
    fit = pm.fit(3000, obj_optimizer=pm.adagrad(learning_rate=0.3), model=linear, **QUIET)
    assert_allclose([value(fit.mean)[0], value(fit.std)[0]], [6 / 5, 5**-0.5], atol=0.05)


def test_failure_has_density_zero_and_the_model_pickles_twice(model):
    logp = model.compile_logp(mode="FAST_COMPILE")
    expected = logp({"rate": 0.3})
    for _ in range(2):
        model, logp = pickle.loads(cloudpickle.dumps((model, logp)))
        assert (
            logp({"rate": 0.3})
            == model.compile_logp(mode="FAST_COMPILE")({"rate": 0.3})
            == expected
        )
    assert logp({"rate": 2.0}) == -np.inf
