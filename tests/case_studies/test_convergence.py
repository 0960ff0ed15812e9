import numpy as np
import pytest
import xarray as xr

from case_studies import convergence


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("convergence")
    convergence.main(["--quick", "--out", str(folder)])
    return {mesh: xr.load_dataset(folder / f"{mesh}.nc") for mesh in ("fine", "coarse", "neuron")}


def test_no_order_is_below_the_theorem(results):
    orders = convergence.orders(results).loc[convergence.CASES]
    assert len(orders) == 14
    for mesh in "fine", "coarse":
        assert (orders[mesh] >= orders["min(p, q)"] - 0.1).all()


def test_the_theorem_is_sharp_on_the_coarse_mesh(results):
    # The one case left out needs the full run's tiny steps.
    orders = convergence.orders(results).loc[convergence.CASES].drop(("ExponentialEuler", 1.5))
    np.testing.assert_allclose(orders["coarse"], orders["min(p, q)"], atol=0.1)


def test_the_weakest_noise_leaves_the_errors_of_a_separate_implementation(results):
    error = results["fine"].error.sel(steps=[8, 32])
    np.testing.assert_allclose(error.sel(scheme="ImplicitEuler", p=1.5), [0.0113, 0.0026], 0.02)
    np.testing.assert_allclose(error.sel(scheme="Midpoint", p=2), [8.23e-4, 5.14e-5], 0.02)


def test_the_schemes_of_order_five_converge_with_the_lesser_of_p_and_five(results):
    orders = convergence.orders(results).loc[convergence.FIFTH]
    assert len(orders) == 12
    off = (orders["neuron"] - orders["min(p, q)"]).abs()
    assert (off.drop(6.0, level="p") < 0.15).all()
    assert (
        off < 0.3
    ).all()  # with p = 6, the slope still feels the noise and the error's next term
