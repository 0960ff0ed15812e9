import numpy as np
import pytest
from scipy.integrate import solve_ivp

from tests.helpers import shared_file

pytest.importorskip("skfem")

from case_studies import outflow
from case_studies._command import posterior_table
from case_studies._reader import DataError


def measured():
    record = outflow.read_readings(shared_file("data/outflow.csv"))
    return record, outflow.read_steps(shared_file("data/outflow_boundary.csv"), record.index[-1])


def by_finite_volumes(soil, steps, times):
    """The head form of the equation on 120 even cells, with the flux at the bottom summed up."""
    width = outflow.LENGTH / 120
    depths = width * (np.arange(120) + 0.5)
    gaps = np.diff(np.r_[depths, outflow.LENGTH])

    def rates(t, state, bottom):
        head = np.r_[state[:-1], bottom]
        K = soil.conductivity(head)
        down = (K[1:] + K[:-1]) / 2 * (1 - np.diff(head) / gaps)
        capacity = (soil.water(state[:-1] + 1e-3) - soil.water(state[:-1] - 1e-3)) / 2e-3
        return np.r_[-np.diff(np.r_[0, down]) / width / capacity, down[-1]]

    state, start, rows = np.r_[outflow.TOP_HEAD + depths, 0], 0, []
    for end, bottom in steps.items():
        stops = np.r_[times[(times > start) & (times < end)], end]
        options = {"args": [bottom], "rtol": 1e-6, "atol": 1e-7, "lband": 1, "uband": 1}
        *read, state = solve_ivp(rates, (start, end), state, "LSODA", stops, **options).y.T
        rows += [[np.interp(outflow.SENSOR, depths, x[:-1]), x[-1]] for x in read]
        start = end
    return np.array(rows)


def test_the_core_drains_as_finite_volumes_do():
    times = outflow.simulate().index
    found = outflow.predicted(outflow.SIMULATED, outflow.SIMULATED_STEPS, times)
    expected = by_finite_volumes(outflow.SIMULATED, outflow.SIMULATED_STEPS, times.to_numpy())
    np.testing.assert_allclose(found["head"], expected[:, 0], rtol=0.01)
    np.testing.assert_allclose(found["outflow"], expected[:, 1], atol=0.003)


def test_the_estimates_of_hydrus_fit_the_measured_outflow():
    record, steps = measured()
    residuals = outflow.predicted(outflow.HYDRUS, steps, record.index) - record
    assert np.sqrt(np.mean(residuals["outflow"].to_numpy() ** 2)) <= 0.0105


def test_steps_that_end_too_early_are_refused(tmp_path):
    path = tmp_path / "steps.csv"
    path.write_text("until_time_min,bottom_head_m\n60,-1\n120,-2\n")
    assert outflow.read_steps(path, 2.0).to_dict() == {1: -100, 2: -200}
    with pytest.raises(DataError, match="end at 2 h"):
        outflow.read_steps(path, 3.0)


@pytest.mark.slow
@pytest.mark.timeout(1800)
def test_the_measured_data():
    idata = outflow.sample(outflow.build_model(*measured()), quick=True)
    table = posterior_table(idata, list(outflow.Soil._fields))
    distances = (table["mean"] - outflow.HYDRUS) / np.hypot(table["sd"], outflow.HYDRUS_ERRORS)
    assert (np.abs(distances) < 3).all() and not table["divergences"].any()
