import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import cumulative_trapezoid

import pmpdae


@pytest.fixture(scope="module")
def fit():
    problem, scheme = pmpdae.models.fitzhugh_nagumo(), pmpdae.ImplicitEuler(0.04)
    return pmpdae.calibrate(problem, scheme, 2, draws=200, random_seed=0)


@pytest.mark.parametrize("temper", [1.0, 0.1])
def test_density_and_draws(fit, temper):
    with pm.Model() as model:
        sigma = pmpdae.CalibratedSigma("sigma", fit, temper=temper)
    assert_allclose(np.exp(model.initial_point()["sigma_log__"]), fit.sigma)

    at = fit.sigma * np.array([1, 0.2, 0.5, 0.9, 1.2, 2, 3])
    found, expected = pm.logp(sigma, at).eval(mode="FAST_COMPILE"), temper * fit.logp(at)
    assert_allclose(found - found[0], expected - expected[0], rtol=2e-3, atol=2e-3)

    grid = fit.sigma * np.geomspace(1e-3, 1e3, 4000)
    density = np.exp(pm.logp(sigma, grid).eval(mode="FAST_COMPILE"))
    mass = cumulative_trapezoid(density, grid, initial=0)
    assert_allclose(mass[-1], 1, rtol=1e-3)
    draws = pm.draw(sigma, 2000, random_seed=0, mode="FAST_COMPILE")
    assert stats.kstest(draws, lambda x: np.interp(x, grid, mass)).pvalue > 1e-3


@pytest.mark.parametrize("temper, message", [(0, "positive"), (1e-4, "too heavy a tail")])
def test_bad_temper(fit, temper, message):
    with pm.Model(), pytest.raises(ValueError, match=message):
        pmpdae.CalibratedSigma("sigma", fit, temper=temper)
