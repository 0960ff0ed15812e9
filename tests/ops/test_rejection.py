"""u' = rate u² from 1 has a pole before t = 1 if rate > 1, and the solve then fails."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pmpdae

UNCOMPILED = {"mode": "FAST_COMPILE"}


def end(rate, start=1.0):
    problem = pmpdae.PDAE([[0]], f=lambda t, u: rate * u**2, u0=[start])
    return pmpdae.integrate(problem, pmpdae.Midpoint(0.02), [1.0])[0, 0]


def in_a_scan(rate):
    return pytensor.scan(end, [rate[None]], return_updates=False)[0]


def misfit(u):
    return -2 * (u - 2) ** 2


TERMS = {
    "potential": lambda rate: pm.Potential("y", misfit(end(rate))),
    "masked": lambda rate: pm.Potential("y", pt.nan_to_num(misfit(end(rate)))),
    "custom": lambda rate: pm.CustomDist("y", end(rate), logp=lambda y, u: misfit(u), observed=2),
    "scan": lambda rate: pm.Potential("y", misfit(in_a_scan(rate))),
}


def build(term, prior=pm.Flat):
    with pm.Model() as model:
        TERMS[term](prior("rate"))
    return model


@pytest.mark.parametrize("term", TERMS)
def test_every_form_of_the_log_density_is_minus_infinity(term):
    model = build(term)
    with_slope = model.logp_dlogp_function(ravel_inputs=True, **UNCOMPILED)
    with_slope.set_extra_values({})
    of_data = model.compile_fn(model.datalogp, **UNCOMPILED)
    for logp in model.compile_logp(**UNCOMPILED), of_data:
        assert logp({"rate": 3.0}) == -np.inf
        assert_allclose(logp({"rate": 0.2}), misfit(1.25), rtol=1e-4)
    assert with_slope(np.array([3.0]))[0] == -np.inf
    assert_allclose(with_slope(np.array([0.2]))[1], [3 * 1.25**2], rtol=1e-4)


def test_the_solve_itself_stays_nan():
    rate = pt.dscalar()
    assert np.isnan(misfit(end(rate)).eval({rate: 3.0}, **UNCOMPILED))


@pytest.mark.parametrize("sampler", ["smc", "slice"])
def test_samplers_that_nan_would_mislead(sampler):
    rates = np.linspace(-4, 0.99, 4000)
    density = np.exp(misfit(1 / (1 - rates)) - rates**2 / 2)
    options = {"chains": 1, "random_seed": 0, "progressbar": False}
    with build("potential", pm.Normal):
        if sampler == "smc":
            idata = pm.sample_smc(1000, compile_kwargs=UNCOMPILED, **options)
        else:
            idata = pm.sample(1000, tune=100, step=pm.Slice(compile_kwargs=UNCOMPILED), **options)
    draws = idata.posterior["rate"].values
    assert draws.max() < 1
    assert abs(draws.mean() - np.average(rates, weights=density)) < 0.2 * draws.std()
