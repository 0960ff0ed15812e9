import numpy as np
import pytest
import xarray as xr

from case_studies import perturbations


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    folder = tmp_path_factory.mktemp("perturbations")
    perturbations.main(["--quick", "--out", str(folder)])
    assert (folder / "ensembles.png").stat().st_size > 10_000
    return perturbations.summary(xr.load_dataset(folder / "ensembles.nc"))


def test_noise_on_the_dynamics_keeps_the_constraint_and_scales_with_sigma(table):
    dynamics = table.filter(like="dynamics", axis=0)
    assert dynamics["violation"].max() < 1e-12
    per_sigma = dynamics["spread of V"] / [0.1, 0.5, 1.5]
    np.testing.assert_allclose(per_sigma, per_sigma.iloc[0], rtol=0.05)


def test_noise_on_the_constraint_breaks_it_and_the_multiplier_magnifies_it(table):
    constraint, dt = table.filter(like="constraint", axis=0), perturbations.DT
    sd = np.array([0.1, 0.1 * dt**1.5])
    assert (constraint["violation"] > 2 * sd).all()
    # λ takes half the slope of g, and a difference of two ε has standard deviation √2 sd.
    np.testing.assert_allclose(constraint["spread of λ"], sd / (np.sqrt(2) * dt), rtol=0.1)
    assert table["error of V"].idxmax() == "constraint, sd 0.1"
