"""Other ways to hold a model and to make a trace."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import nutpie
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from pymc.model.transform.optimization import freeze_model
from scipy.special import softmax

import pmpdae
from pmpdae._report.evidence import Evidence
from pmpdae._report.topics.sampling import convergence
from tests.bayes.test_observed import GAPS, QUICK, TIMES, observe
from tests.helpers import decay, decay_solution


@pytest.fixture(scope="module", params=["alike", pytest.param("nutpie", marks=pytest.mark.slow)])
def fit(request):
    """With data in a prior, in the times and in the noise, and with gaps."""
    with pm.Model() as model:
        problem = decay(pm.Normal("rate", pm.Data("guess", 1.0), 0.3))
        times, noise_sd = pm.Data("times", TIMES), pm.Data("sd", 0.01)
        observe(problem, pmpdae.Midpoint(0.125), times, observed=GAPS, noise_sd=noise_sd)
    if request.param == "alike":  # a posterior and nothing else, without the cost of compiling
        rates = np.linspace(1, 1.6, 601)
        density = model.compile_logp(mode="FAST_COMPILE")
        weights = softmax([density({"rate": each}) for each in rates])
        draws = np.random.default_rng(0).choice(rates, (2, 100), p=weights)
        free = az.from_dict({"posterior": {"rate": draws}}).posterior.to_dataset()
        whole = pm.compute_deterministics(free, model=model, extend_dataset=True, **QUICK)
        return xr.DataTree.from_dict({"posterior": whole}), model
    compiled = nutpie.compile_pymc_model(model)
    return nutpie.sample(compiled, draws=600, chains=2, cores=1, seed=0, progress_bar=False), model


def test_a_trace_from_nutpie_itself_with_a_frozen_model(fit, tmp_path):
    idata, model = fit[0].copy(), freeze_model(fit[1])
    found = pmpdae.predict(idata.isel(draw=[0], missing_dims="ignore"), "y", [0.4], model)
    expected = decay_solution([0.4], idata.posterior["rate"][0, 0].item())
    assert_allclose(found.u[0, 0], expected, atol=1e-5)
    with model:
        assert pmpdae.check_step(idata).status == "ok"
    figure = pmpdae.plots.plot_trajectory(idata, model=model)
    dots = [x.get_ydata() for x in figure.axes[0].lines if x.get_marker() == "o"]
    assert_allclose(np.concatenate(dots), GAPS[:2, 0])
    plt.close(figure)

    text = pmpdae.report(idata, tmp_path / "report.html", model).read_text(encoding="utf-8")
    assert "of 4 readings lie in their 90" in text
    assert "could not be computed" not in text
    assert "never moved" not in text
    assert "constant_data" not in idata.children


def test_without_its_model_the_remedy_is_named(fit):
    with pytest.raises(ValueError, match=r"nutpie\.sample.*model="):
        pmpdae.plots.plot_trajectory(fit[0])


def test_chains_in_different_modes_are_not_told_to_go_on(fit):
    rng = np.random.default_rng(0)
    apart = rng.normal([[1.3], [2.0], [1.3]], 0.02, (3, 300))
    idata = az.from_dict({"posterior": {"rate": apart}})
    text = convergence(Evidence(idata, None)).text
    assert "rate is about 1.299" in text
    assert "in chains 0 and 2; " in text
    for each in text, pmpdae.check_step(idata, fit[1]).verdict:
        assert "different modes" in each
        assert "longer" not in each

    drifting = np.cumsum(rng.normal(size=(2, 300)), axis=1) + np.array([[0], [200]])
    text = convergence(Evidence(az.from_dict({"posterior": {"rate": drifting}}), None)).text
    assert "Sample for longer" in text
    assert "modes" not in text
