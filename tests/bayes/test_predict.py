import subprocess
import sys
from pathlib import Path

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import pmpdae
from tests.helpers import decay, every_scheme

TIMES = [0.25, 0.5]


def build(Scheme=pmpdae.Midpoint, dt=0.1, runs=()):
    with pm.Model() as model:
        rate = pm.LogNormal("rate", 0, 0.3, shape=runs)
        g = pmpdae.interpolate([0, 0.5, 1], pm.Data("levels", [0.0, 1.0, 1.0]))
        pmpdae.Trajectory("u", decay(rate, g=g), Scheme(dt), TIMES, sigma=pm.HalfNormal("sigma"))
    return model


def fitted(model, draws=5):
    """With no data, the prior is the posterior."""
    options = {"random_seed": 0, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    idata = pm.sample_prior_predictive(draws, model=model, **options)
    idata["posterior"] = idata["prior"].to_dataset()
    return idata


@every_scheme
@pytest.mark.parametrize("runs", [(), (3,)])
def test_past_is_kept_under_new_future_forcing(Scheme, runs):
    model = build(Scheme, runs=runs)
    idata = fitted(model)
    model.set_data("levels", [0.0, 1.0, -2.0])
    result = pmpdae.predict(idata, "u", [*TIMES, 0.95], model, random_seed=0)
    assert_allclose(result.u.isel(time=[0, 1]), idata.posterior["u"], atol=1e-12)
    assert_allclose(result.u.isel(time=2).sum("state"), -1.7)
    multiplier = -(-6 - 1.7 * idata.posterior["rate"].values) / 2
    assert_allclose(result.multiplier.isel(time=2, constraint=0), multiplier)


def test_future_noise_is_fresh_and_of_the_right_size():
    model = build(pmpdae.ImplicitEuler)
    idata = fitted(model, 1000)
    u = pmpdae.predict(idata, "u", [0.5, 0.6], model, random_seed=0).u.values[0]
    rate, sigma = idata.posterior["rate"].values[0], idata.posterior["sigma"].values[0]
    before, after = (u[..., 0] - u[..., 1]).T
    z = (after * (1 + 0.1 * rate) - before) / (sigma * 0.1**1.5 * 2**0.5)
    assert abs(z.mean()) < 0.13 and abs(z.std() - 1) < 0.09


def test_after_do():
    model = pm.do(build(), {"rate": 2.0})
    idata = fitted(model)
    assert_allclose(pmpdae.predict(idata, "u", TIMES, model).u, idata.posterior["u"])


def test_reloaded_in_a_new_process(tmp_path):
    model = build()
    idata = fitted(model)
    idata.to_netcdf(tmp_path / "trace.nc")
    script = (
        "import sys, arviz, pmpdae; from tests.bayes.test_predict import build; "
        "idata = arviz.from_netcdf(sys.argv[1]); "
        "pmpdae.predict(idata, 'u', [0.3, 1], build(), random_seed=1).to_netcdf(sys.argv[2])"
    )
    command = [sys.executable, "-c", script, tmp_path / "trace.nc", tmp_path / "future.nc"]
    subprocess.run(command, check=True, cwd=Path(__file__).parents[2])
    expected = pmpdae.predict(idata, "u", [0.3, 1], model, random_seed=1)
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "future.nc"), expected)


def test_bad_input():
    idata = fitted(build())
    with pytest.raises(TypeError, match="needs the model"):
        pmpdae.predict(idata, "u", TIMES)
    with pytest.raises(ValueError, match=r"no Trajectory or Observed 'v'. It has \['u'\]"):
        pmpdae.predict(idata, "v", TIMES, build())
    with pytest.raises(ValueError, match=r"sampled with Midpoint\(dt=0.1"):
        pmpdae.predict(idata, "u", TIMES, build(dt=0.05))
    with pytest.raises(ValueError, match="outside the table"):
        pmpdae.predict(idata, "u", [2], build())
    del idata["posterior"]["u_xi"]
    with pytest.raises(ValueError, match="no draws of 'u_xi'"):
        pmpdae.predict(idata, "u", np.array(TIMES), build())


def test_labels_are_kept_also_with_gaps():
    readings, dims = np.ones((2, 2, 2)), ("wood", None, "side")
    readings[0, 0, 0] = np.nan
    with pm.Model(coords={"wood": ["oak", "pine"], "side": ["left", "right"]}) as model:
        solve = decay(pm.LogNormal("rate", dims="wood")), pmpdae.Midpoint(0.01), [0.5, 1]
        pmpdae.Trajectory("u", *solve, sigma=0, dims=dims)
        pmpdae.Observed("y", *solve, noise_sd=0.1 * readings, observed=readings, dims=dims)
    idata = az.from_dict({"posterior": {"rate": np.array([[[1.0, 2.0]]])}}, dims={"rate": ["wood"]})
    idata.posterior.coords["wood"] = ["oak", "pine"]
    u, y = (pmpdae.predict(idata, name, [1], model).u.sel(wood="pine") for name in "uy")
    found = [u.sel(state="right").item(), y.sel(state=1).item()]
    assert_allclose(found, np.sin(1) / 2 - np.exp(-2), rtol=1e-3)
