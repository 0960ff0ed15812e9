import numpy as np
import pytest
import xarray as xr

from case_studies import pendulum


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pendulum")
    pendulum.main(["--quick", "--out", str(folder)])
    return folder


@pytest.fixture(scope="module")
def table(folder):
    return pendulum.summary(xr.load_dataset(folder / "ensembles.nc"))


def test_noise_on_the_dynamics_keeps_the_length_and_scales_with_sigma(table):
    dynamics = table.filter(like="dynamics", axis=0)
    assert dynamics["violation"].max() < 1e-9
    per_sigma = dynamics["spread of position"] / [0.1, 0.5]
    np.testing.assert_allclose(per_sigma, per_sigma.iloc[0], rtol=0.05)


def test_noise_on_the_constraint_breaks_it_and_mu_magnifies_it(table):
    constraint, dt = table.filter(like="constraint", axis=0), pendulum.DT
    sd = np.array([0.01, 0.1 * dt**1.5])
    assert (constraint["violation"] > 2 * sd).all()
    # μ takes the slope of the length, and a difference of two errors has √2 times their size.
    np.testing.assert_allclose(constraint["spread of μ"], np.sqrt(2) * sd / dt, rtol=0.1)


def test_the_orders_are_those_of_a_linear_constraint(folder):
    orders = pendulum.orders(xr.load_dataset(folder / "errors.nc"))
    for part in "position", "velocity":
        np.testing.assert_allclose(orders[part], orders["min(p, q)"], atol=0.2)
