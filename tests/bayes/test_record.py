"""What a release stored still opens. The files in tests/data are never written again."""

import json
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pmpdae
from pmpdae._bayes.record import FORMAT, read_records
from tests.helpers import decay

DATA = Path(__file__).parents[1] / "data"
TIMES, READINGS = [0.5, 1.0], np.array([[0.84, np.nan], [0.80, 0.04]])


def stored_model():
    with pm.Model() as model:
        problem, sigma = decay(pm.LogNormal("rate")), pm.LogNormal("sigma", -1, 0.3)
        u = pmpdae.Trajectory("u", problem, pmpdae.ImplicitEuler(0.25), TIMES, sigma=sigma)
        pm.Normal("z", u[:, 0], 0.1, observed=READINGS[:, 0])
        pmpdae.Observed("y", problem, pmpdae.Midpoint(0.5), TIMES, noise_sd=0.05, observed=READINGS)
    return model


@pytest.fixture(params=range(1, FORMAT + 1))
def idata(request):
    return az.from_netcdf(DATA / f"format_{request.param}.nc")


def test_the_records_are_whole(idata):
    u, y = (read_records(idata)[name] for name in "uy")
    assert (u.kind, u.scheme, u.dt, u.p, u.n, u.m) == ("Trajectory", "ImplicitEuler", 0.25, 1, 2, 1)
    assert (u.xi, u.sigma, u.residual) == ("u_xi", "sigma", "u_residual")
    assert_allclose(np.median(u.sigma_prior), np.exp(-1), rtol=0.05)
    assert (y.kind, y.scheme, y.mean, y.error) == ("Observed", "Midpoint", "y_mean", "y_error")


def test_the_stored_draws_give_the_stored_states(idata):
    few, model = idata.sel(draw=slice(0, 2)), stored_model()
    for name, stored in ("u", "u"), ("y", "y_mean"):
        again = pmpdae.predict(few, name, TIMES, model)["u"]
        assert_allclose(again.values, few.posterior[stored].values, rtol=1e-9)


def test_the_report_needs_no_model(idata, tmp_path):
    text = pmpdae.report(idata, tmp_path / "report.html").read_text(encoding="utf-8")
    assert idata["step_check"].attrs["verdict"] in text
    assert "ImplicitEuler" in text
    assert "Midpoint" in text


def test_a_later_format_is_refused_and_a_later_key_ignored(idata):
    def with_entries(**entries):
        data = idata["constant_data"].to_dataset()
        record = json.loads(data["u_solver_record"].item()) | entries
        changed = data.assign_coords(u_solver_record=[json.dumps(record)])
        return type(idata).from_dict({"constant_data": changed})

    assert read_records(with_entries(novelty=1)) == read_records(idata)
    with pytest.raises(ValueError, match="Upgrade pmpdae"):
        read_records(with_entries(format=FORMAT + 1))
