import json

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pmpdae
from pmpdae._report.evidence import Evidence
from pmpdae._report.verdict import findings, headline
from tests.check.test_check_mesh import stationary, stationary_fit
from tests.mesh.rods import rod
from tests.report.traces import prior_as_posterior, section

QUESTION = "Is the mesh fine enough?"


def check(status):
    ok = int(status in ("ok", "wide"))
    return xr.DataTree(xr.Dataset(attrs={"status": status, "ok": ok, "verdict": "So."}))


def sound_fit(problem, offset=0.0):
    """With perfect chains and a passed step, on readings that follow the model but for `offset`."""
    times, scheme = np.linspace(0.01, 0.2, 20), pmpdae.ImplicitEuler(0.01)
    with pm.Model() as model:
        u = pmpdae.Trajectory("u", problem, scheme, times, sigma=0)[:, 1]
        data = np.random.default_rng(0).normal(pmpdae.solve(problem, scheme, times).u[:, 1], 0.1)
        pm.Normal("y", u + pm.Normal("a", 0, 1e-3), 0.1, observed=data + offset)
    idata = prior_as_posterior(model, draws=500)
    idata["step_check"] = check("ok")
    return idata


def test_the_headline_claims_no_more_than_was_checked():
    idata = sound_fit(rod(1.0, 16))
    answers = findings(Evidence(idata, None))
    assert answers[QUESTION].answer == "Not checked" and "check_mesh" in answers[QUESTION].text
    for status, level, words in [
        (None, "caution", "the effect of the mesh is unknown"),
        ("unreliable", "caution", "the effect of the mesh is unknown"),
        ("biased", "bad", "the mesh is too coarse"),
        ("ok", "good", "the step and the mesh do not bias them"),
    ]:
        if status:
            idata["mesh_check"] = check(status)
        found = headline(findings(Evidence(idata, None)))
        assert found[0] == level and words in found[1]


@pytest.mark.parametrize("older", [False, True])
def test_only_a_problem_on_a_mesh_is_asked(older):
    for problem, asked in (pmpdae.PDAE(np.eye(3), u0=np.ones(3)), False), (rod(1.0, 16), True):
        idata = sound_fit(problem)
        if older:
            data = idata["constant_data"].to_dataset()
            record = json.loads(data["u_solver_record"].item())
            del record["mesh"]
            idata["constant_data"] = data.assign_coords(u_solver_record=[json.dumps(record)])
        assert (QUESTION in findings(Evidence(idata, None))) == asked


def test_systematic_residuals_name_the_mesh_until_it_has_passed():
    idata = sound_fit(rod(1.0, 16), offset=0.3)
    assert "coarse mesh" in findings(Evidence(idata, None))["Does the model fit?"].text
    idata["mesh_check"] = check("ok")
    assert "mesh" not in findings(Evidence(idata, None))["Does the model fit?"].text


def test_a_stationary_fit_has_a_mesh_and_no_step(tmp_path):
    idata, model = stationary_fit(8)[0], stationary(8)
    idata["observed_data"] = xr.DataTree(
        xr.Dataset({"y": ("k", model.rvs_to_values[model.y].data)})
    )
    pmpdae.check_mesh(idata, [stationary(16), stationary(32)], model)
    path = pmpdae.report(idata, tmp_path / "report.html", model)
    verdict = section(path, "verdict")
    assert "the mesh is too coarse" in verdict and "step" not in verdict
    assert "kappa -" in section(path, "mesh-error")
    assert "could not be computed" not in path.read_text("utf-8")
