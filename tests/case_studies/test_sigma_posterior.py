import numpy as np
import pytest
import xarray as xr
from scipy import stats

import pmpdae
from case_studies import sigma_posterior as study


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sigma_posterior")
    study.main(["--quick", "--out", str(folder)])
    result = xr.load_dataset(folder / "densities.nc")
    return {k: study.summary(result.sel(trajectory=k)).sort_index() for k in study.TRAJECTORIES}


@pytest.fixture
def table(tables):
    return tables["paper"]


def test_extrapolation_leaves_a_smaller_sigma_that_falls_with_the_step(tables):
    paper, left = (tables[name]["σ*"]["steps"] for name in study.TRAJECTORIES)
    assert left["8"] < 0.3 * paper["8"]
    assert left["64"] < 0.25 * left["8"]
    wrong = tables["extrapolated"].loc["steps, wrong model"]
    assert (wrong["median"] > 5 * wrong["σ*"]).all()


def test_the_quadrature_agrees_with_the_moments_of_nonlinear_paths(table):
    case, row = study.Case(), table.loc["scheme", "ImplicitEuler"]
    problem, scale = pmpdae.models.heat(study.NODES), row["median"]
    u = pmpdae.solve(problem, case.solver, study.TIMES, sigma=scale, draws=10_000, random_seed=0).u
    paths = u.values[..., study.SENSORS].reshape(10_000, -1)
    mean, unit, data = paths.mean(0), np.cov(paths.T) / scale**2, study.readings(case).ravel()
    sigma = np.linspace(0.3, 3, 400) * scale
    noise = case.noise_sd**2 * np.eye(mean.size)
    logp = [stats.multivariate_normal.logpdf(data, mean, s**2 * unit + noise) for s in sigma]
    mass = np.cumsum(np.exp(logp) * stats.lognorm.pdf(sigma, 1, scale=row["σ*"]))
    expected = np.interp([0.05, 0.5, 0.95], mass / mass[-1], sigma)
    np.testing.assert_allclose(row[["5 %", "median", "95 %"]], expected, rtol=0.03)


def test_sigma_stays_near_sigma_star_unless_the_model_is_wrong(table):
    ratio = table["median"] / table["σ*"]
    assert ratio["steps"].between(0.5, 2).all()
    wrong = ratio["steps, wrong model"]
    assert wrong["64"] > 5 * wrong["8"]


def test_noisy_data_return_the_prior_and_precise_data_overrule_a_vague_one(table):
    width = np.log(table["95 %"] / table["5 %"])
    assert width["data noise", "0.1"] == pytest.approx(2 * stats.norm.ppf(0.95), rel=0.15)
    assert width["data noise", "0.0001"] < 0.5
    median = table["median"]["prior"]
    assert median["LogNormal(1, 3)"] == pytest.approx(median["LogNormal(σ*, 1)"], rel=0.02)
    assert median["HalfNormal(1)"] < median["π(σ)"] < median["LogNormal(σ*, 1)"]


def test_pi_surrounds_sigma_star(table):
    assert table["σ*"].between(table["π 5 %"], table["π 95 %"]).all()
