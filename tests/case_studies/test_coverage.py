import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from scipy.stats import norm

import pmpdae
from case_studies.coverage.__main__ import main
from case_studies.coverage.cases import CASES
from case_studies.coverage.intervals import fit, truth_of
from case_studies.coverage.methods import Setting
from case_studies.coverage.quadrature import posteriors
from case_studies.coverage.scenarios import SCENARIOS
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
    scheme = pmpdae.Midpoint(case.times[-1] / 8000)
    u = pmpdae.solve(case.problem(*case.parameters(x)), scheme, case.all_times).u.values
    np.testing.assert_allclose(u, case.accurate(x), atol=1e-5)


def test_quadrature_finds_a_narrow_gaussian():
    sd, y = np.array([0.001, 0.02]), np.array([[0.3, -0.1], [0.301, -0.12]])

    def likelihood(x, sets):
        return norm.logpdf(x, y[sets, None], sd).sum(axis=2, keepdims=True)

    found = posteriors(likelihood, np.array([[-0.6, 0.6]] * 2), y[0])
    np.testing.assert_allclose((found.quantile(0.95) - y) / sd, norm.ppf(0.95), rtol=0.02)
    np.testing.assert_allclose(found.moments(), [y, [sd, sd]], rtol=0.01)


def test_the_study_takes_the_density_of_the_real_observed():
    setting, scenario = Setting("heat", "Midpoint", 8), SCENARIOS["dense sensors, vague prior"]
    experiment = truth_of("heat", 2, 0).experiments(scenario)[0]
    ((mean,),), ((sd,),) = fit(setting, "observed", experiment).moments()
    model, x = setting.model(scenario, "observed", experiment.y), mean + sd * np.linspace(-5, 5, 41)
    ((low, high),) = scenario.bounds(setting.case)
    logp = model.compile_logp(jacobian=False, mode="FAST_COMPILE")
    weights = softmax([logp({"x_interval__": [each]}) for each in np.log((x - low) / (high - x))])
    assert abs(weights @ x - mean) < 0.05 * sd
    assert abs((weights @ (x - mean) ** 2) ** 0.5 / sd - 1) < 0.05


def test_only_extrapolation_covers_at_a_coarse_step(quick):
    found = pd.read_csv(quick / "coverage.csv")
    precise = found[(found.scheme == "ImplicitEuler") & (found.scenario == "sparse, precise")]
    assert precise[precise.method.isin(["deterministic", "paper"])].coverage.max() < 0.3
    assert found[found.method == "accurate"].coverage.between(0.85, 0.95).all()
    assert found[found.method.isin(["observed", "extrapolated"])].coverage.min() >= 0.85
    assert found[found.method == "mean"].coverage.min() < 0.85
    assert "| `Observed` | 16 of 16" in (quick / "coverage.md").read_text(encoding="utf-8")


def test_check_step_flags_the_cells_that_miss():
    coarse = [Setting("heat", "ImplicitEuler", 4)]
    options = {"settings": coarse, "scenarios": ["dense times, precise"], "sets": 40}
    missed = run(["checks"], **options)["checks"].query("chosen == 'missed'")
    assert missed[["method", "status"]].values.tolist() == [["extrapolated", "biased"]]
    np.testing.assert_allclose(missed["shift"], missed.true_shift, rtol=0.25)


@pytest.mark.slow
def test_dask_workers_give_the_same_result():
    distributed = pytest.importorskip("distributed")
    options = {"settings": QUICK_SETTINGS, "scenarios": ["sparse"], "sets": 40}
    cluster = distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, distributed.Client(cluster) as client:
        found = run(["coverage"], executor=client.get_executor(), **options)["coverage"]
    pd.testing.assert_frame_equal(found, run(["coverage"], **options)["coverage"], check_exact=True)
