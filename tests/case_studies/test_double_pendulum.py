import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

from case_studies import double_pendulum as study
from case_studies._reader import DataError
from tests.helpers import shared_file

LEAST_SQUARES = {"j": 0.5539, "c": 0.4903, "g1": 58.92, "g2": 27.70}  # on the angles' equations
START = [-0.5225, 0.4015, 7.8485, -1.5389]


def in_angles(t, y):
    (a, b, da, db), (j, c, g1, g2), (d1, d2) = y, LEAST_SQUARES.values(), study.FRICTION
    cos, sin, elbow = c * np.cos(a - b), c * np.sin(a - b), d2 * (db - da)
    load = -sin * db**2 - g1 * np.sin(a) - d1 * da + elbow, sin * da**2 - g2 * np.sin(b) - elbow
    return [da, db, *np.linalg.solve([[1, cos], [cos, j]], load)]


@pytest.fixture(scope="module")
def measured():
    record = study.read(shared_file("data/double_pendulum.csv"))
    return record, *study.build(record)


@pytest.mark.slow
def test_the_ratios_of_the_measured_data(measured):
    mode, covariance = study.peak(measured[1])
    for name, value in LEAST_SQUARES.items():
        assert np.exp(mode[f"{name}_log__"]) == pytest.approx(value, rel=0.005)
    assert np.linalg.eigvalsh(covariance).min() > 0


@pytest.mark.slow
def test_the_ensemble_keeps_the_lengths_and_its_spread_follows_its_error(measured):
    record, _, problem = measured
    point = {k: ((), x) for k, x in LEAST_SQUARES.items()}
    point |= {"start_angle": ("arm", START[:2]), "start_spin": ("arm", START[2:])}
    idata = xr.DataTree.from_dict({"posterior": xr.Dataset(point).expand_dims(["chain", "draw"])})
    paths = study.ensemble(problem, idata, record.index[::10], 30)
    exact = solve_ivp(in_angles, (0, 8), START, "DOP853", paths.time, rtol=1e-11, atol=1e-11)
    np.testing.assert_allclose(study.angles(paths["exact"].values), exact.y[:2].T, atol=1e-4)
    spread, error, _, stretch = study.forecast_table(paths, record[::10]).to_numpy().T
    assert stretch.max() < 1e-9 and 0.2 < spread[1] / error[1] < 5


def test_degrees_are_not_taken_for_radians(tmp_path):
    path, times = tmp_path / "rig.csv", np.arange(201) / 100
    rows = "".join(f"{5 + t},{30 * np.cos(t)},0\n" for t in times)
    path.write_text("time_s,angle_1_deg,angle_2_deg\n" + rows)
    np.testing.assert_allclose(study.read(path)["angle_1"], np.pi / 6 * np.cos(times))
    path.write_text("time_s,angle_1,angle_2\n" + rows)
    with pytest.raises(DataError, match="An angle reaches π"):
        study.read(path)
