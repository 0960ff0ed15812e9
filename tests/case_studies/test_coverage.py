import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import pmpdae
from case_studies.coverage.__main__ import main
from case_studies.coverage.cases import CASES
from case_studies.coverage.quadrature import posteriors
from case_studies.coverage.study import QUICK_SETTINGS, run


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    folder = tmp_path_factory.mktemp("coverage")
    main(["--quick", "--out", str(folder)])
    return folder


@pytest.mark.parametrize("name", CASES)
def test_both_statements_of_a_case_agree(name):
    case = CASES[name]
    x = np.full(len(case.centres), 0.1)
    scheme = pmpdae.Midpoint(case.times[-1] / 8192)
    u = pmpdae.solve(case.problem(*case.parameters(x)), scheme, case.times).u.values
    np.testing.assert_allclose(u[:, case.sensors].ravel(), case.accurate(x), atol=1e-5)


def test_quadrature_finds_a_narrow_gaussian():
    sd, y = np.array([0.001, 0.02]), np.array([[0.3, -0.1], [0.301, -0.12]])
    found = posteriors(lambda x, y: norm.logpdf(x, y[:, None], sd).sum(axis=2), y, 2)
    np.testing.assert_allclose((found.quantile(0.95) - y) / sd, norm.ppf(0.95), rtol=0.02)
    np.testing.assert_allclose(found.moments(), [y, [sd, sd]], rtol=1e-3)


def test_only_observed_covers_with_implicit_euler(quick):
    found = pd.read_csv(quick / "coverage.csv")
    euler = found[found.scheme == "ImplicitEuler"].groupby("method").coverage
    assert euler.max()[["deterministic", "sigma_star", "sigma_prior"]].max() < 0.3
    assert found[found.method == "accurate"].coverage.between(0.85, 0.95).all()
    observed = found[found.method == "observed"]
    assert observed.coverage.min() >= 0.85
    assert observed[observed.scheme == "Midpoint"].relative_width.max() <= 1.2
    assert "| ImplicitEuler | 32 | 0.001 |" in (quick / "coverage.md").read_text(encoding="utf-8")


def test_check_step_tells_large_shifts_from_small_ones(quick):
    found = pd.read_csv(quick / "checks.csv")
    assert set(found[found.true_shift.abs() > 1].status) == {"biased"}
    assert set(found[found.true_shift.abs() < 0.1].status) in ({"ok"}, {"ok", "wide"})
    np.testing.assert_allclose(found["shift"], found.true_shift, rtol=0.15, atol=0.15)


def test_dask_workers_give_the_same_result(quick):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster) as client:
        found = run(["coverage"], settings=QUICK_SETTINGS, sets=200, executor=client.get_executor())
    expected = (quick / "coverage.csv").read_text(encoding="utf-8")  # holds every digit
    assert found["coverage"].to_csv(index=False).splitlines() == expected.splitlines()
