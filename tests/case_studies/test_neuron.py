import pytest
import xarray as xr

from case_studies import neuron


@pytest.mark.slow
def test_observed_recovers_the_parameters_at_a_coarse_step(tmp_path, capsys):
    neuron.main(["--quick", "--out", str(tmp_path)])
    table = neuron.summary({"Observed": xr.load_datatree(tmp_path / "Observed.nc")})
    assert (table["error / sd"].abs() < 3).all()
    assert (table["sd"] < [0.05, 0.15, 0.1]).all()  # the priors have 0.5, 0.5 and 0.8
    assert table["r_hat"].max() < 1.05 and not table["divergences"].any()
    check = xr.load_datatree(tmp_path / "Observed.nc")["step_check"]
    assert abs(check.dataset.to_dataarray()).max() < 1  # the bare scheme is off by over 5 sd
    assert f"Observed: {check.attrs['verdict']}" in capsys.readouterr().out
