import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

from case_studies import soil
from case_studies._command import posterior_table
from tests.helpers import shared_file

FINE_STEP = [8.79, 16.25]  # least squares on the June data, by a separate implementation


def write(path, record):
    record.rename(columns="T_{}cm".format).to_csv(path, index_label="time_utc")
    return path


@pytest.mark.slow
def test_a_file_with_gaps_gives_the_diffusivities_it_was_made_with(tmp_path, capsys):
    record = soil.simulate(80)
    record.iloc[40:42], record.iloc[50:60, 1] = np.nan, np.nan
    path = write(tmp_path / "gaps.csv", record)
    soil.main([str(path), "--quick", "--out", str(tmp_path)])

    idata = xr.load_datatree(tmp_path / "trace.nc")
    table = posterior_table(idata, ["kappa", "noise_sd"])
    truth = [*soil.SIMULATED["kappa"], soil.SIMULATED["noise_sd"]]
    assert (abs(table["mean"] - truth) < 3 * table["sd"]).all()
    assert (table["sd"] < 0.15 * table["mean"]).all() and not table["divergences"].any()
    assert idata["observed_data"]["temperature"].size == 2 * 48 - 14
    printed = capsys.readouterr().out
    for words in "NOAA", "4 at the boundaries", "14 between them", "The step is fine":
        assert words in printed
    assert "far from the independent noise" not in printed
    assert "kappa" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_with_no_path_it_simulates_and_says_so(capsys):
    assert len(soil.load(None, None, 240, None)) == 240
    printed = capsys.readouterr().out
    assert "SIMULATED" in printed and "NOAA" not in printed


def test_frost_gets_a_warning(tmp_path, capsys):
    soil.load(write(tmp_path / "winter.csv", soil.simulate(48) - 17), None, 48, None)
    assert "the soil freezes" in capsys.readouterr().out


def test_a_sensor_that_dies_is_named(tmp_path):
    record = soil.simulate(60)
    record.iloc[30:, 2] = np.nan
    with pytest.raises(SystemExit, match=r"dead\.csv: T_20cm has 6 readings"):
        soil.main([str(write(tmp_path / "dead.csv", record))])


def test_it_runs_as_a_file_from_any_folder(tmp_path):
    command = [sys.executable, soil.__file__, "absent.csv"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 1
    assert done.stderr.strip().endswith("The file cannot be read: No such file or directory.")


def test_the_may_file_has_its_seven_gaps():
    record = soil.load(shared_file("data/soil_2013-05.csv"), "2013-05-10", 240, None)
    assert len(record) == 240 and record.isna().all(axis=1).sum() == 7


@pytest.mark.slow
def test_the_june_data():
    record = soil.load(shared_file("data/soil_2013-06.csv"), None, 240, None)
    _, idata = soil.fit(record, draws=400, chains=2)
    table = posterior_table(idata, ["kappa"])
    np.testing.assert_allclose(table["mean"], FINE_STEP, rtol=0.05)
    assert table["r_hat"].max() <= 1.01 and table["ess_bulk"].min() >= 400
    assert not table["divergences"].any()

    misfit = soil.misfit(soil.residuals(record, idata))
    assert np.sqrt((misfit["rms (K)"] ** 2).mean()) == pytest.approx(0.47, abs=0.01)
    estimates = soil.sensitivity(record)[soil.LAYERS]
    np.testing.assert_allclose(estimates.loc["midpoint, 1/16 h"], FINE_STEP, atol=0.01)
    np.testing.assert_allclose(estimates.loc["implicit Euler, 1 h"], [8.43, 14.42], atol=0.01)


@pytest.mark.slow
def test_correlated_errors_move_the_june_fit_to_that_of_the_hourly_changes():
    record = soil.load(shared_file("data/soil_2013-06.csv"), None, 240, None)
    _, idata = soil.refit(record, draws=300, chains=2)
    table = posterior_table(idata, ["kappa"])
    changes = soil.sensitivity(record).loc["hourly changes, not levels", soil.LAYERS].to_numpy()
    assert (abs(table["mean"] - changes) < 2 * table["sd"]).all()
    assert not table["divergences"].any()
    assert (idata["posterior"]["correlation_time"].quantile(0.01) > 4).all()
