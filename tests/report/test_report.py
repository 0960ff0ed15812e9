import json
import os
from pathlib import Path

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pmpdae
from tests.report.traces import QUICK, SCHEME, awkward, prior_as_posterior, section, tree

FAULT = "could not be computed"


@pytest.fixture(autouse=True)
def headless():
    plt.switch_backend("agg")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "report.html"


@pytest.fixture
def tiny():
    return tree(posterior={"a": np.ones((1, 2))})


@pytest.fixture(scope="module")
def decay():
    """u' = −k u at so coarse a step that k comes out too high. The second state is pinned."""
    times = np.array([0.5, 1.0, 1.5])
    with pm.Model() as model:
        k = pm.LogNormal("k", 0.2, 0.1)
        problem = pmpdae.PDAE(k * np.eye(2), [0, 1], g=[2], u0=[1, 2])
        u = pmpdae.Trajectory("u", problem, pmpdae.ImplicitEuler(0.5), times, sigma=0)
        pm.Normal("y", u[:, 0], 0.01, observed=pm.Data("readings", np.exp(-times)))
        options = {"chains": 1, "random_seed": 0, "progressbar": False} | QUICK
        idata = pm.sample(600, tune=300, step=pm.Metropolis(scaling=0.05, **QUICK), **options)
    return model, idata, options


def test_with_a_model_it_checks_and_predicts_and_changes_nothing(decay, path):
    model, idata, _ = decay
    before, settings, figures = idata.copy(deep=True), dict(mpl.rcParams), plt.get_fignums()
    with model:
        assert pmpdae.report(idata, str(path)) == path
    assert idata.identical(before)
    assert dict(mpl.rcParams) == settings and plt.get_fignums() == figures

    check = pmpdae.check_step(before, model)
    assert check.status == "biased" and check.verdict in section(path, "verdict")
    assert "One chain" in section(path, "verdict") and "σ fixed at 0" in section(
        path, "solver-error"
    )
    assert f"k {check.shift['k']:+z.2f}" in section(path, "solver-error")
    assert f"k {idata.posterior['k'].mean():.3f}" in section(path, "summary")
    assert "of 3 readings lie in" in section(path, "fit")
    assert "Only Hamiltonian samplers" in section(path, "energy")
    assert "u Trajectory ImplicitEuler dt = 0.5 1 1 0 2 1" in section(path, "scheme-and-versions")
    assert f"pymc {pm.__version__}" in section(path, "scheme-and-versions")
    assert FAULT not in path.read_text("utf-8")


def test_without_a_model_it_says_how_to_get_the_rest_also_for_smc(decay, path):
    model, _, options = decay
    pmpdae.report(pm.sample_smc(60, model=model, cores=1, **options), path)
    assert "pmpdae.check_step(idata, model)" in section(path, "verdict")
    assert "pm.sample_posterior_predictive" in section(path, "fit")
    assert FAULT not in path.read_text("utf-8")


def test_a_model_with_other_data_predicts_nothing(decay, path):
    model, idata, _ = decay
    readings = model["readings"].get_value()
    try:
        pm.set_data({"readings": readings + 1}, model)
        pmpdae.report(idata, path, model)
    finally:
        pm.set_data({"readings": readings}, model)
    for part in "verdict", "fit":
        assert "differs from the one that the trace was fitted to" in section(path, part)


def test_ten_thousand_latent_variables_make_a_short_report(path):
    with pm.Model() as model:
        problem = pmpdae.models.heat(500, pm.LogNormal("kappa", 0, 0.1))
        u = pmpdae.Trajectory("u", problem, SCHEME, np.linspace(0.05, 0.5, 10), sigma=1.0)
        pm.Normal("y", u, 0.1, observed=np.zeros((10, 500)))
    pmpdae.report(prior_as_posterior(model, draws=100), path)
    page = path.read_text("utf-8")
    assert "4 of 10,001 entries" in section(path, "summary")
    assert "of 5,000 readings" in section(path, "fit")
    assert "for 6 of 500 series" in section(path, "trajectory")
    assert page.count("<img") <= 20 and len(page) < 1.5e6 and FAULT not in page


def test_a_trace_from_elsewhere(path):
    rng = np.random.default_rng(0)
    groups = {"posterior": {"a": rng.normal(size=(2, 500)), "n": rng.poisson(3, (2, 500))}}
    idata = tree(**groups, posterior_predictive={"y": rng.normal(size=(2, 500, 4))})
    idata["observed_data"] = xr.DataTree(xr.Dataset({"y": ("k", [0, 1, -1, 2.5])}))
    pmpdae.report(idata, path)
    assert "converge? Yes." in section(path, "verdict")
    assert "3 of 4 readings" in section(path, "fit")
    for part in "trajectory", "constraint-residual", "scheme-and-versions":
        assert "no record of a solve" in section(path, part)
    assert FAULT not in path.read_text("utf-8")


def test_a_trace_that_lacks_its_paths_or_misses_its_constraint(path):
    idata = awkward()
    posterior = idata["posterior"].to_dataset()[["sub::u_residual", "a$b_"]]
    posterior["sub::u_residual"][1, 5] = 3e-4
    idata["posterior"] = xr.DataTree(posterior)
    del idata["posterior_predictive"], idata["sample_stats"]
    pmpdae.report(idata, path)
    assert "no draws of 'sub::u'" in section(path, "trajectory")
    assert "3.0e-04" in section(path, "constraint-residual")
    assert "misses its constraint" in section(path, "constraint-residual")


def test_failed_solves_are_named_and_not_drawn(path):
    idata = awkward()
    for group in "posterior", "posterior_predictive":
        for draws in idata[group].data_vars.values():
            draws.values[0, 0] = np.nan
    del idata["sample_stats"]
    pmpdae.report(idata, path)
    for part in "trajectory", "fit", "constraint-residual":
        assert "failed" in section(path, part)
    assert "converge? No." in section(path, "verdict") and "over time" not in path.read_text(
        "utf-8"
    )


def test_a_trace_of_the_first_release(path):
    pmpdae.report(xr.load_datatree(Path(__file__).parents[1] / "data" / "format_1.nc"), path)
    assert "u Trajectory ImplicitEuler dt = 0.25" in section(path, "scheme-and-versions")
    page = path.read_text("utf-8")
    assert "u[0] over time" in page and "y[0] over time" in page and FAULT not in page


def test_a_record_from_the_future_costs_only_its_sections(tiny, path):
    entry = json.dumps({"format": 99, "versions": {"pmpdae": "9.0"}})
    tiny["constant_data"] = xr.DataTree(xr.Dataset(coords={"u_solver_record": [entry]}))
    pmpdae.report(tiny, path)
    assert "Upgrade pmpdae" in section(path, "scheme-and-versions")
    assert "constant" in section(path, "summary")


def test_a_failed_write_leaves_the_old_report_and_no_litter(tiny, path, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        pmpdae.report(tiny, path)
    assert path.read_text() == "old" and list(path.parent.iterdir()) == [path]


def test_folders_are_made_and_a_report_is_replaced(tiny, tmp_path):
    path = pmpdae.report(tiny, tmp_path / "new" / "deep" / "r.html")
    path.write_text("old")
    assert pmpdae.report(tiny, path).read_text("utf-8").startswith("<!doctype html>")


def test_bad_arguments(tiny, path, monkeypatch):
    monkeypatch.chdir(path.parent)
    tiny.to_netcdf("trace.dat")
    for arguments, message in [
        ((tiny, "trace.dat"), "never replaces a trace"),
        ((tiny, "new.nc"), "never replaces a trace"),
        ((tiny, "."), "must name a file"),
        ((tiny, None), "path must be"),
        ((tiny, path, "model"), "needs the model"),
        ((tiny["posterior"].to_dataset(), path), "result of pm.sample"),
        ((tiny.isel(draw=slice(0)), path), "needs chains and draws"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            pmpdae.report(*arguments)
    assert list(Path().iterdir()) == [Path("trace.dat")]
