"""`Trajectory(..., extrapolate=True)`."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from pymc.pytensorf import rewrite_pregrad

import pmpdae
from pmpdae._bayes.record import read_records
from tests.bayes.test_predict import fitted
from tests.helpers import check_gradient, decay, decay_solution, value

TIMES = np.array([0.25, 0.6, 0.9])
EULER = pmpdae.ImplicitEuler(0.25)


def model_of(sigma=0.05, rate=lambda: pm.LogNormal("rate", 0, 0.3)):
    with pm.Model() as model:
        pmpdae.Trajectory("u", decay(rate()), EULER, TIMES, sigma=sigma, extrapolate=True)
    return model


def test_with_no_noise_it_is_richardsons_formula():
    times = np.array([0.5, 1.0])
    with pm.Model() as model:
        u = pmpdae.Trajectory("u", decay(), EULER, times, sigma=0, extrapolate=True)
    middle, fine = ((1 + dt) ** (-times / dt) for dt in (0.125, 0.0625))
    assert not model.free_RVs
    assert_allclose(value(u)[:, 0], np.sin(times) / 2 + 2 * fine - middle)


def test_paths_keep_the_constraint_and_surround_the_truth():
    sigma = pmpdae.calibrate(decay(), EULER, 1, extrapolate=True, random_seed=0).sigma
    idata = fitted(model_of(sigma, lambda: 1.0), 300)
    u, truth = idata.posterior["u"].values[0], decay_solution(TIMES)
    plain = np.abs(pmpdae.solve(decay(), EULER, TIMES).u.values - truth)
    assert_allclose(u.sum(axis=-1), np.sin(TIMES) + np.zeros((300, 1)), atol=1e-13)
    assert (np.abs(u.mean(axis=0) - truth) < u.std(axis=0)).all()
    assert (u.std(axis=0) < 0.3 * plain).all()
    record = read_records(idata)["u"]
    assert (record.extrapolate, record.xi, record.factors) == (True, "u_xi", "u_eta")


def test_gradient():
    with model_of() as model:
        pm.StudentT("y", 4, mu=model["u"], sigma=0.01, observed=decay_solution(TIMES))
    rng = np.random.default_rng(0)
    point = {x: rng.normal(size=x.type.shape) for x in model.value_vars}
    check_gradient(rewrite_pregrad(model.logp()), point)


@pytest.mark.parametrize("sigma", [0, 0.05])
@pytest.mark.parametrize("shape", [(), (2,)])
def test_predict_keeps_the_fitted_paths(sigma, shape):
    model = model_of(sigma, lambda: pm.LogNormal("rate", 0, 0.3, shape=shape))
    idata = fitted(model, 3)
    stored = idata.posterior["u"].values
    early, late = (pmpdae.predict(idata, "u", t, model).u for t in (TIMES[:1], [*TIMES, 2]))
    assert_allclose(early, stored[..., :1, :], atol=1e-13)
    assert_allclose(late[..., :3, :], stored, atol=1e-5 if sigma == 0 else 1e-13)
    assert_allclose(late.sel(time=2).sum("state"), np.sin(2))


def test_a_forecast_has_the_spread_of_a_longer_trajectory():
    model = model_of(0.05, lambda: 1.0)
    found = pmpdae.predict(fitted(model, 400), "u", [2.0], model, random_seed=0).u.values[0]
    longer = pmpdae.Trajectory.dist(decay(), EULER, [2.0], sigma=0.05, extrapolate=True)
    expected = pm.draw(longer, 400, random_seed=1, mode="FAST_COMPILE")
    assert_allclose(found.std(axis=0), expected.std(axis=0), rtol=0.15)


def test_a_sigma_calibrated_for_the_other_kind_is_refused():
    found = pmpdae.calibrate(decay(), EULER, 1, draws=50, random_seed=0)
    with pm.Model(), pytest.raises(ValueError, match="Give both the same"):
        sigma = pmpdae.CalibratedSigma("sigma", found)
        pmpdae.Trajectory("u", decay(), EULER, TIMES, sigma=sigma, extrapolate=True)
