import numpy as np
import pytest

import pmpdae
from tests.helpers import shared_file

pytest.importorskip("skfem")

from case_studies import wall
from case_studies._command import posterior_table
from case_studies._reader import DataError


def test_the_multipliers_are_the_fluxes_of_the_closed_form():
    record = wall.simulate(noise_sd=0.0)
    problem = wall.slab(record, wall.SIMULATED["R"], wall.SIMULATED["C"], [0, 0], wall.ELEMENTS)
    last_day = record[record.index >= 48]  # by then the start is forgotten
    result = pmpdae.solve(problem, wall.SCHEME, last_day.index)
    found = wall.fluxes(None, None, result.multiplier.values)
    assert np.ptp(found, axis=0).min() > 20
    np.testing.assert_allclose(found, last_day[wall.FLUXES], atol=0.3)


def test_a_file_with_gaps(tmp_path):
    path = tmp_path / "wall.csv"
    head = "time (min),T_in,T_out,q_in (W/m2),q_out (W/m2)\n0,20,,9,8\n30,20,5,9,\n"
    path.write_text(head + "60,,6,7,6\n90,21,7,5,4\n")
    record = wall.read(path)
    assert record.index.tolist() == [0, 0.5, 1]
    np.testing.assert_array_equal(record[wall.FLUXES], [[9, np.nan], [7, 6], [5, 4]])
    path.write_text(head)
    with pytest.raises(DataError, match="both temperatures"):
        wall.read(path)


@pytest.mark.slow
@pytest.mark.timeout(900)
def test_the_measured_data():
    model = wall.build_model(wall.read(shared_file("data/wall.csv")), correlated=False)
    table = posterior_table(wall.sample(model, quick=True), ["R", "C"])
    assert table["mean"].tolist() == pytest.approx([0.440, 323], rel=0.03)  # least squares
    assert not table["divergences"].any()
