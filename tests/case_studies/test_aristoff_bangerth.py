import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest

pytest.importorskip("skfem")

from case_studies import aristoff_bangerth as benchmark
from case_studies._reader import DataError
from tests.helpers import shared_file, value


def test_a_uniform_square_has_its_known_centre():
    centre = value(benchmark.readings(pt.constant(np.full(64, 2.0)), 32))[84]
    assert centre == pytest.approx(10 / 2 * 0.0736714, rel=1e-3)  # from the Fourier series


def test_the_ten_published_log_densities():
    folder = shared_file("data/aristoff_bangerth")
    model = benchmark.model_of(benchmark.read(folder / "measurements.csv"))
    thetas = pd.read_csv(folder / "test_inputs.csv", index_col="k").to_numpy().T
    expected = pd.read_csv(folder / "test_logp.csv")
    logp = model.compile_logp(
        [model.z, model.theta], jacobian=False, sum=False, mode="FAST_COMPILE"
    )
    found = np.array([[x.sum() for x in logp({"theta_log__": np.log(x)})] for x in thetas])
    constant = 169 * np.log(0.05 * np.sqrt(2 * np.pi))
    np.testing.assert_allclose(
        found[:, 0] + constant, expected["log_likelihood"], rtol=0, atol=1e-6
    )
    np.testing.assert_allclose(found[:, 1] - found[0, 1], expected["log_prior"], rtol=0, atol=1e-6)


def test_a_file_with_readings_missing(tmp_path):
    (path := tmp_path / "z.csv").write_text("i,j,z\n1,1,0.06\n1,2,0.09\n")
    with pytest.raises(DataError, match="one row for each i, j"):
        benchmark.read(path)
