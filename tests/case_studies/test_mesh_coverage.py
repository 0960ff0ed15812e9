import numpy as np
import pytest

pytest.importorskip("skfem")

from case_studies.mesh_coverage import cases, study
from case_studies.mesh_coverage.posteriors import gauss_newton, interpolating


def test_the_quadratic_and_its_posterior():
    def readings(x):
        return np.array([x[0] + x[0] * x[1], 2 * x[1] - x[0] ** 2, 1 + x[1]])

    model, x = interpolating(readings, np.array([0.3, 0.1])), np.array([0.2, -0.4])
    np.testing.assert_allclose(model(x), readings(x))
    found = gauss_newton(model, readings(x)[None], np.full(3, 1e-8), np.ones(2))
    np.testing.assert_allclose(found.mean[0], x, atol=1e-6)


def test_the_correction_covers_where_the_meshes_alone_do_not(monkeypatch):
    monkeypatch.setattr(study, "CELLS", (8,))
    monkeypatch.setattr(study, "NOISES", (0.002,))
    table = study.coverage({"smooth": cases.CASES["smooth"]}, 400).groupby("method")["coverage"]
    assert table.max()[["coarse mesh", "finest mesh"]].max() < 0.6
    assert table.min()[["exact mesh", "one finer mesh", "two finer meshes"]].min() > 0.85
