import arviz as az
import numpy as np
import pytest

from case_studies import phenobarbital as study
from case_studies._command import measured_or_simulated
from case_studies._reader import DataError
from tests.helpers import shared_file

HEADER = "infant,time_h,dose_mg,weight_kg,apgar,concentration_mg_l\n"
# With the closed form, by a separate implementation.
MEANS = [0.00460, 0.977, 0.154, 0.189, 0.172, 0.117]
SDS = [0.00023, 0.029, 0.078, 0.049, 0.024, 0.010]


def test_on_simulated_data_density_and_gradient_are_the_closed_forms(capsys):
    trial = measured_or_simulated(None, study.read, study.simulate, study.SIMULATED)
    assert "SIMULATED" in capsys.readouterr().out
    ours, theirs = study.solved_model(trial), study.closed_model(trial)
    rng = np.random.default_rng(0)
    point = {name: rng.normal(x, 0.3) for name, x in ours.initial_point().items()}
    found, exact = (
        x.compile_fn([x.logp(), x.dlogp()], mode="FAST_COMPILE")(point) for x in (ours, theirs)
    )
    assert found[0] == pytest.approx(exact[0], rel=1e-4)
    np.testing.assert_allclose(found[1], exact[1], rtol=1e-3, atol=1e-3)


def test_rows_become_padded_tables(tmp_path):
    path = tmp_path / "trial.csv"
    rows = "b,12,3,1.5,4,\nb,0,20,1.5,4,\nb,2,,1.5,4,17\na,0,9,1,8,\na,5,0,1,8,8\nc,0,9,1,8,\n"
    path.write_text(HEADER + rows)
    trial = study.read(path)
    assert trial.infants == ["b", "a"] and trial.low_apgar.tolist() == [True, False]
    np.testing.assert_array_equal(trial.doses, [[20, 3], [9, np.nan]])
    np.testing.assert_array_equal([trial.times, trial.readings], [[[2], [5]], [[17], [8]]])
    path.write_text(HEADER + rows + "d,1,,1,8,5\n")
    with pytest.raises(DataError, match="Line 8: the drug is found before any dose"):
        study.read(path)


@pytest.mark.slow
def test_the_measured_data():
    trial = study.read(shared_file("data/phenobarbital.csv"))
    assert trial.doses.shape[0] == 59 and np.isfinite(trial.doses).sum() == 589
    idata = study.sample(study.solved_model(trial), quick=True)
    table = az.summary(idata, var_names=study.PARAMETERS, round_to="none")
    assert (abs(table["mean"] - MEANS) < 4 * table["mcse_mean"]).all()
    np.testing.assert_allclose(table["sd"], SDS, rtol=0.2)
    assert not idata["sample_stats"]["diverging"].any()
