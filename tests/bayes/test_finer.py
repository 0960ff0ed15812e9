"""A cooling rod on 8 cells, corrected by 16 and 32. The exact mesh has a closed form."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import softmax

import pmpdae
from pmpdae._report.evidence import Evidence
from pmpdae._report.verdict import findings
from tests.helpers import value
from tests.mesh import rods
from tests.mesh.rods import KAPPAS, TIMES, cooling, moments, posterior, rod, sensors

SD = 0.002
DATA = np.random.default_rng(0).normal(cooling(1.1, None), SD)
SCHEME = pmpdae.Radau()
QUICK = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "progressbar": False}


def observe(kappa, data=DATA, H=sensors, times=TIMES, meshes=(16, 32), **options):
    finer = [(rod(kappa, cells), H(cells)) for cells in meshes]
    options = {"noise_sd": SD, "H": H(8), "finer": finer} | options
    return pmpdae.Observed("y", rod(kappa, 8), SCHEME, times, observed=data, **options)


def mean_at(model, kappa):
    point = {model.kappa: kappa, model.y_mesh_eta: np.zeros(2)}
    return value(model.y_mean, point)


def density_at(model, kappas):
    logp = model.compile_logp(mode="FAST_COMPILE")
    return np.array([logp({"kappa_log__": np.log(x), "y_mesh_eta": np.zeros(2)}) for x in kappas])


def by_quadrature(model):
    """Weights of KAPPAS. Here the factors move the readings by far less than the noise."""
    grid = np.linspace(1.05, 1.2, 301)
    density = density_at(model, grid) - np.log(grid)
    return softmax(np.interp(KAPPAS, grid, density, -np.inf, -np.inf))


def trace(weights):
    return rods.trace(weights, y_mesh_eta=np.random.default_rng(1).normal(size=(2000, 2)))


@pytest.fixture(scope="module")
def fit():
    with pm.Model() as model:
        observe(pm.LogNormal("kappa"))
        idata = trace(by_quadrature(model)).isel(draw=slice(300))
        pm.compute_deterministics(idata, extend_dataset=True, **QUICK)
        prior = pm.sample_prior_predictive(2, random_seed=0, compile_kwargs=QUICK["compile_kwargs"])
    for group in "constant_data", "observed_data":
        idata[group] = prior[group]
    return model, idata


def test_the_posterior_is_that_of_an_exact_mesh(fit):
    model, idata = fit
    exact, coarse = (
        moments(posterior(stats.norm.logpdf(DATA, cooling(KAPPAS, k), SD))) for k in (None, 8)
    )
    mean, sd = moments(by_quadrature(model))
    assert abs(coarse[0] - exact[0]) > 4 * exact[1]
    assert abs(mean - exact[0]) < 0.02 * exact[1]
    assert sd == pytest.approx(exact[1], rel=0.02)
    check = pmpdae.check_mesh(idata, model=model)
    assert check.status == "ok" and "correction held" in check.verdict
    assert set(check.shift) == {"kappa"} and check.order == pytest.approx(2, abs=0.05)
    assert pmpdae.check_step(idata, model).status == "ok"
    with pytest.raises(ValueError, match="finer meshes of its own"):
        pmpdae.check_mesh(idata, model, model)


def test_loo_predictive_draws_and_the_report(fit, tmp_path):
    model, idata = fit[0], fit[1].isel(draw=slice(150))
    idata.children = {k: x for k, x in idata.children.items() if not k.endswith("_check")}
    alone = findings(Evidence(idata, None))
    assert alone["Does the model fit?"].answer == "Yes"
    assert "no check that this held" in alone["Is the mesh fine enough?"].text
    page = pmpdae.report(idata, tmp_path / "report.html", model).read_text("utf-8")
    assert "correction held" in page and "could not be computed" not in page

    pm.compute_log_likelihood(idata, model=model, **QUICK)
    exact = stats.norm.logpdf(DATA, cooling(idata.posterior["kappa"].values, None), SD)
    np.testing.assert_allclose(
        idata.log_likelihood["y"].mean(("chain", "draw")), exact.mean((0, 1)), atol=0.05
    )
    assert az.loo(idata, pointwise=True).elpd_i.shape == DATA.shape
    drawn = pm.sample_posterior_predictive(idata, model, random_seed=0, **QUICK)
    centre = drawn.posterior_predictive["y"].mean(("chain", "draw"))
    np.testing.assert_allclose(
        centre, cooling(float(idata.posterior["kappa"].mean()), None), atol=SD / 4
    )


def test_new_readings_move_the_anchor_and_new_times_keep_it():
    with pm.Model() as model:
        observe(pm.LogNormal("kappa"), pm.Data("data", DATA), times=pm.Data("times", TIMES))
        logp = model.compile_logp(mode="FAST_COMPILE")
        pm.set_data({"data": cooling(0.6, None)})
        near = [
            logp({"kappa_log__": np.log(x), "y_mesh_eta": np.zeros(2)})
            for x in (0.6 - 3e-4, 0.6, 0.6 + 3e-4)
        ]
        assert np.argmax(near) == 1
        np.testing.assert_allclose(mean_at(model, 0.61), cooling(0.61, None), atol=5e-6)
        pm.set_data({"times": [0.3, 0.4]})
        later = np.outer(
            np.exp(-0.6 * np.pi**2 * np.array([0.3, 0.4])), np.sin(np.pi * rods.PLACES)
        )
        np.testing.assert_allclose(mean_at(model, 0.6), later, atol=5e-6)


def test_a_batch_with_gaps_a_function_for_H_and_correlated_proportional_errors():
    truth = np.array([0.7, 1.3])
    data = 2 * cooling(truth, None) ** 2
    data[0, 1, 2] = np.nan
    with pm.Model() as model:
        gain, share = pm.Normal("gain", 2, 0.01), pm.LogNormal("share", -6, 0.1)
        observe(
            pm.LogNormal("kappa", shape=2),
            data,
            lambda cells: lambda t, u: gain * u[sensors(cells)] ** 2,
            noise_sd=lambda y: share * y,
            correlation_time=0.1,
        )
    point = {model.kappa: 1.01 * truth, model.gain: 2.02, model.y_mesh_eta: np.zeros(2)}
    expected = 2.02 * cooling(1.01 * truth, None) ** 2
    read = np.isfinite(data)
    np.testing.assert_allclose(value(model.y_mean, point)[read], expected[read], rtol=1e-4)
    assert np.isfinite(model.compile_dlogp(mode="FAST_COMPILE")(model.initial_point())).all()


def test_copies_of_the_model():
    with pm.Model() as model:
        observe(pm.LogNormal("kappa") * pm.LogNormal("factor"), None)
    fixed = pm.do(model, {"kappa": 0.55, "factor": 2.0})
    drawn = pm.draw(fixed["y"], 100, random_seed=0, mode="FAST_COMPILE")
    np.testing.assert_allclose(drawn.mean(axis=0), cooling(1.1, None), atol=SD / 2)
    fitted = pm.observe(pm.do(model, {"factor": 2.0}), {"y": cooling(1.1, None)})
    assert density_at(fitted, [0.5498, 0.55, 0.5502]).argmax() == 1


def test_the_check_tells_when_the_correction_did_not_hold():
    """A far anchor leaves a correction that is wrong where the posterior lies."""
    with pm.Model() as model:
        observe(pm.LogNormal("kappa"), anchor={"kappa": 0.2})
    weights = by_quadrature(model)
    idata, (mean, sd) = trace(weights), moments(weights)
    exact, _ = moments(posterior(stats.norm.logpdf(DATA, cooling(KAPPAS, None), SD)))
    check = pmpdae.check_mesh(idata, model=model)
    assert check.status == "biased" and "did not hold" in check.verdict
    assert check.shift["kappa"] == pytest.approx((exact - mean) / sd, rel=0.2)


def test_a_second_mesh_without_finer_ones_is_not_passed_over():
    with pm.Model() as model:
        observe(kappa := pm.LogNormal("kappa"))
        pm.Potential("other", 0 * pt.sum(pmpdae.integrate(rod(kappa, 12), SCHEME, [0.1])))
    weights = posterior(stats.norm.logpdf(DATA, cooling(KAPPAS, None), SD))
    idata = trace(weights)
    check = pmpdae.check_mesh(idata, model=model)
    assert check.status == "unreliable" and "13 states and no finer" in check.verdict


def test_bad_meshes_are_refused():
    for finer, error, message in [
        (lambda k: [rod(k, 16)], TypeError, r"pairs \(problem, H\)"),
        (lambda k: (rod(k, 16), sensors(16)), TypeError, r"pairs \(problem, H\)"),
        (lambda k: [(rod(k, 4), sensors(4))], ValueError, "coarse to fine"),
        (lambda k: [(rod(k, 16), [4, 8])], ValueError, r"shape \(3, 2\)"),
        (lambda k: [(rod(k, 16), [4, 8, 99])], ValueError, r"In finer\[0\]: H holds"),
        (lambda k: [(rod(k * np.ones(2), 16), sensors(16))], ValueError, "same batch"),
        (lambda k: [(rod(pm.LogNormal("other"), 16), sensors(16))], ValueError, "same variables"),
        (lambda k: [(rod(1.0, 16), sensors(16))], ValueError, "does not depend on kappa"),
    ]:
        with pm.Model(), pytest.raises(error, match=message):
            observe(kappa := pm.LogNormal("kappa"), finer=finer(kappa))
