import numpy as np
import pytest
from scipy.optimize import least_squares

pytest.importorskip("skfem")

import pmpdae
from case_studies import lauswiesen
from case_studies._reader import DataError
from tests.helpers import shared_file

WELLS = "well,x_m,y_m,rate_when_pumped_m3_s\nA,0,0,0.01\nB,5,0,\n"


def test_the_meshes_converge_to_the_closed_form():
    tests = lauswiesen.simulate().thinned(4)
    exact, errors = lauswiesen.theis(tests, -3.7, -3.2), []
    for basis in lauswiesen.bases_of(tests)[1:]:
        problem, H = lauswiesen.aquifer(tests, basis, -3.7, -3.2)
        s = pmpdae.solve(problem, pmpdae.Radau(rtol=1e-4), tests.times).u.values[..., H]
        errors.append(np.sqrt(np.nanmean((s - exact) ** 2)))
    assert errors[1] < errors[0] / 3 and errors[1] < 0.01 * np.nanmean(exact)


def test_the_reader(tmp_path):
    readings, wells = tmp_path / "readings.csv", tmp_path / "wells.csv"
    wells.write_text(WELLS)
    heading = "pumped_well,time_min,drawdown_A_m,drawdown_B_cm\n"
    readings.write_text(heading + "A,0,0,0\nA,2,0.6,3\nA,1,0.5,2\n")
    tests = lauswiesen.read(readings, wells)
    assert tests.pumped == [0] and tests.times.tolist() == [60, 120]
    np.testing.assert_allclose(tests.drawdown, [[[np.nan, 2], [np.nan, 3]]], equal_nan=True)
    readings.write_text(heading + "B,1,0.5,2\n")
    with pytest.raises(DataError, match="no rate"):
        lauswiesen.read(readings, wells)


@pytest.mark.slow
def test_the_best_fit_to_the_measured_data_is_that_of_the_closed_form():
    files = (shared_file(f"data/{name}.csv") for name in ("lauswiesen", "lauswiesen_wells"))
    tests = lauswiesen.read(*files)
    read = np.isfinite(tests.drawdown)
    theirs = least_squares(lambda x: (lauswiesen.theis(tests, *x) - tests.drawdown)[read], [-4, -3])
    np.testing.assert_allclose(theirs.x, [-3.700, -3.207], atol=1e-3)
    model = lauswiesen.model_of(tests, field=False)
    model.logp()
    np.testing.assert_allclose(model["drawdown_anchor"].get_value()[:2], theirs.x, atol=0.01)
