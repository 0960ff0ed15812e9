import numpy as np
import pymc as pm
import pytest

import pmpdae
from case_studies import pumping
from case_studies._command import posterior_table
from pmpdae._report.evidence import Evidence
from pmpdae._report.topics.fit import fit
from tests.helpers import shared_file

WELL = pumping.Well()


def test_the_rings_give_the_closed_form_for_another_well():
    well = pumping.Well(300, 20)
    record = pumping.simulate(well)
    s = pmpdae.solve(pumping.aquifer(well, 20, 1e-4), pmpdae.Radau(), record.index).u.values
    exact = pumping.theis(well, 20, 1e-4, record.index, record.columns)
    np.testing.assert_allclose(s @ pumping.piezometers(record.columns).T, exact, atol=1e-3)


def test_a_file_in_other_units(tmp_path):
    path = tmp_path / "well.csv"
    path.write_text("time,distance,drawdown\nh,m,cm\n1,30,20\n0.5,30,10\n1,90,5\n2,90,\n")
    record = pumping.read(path)
    assert record.index.tolist() == [30, 60] and record.columns.tolist() == [30, 90]
    np.testing.assert_allclose(record, [[0.1, np.nan], [0.2, 0.05]], equal_nan=True)


@pytest.mark.slow
def test_the_measured_data():
    model = pumping.observed_model(WELL, pumping.read(shared_file("data/pumping.csv")))
    idata = pumping.sample(model, quick=True)
    table = posterior_table(idata, ["k", "Ss"])
    assert table["mean"]["k"] == pytest.approx(66.09, rel=0.01)  # least squares on the closed form
    assert table["mean"]["Ss"] == pytest.approx(2.54e-5, rel=0.02)
    assert not table["divergences"].any() and pmpdae.check_step(idata, model).status == "ok"
    assert "correlation_time" in fit(Evidence(idata, None)).text


def test_noisy_paths_on_the_frozen_grid_stay_within_the_sensors_noise():
    record, point = pumping.simulate(WELL), {"k": 60.0, "Ss": 3e-5}
    model = pumping.noisy_model(WELL, record, point)
    sigma = float(np.exp(model.initial_point()["sigma_log__"]))
    fixed = pm.do(model, point | {"sigma": sigma})
    drawn = pm.draw(fixed["s"], 20, random_seed=0, mode="FAST_COMPILE")
    exact = pmpdae.solve(pumping.aquifer(WELL, **point), pmpdae.Radau(), record.index).u.values
    assert 0 < drawn.std(axis=0).max() < 0.02 and abs(drawn.mean(axis=0) - exact).max() < 0.02
