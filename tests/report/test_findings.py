import arviz_stats
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pmpdae
from pmpdae._bayes.record import read_records
from pmpdae._report.evidence import Evidence
from pmpdae._report.topics.fit import fit as model_fit
from pmpdae._report.topics.sampling import convergence
from pmpdae._report.topics.solver_error import sigma
from pmpdae._report.verdict import findings, headline
from tests.report.traces import SCHEME, awkward, prior_as_posterior, tree


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def test_the_summary_is_that_of_arviz():
    idata = tree(posterior={"a": normal(2, 200, 2, 3).cumsum(1), "b": normal(2, 200) * 1e-7})
    ours = Evidence(idata, None).summary.table.set_index("name")
    theirs = arviz_stats.summary(idata, ci_prob=0.9, round_to="none")
    np.testing.assert_allclose(ours.loc[theirs.index, theirs.columns], theirs)


@pytest.mark.parametrize(
    ("draws", "answer", "words"),
    [
        (normal(2, 500), "Yes", "highest R-hat"),
        (normal(2, 500, 3) * [1, 0, 1], "Yes", "highest R-hat"),
        (normal(2, 500) + np.array([[0], [1]]), "No", "disagree"),
        (normal(2, 500).cumsum(1), "No", "effective draws"),
        (normal(2, 100), "Not surely", "Sample for longer"),
        (normal(1, 1000), "Not surely", "One chain"),
        (normal(1, 1000) + np.linspace(0, 3, 1000), "No", "disagree"),
        (normal(2, 3), "No", "too few"),
        (np.ones((2, 500)), "No", "never moved"),
        (np.ones((2, 500)) * [[1], [2]], "No", "disagree"),
        (np.where(normal(2, 500) > 3, np.nan, normal(2, 500)), "No", "NaN"),
    ],
)
def test_convergence(draws, answer, words):
    found = convergence(Evidence(tree(posterior={"a": draws}), None))
    assert found.answer == answer and words in found.text


def test_a_divergence_is_never_passed_over():
    diverging = np.arange(1000).reshape(2, 500) == 7
    idata = tree(posterior={"a": normal(2, 500)}, sample_stats={"diverging": diverging})
    found = convergence(Evidence(idata, None))
    assert found.answer == "No" and "1 of 1,000" in found.text


@pytest.mark.parametrize(
    "spoil", [lambda x: x + 1, lambda x: x * 4, lambda x: np.where(x > 2, np.nan, x)]
)
def test_one_bad_entry_among_ten_thousand_is_found(spoil):
    z = normal(2, 400, 100, 100)
    z[..., 0, :] = 0.1
    idata = tree(posterior={"z": z})
    assert convergence(Evidence(idata, None)).answer == "Yes"
    z[1, :, 37, 41] = spoil(z[1, :, 37, 41])
    found = convergence(Evidence(idata, None))
    assert found.answer == "No" and "z[37, 41]" in found.text


@pytest.mark.parametrize(
    ("change", "answer"),
    [(lambda s: s, "Hardly"), (lambda s: s / 3, "Yes"), (lambda s: np.sqrt(s * np.exp(2)), "Yes")],
)
def test_sigma_is_informed_if_it_moved_or_narrowed(change, answer):
    idata = awkward()
    draws = idata.posterior[read_records(idata)["sub::u"].sigma]
    draws.values[:] = change(draws.values)
    assert sigma(Evidence(idata, None)).answer == answer


def test_sigma_far_above_its_calibration_and_an_array_sigma():
    problem = pmpdae.models.heat(4)
    fit = pmpdae.calibrate(problem, SCHEME, 0.05, draws=100, random_seed=0)
    with pm.Model() as model:
        scale = pm.LogNormal("s", np.log(fit.sigma), 0.2, shape=4)
        pmpdae.Trajectory("u", problem, SCHEME, [0.05], sigma=scale, calibration=fit)
    idata = prior_as_posterior(model, draws=100)
    assert "sample_prior_predictive" in sigma(Evidence(idata, None)).text
    idata["prior"] = idata["posterior"].copy(deep=True)
    assert sigma(Evidence(idata, None)).answer == "Hardly"
    idata.posterior["s"].values[..., 2] *= 5
    found = sigma(Evidence(idata, None))
    assert (found.answer, found.level) == ("Yes", "caution") and "misfit" in found.text
    assert "absorbs misfit" in model_fit(Evidence(idata, None)).text


def test_sigma_is_calibrated_now_if_the_trace_does_not_know_its_star():
    problem = pmpdae.models.heat(4)
    star = pmpdae.calibrate(problem, SCHEME, 0.05, draws=100, random_seed=0).sigma
    for factor, absorbs in (1, False), (8, True):
        with pm.Model() as model:
            scale = pm.LogNormal("s", np.log(factor * star), 0.2)
            problem = pmpdae.models.heat(4, pm.LogNormal("kappa", 0, 0.01))
            pmpdae.Trajectory("u", problem, SCHEME, [0.05], sigma=scale)
        found = model_fit(Evidence(prior_as_posterior(model, draws=30), model))
        assert ("absorbs misfit" in found.text) == absorbs


@pytest.mark.parametrize("factor", [1, 2])
def test_a_sigma_that_pm_do_has_fixed_is_no_question(factor):
    with pm.Model() as model:
        scale, problem = pm.LogNormal("s"), pmpdae.models.heat(4, pm.LogNormal("kappa"))
        pmpdae.Trajectory("u", problem, SCHEME, [0.05], sigma=scale if factor == 1 else 2 * scale)
    idata = prior_as_posterior(pm.do(model, {"s": 0.25}), draws=20)
    assert sigma(Evidence(idata, None)) is None
    assert "never moved" not in convergence(Evidence(idata, None)).text
    with pytest.raises(ValueError, match=f"fixed at {0.25 * factor}"):
        pmpdae.plots.plot_sigma(idata)


@pytest.mark.parametrize(
    ("status", "level"),
    [
        ("ok", "good"),
        ("wide", "good"),
        ("biased", "bad"),
        ("unreliable", "caution"),
        (0, "caution"),
    ],
)
def test_the_headline_is_good_only_after_a_passed_step_check(status, level):
    idata = tree(posterior={"a": normal(2, 500)}, posterior_predictive={"y": normal(2, 500, 3)})
    idata["observed_data"] = xr.DataTree(xr.Dataset({"y": ("k", [0.5, -1, 0.2])}))
    if status:
        idata["step_check"] = xr.DataTree(xr.Dataset(attrs={"status": status, "verdict": "So."}))
    assert headline(findings(Evidence(idata, None)))[0] == level
    idata["observed_data"]["y"].values += 10
    assert headline(findings(Evidence(idata, None)))[0] == "bad"
    del idata["posterior_predictive"]
    assert headline(findings(Evidence(idata, None)))[0] != "good"
