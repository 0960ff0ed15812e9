import numpy as np
import pytest
import xarray as xr

from case_studies import calibration
from tests.helpers import reference


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    folder = tmp_path_factory.mktemp("calibration")
    calibration.main(["--quick", "--out", str(folder)])
    assert {path.stem for path in folder.glob("*.png")} == {"ensembles", "spread", "curve"}
    return calibration.summary(xr.load_datatree(folder / "ensembles.nc"))


def test_sigma_star_is_that_of_a_separate_implementation(table):
    expected = reference("fitzhugh_nagumo")[1]["schemes"]["ImplicitEuler"]["sigma_star"]
    assert table.loc[(0.04, "calibrated"), "σ"] == pytest.approx(expected, rel=0.05)


def test_the_calibrated_spread_is_nearer_the_indicator_and_halves_with_the_step(table):
    distance = np.abs(np.log(table["spread"] / table["indicator"])).unstack("noise")
    assert (distance["calibrated"] < np.minimum(distance["fixed"], np.log(1.5))).all()
    spread = table["spread"].xs("calibrated", level="noise")
    assert spread[0.04] / spread[0.02] == pytest.approx(2, rel=0.15)


def test_the_indicator_is_half_the_true_error(table):
    np.testing.assert_allclose(table["indicator"] / table["true error"], 0.5, rtol=0.02)
