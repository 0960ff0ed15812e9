"""What a model adds to a trace: curves, multipliers, and the places of its readings."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pmpdae
from pmpdae import plots
from pmpdae._bayes.record import read_records
from pmpdae._results.readings import readings_of
from pmpdae.plots._fonts import foreign_letters
from tests.helpers import decay, decay_solution
from tests.plots.test_plots import headless, line  # noqa: F401
from tests.report.traces import QUICK, prior_as_posterior, section

TIMES = np.array([1.5, 0.5, 1.0, 2.0])


@pytest.fixture(scope="module")
def fit():
    with pm.Model(coords={"tank": ["upper", "lower"], "u_constraint": ["pump"]}) as model:
        problem = decay(pm.LogNormal("rate", 0, 1e-4))
        u = pmpdae.Trajectory(
            "u", problem, pmpdae.Midpoint(0.01), TIMES, sigma=0, dims=(None, "tank")
        )
        pm.StudentT("y", 4, mu=u[[0, 3, 3], [1, 1, 0]], sigma=0.1, observed=[0.1, 0.2, 0.3])
        pm.Normal("squared", u**2, 0.1, observed=np.ones((4, 2)))
    return prior_as_posterior(model, draws=5), model


def test_curves_are_smooth_and_carry_the_readings_of_their_state(fit):
    idata, model = fit
    upper, lower = plots.plot_trajectory(idata, model=model).axes
    times, mean = line(lower, "mean")
    assert times.size >= 150 and lower.get_title() == "u[lower]"
    np.testing.assert_allclose(mean, decay_solution(times)[:, 1], atol=2e-4)
    np.testing.assert_array_equal(line(lower, "data"), [[1.5, 2.0], [0.1, 0.2]])
    np.testing.assert_array_equal(line(upper, "data"), [[2.0], [0.3]])


def test_the_multiplier_needs_the_model_and_a_plot_without_it_says_so(fit):
    idata, model = fit
    (ax,) = plots.plot_trajectory(idata, model=model, show="multiplier").axes
    t, mean = line(ax, "mean")
    np.testing.assert_allclose(mean, -(np.cos(t) + np.sin(t)) / 2, atol=1e-3)
    assert ax.get_title() == "λ[pump]"
    with pytest.raises(ValueError, match="Pass model="):
        plots.plot_trajectory(idata, show="multiplier")
    assert "Pass model=" in plots.plot_trajectory(idata).legends[0].get_title().get_text()


def test_readings_of_a_batch_through_sensors_that_mix_states():
    H, times = np.random.default_rng(0).random((5, 2)), [0.05, 0.1, 0.025]
    with pm.Model() as model:
        problem = pmpdae.models.heat(5, pm.LogNormal("kappa", 0, 0.1, shape=3))
        u = pmpdae.Trajectory("u", problem, pmpdae.ImplicitEuler(0.025), times, sigma=0)
        pm.Poisson("counts", pt.exp(u @ H).ravel(), observed=np.ones(18, int))
        pm.Normal("total", u.sum(axis=1), 1, observed=np.zeros((3, 5)))
    idata = prior_as_posterior(model, draws=2)
    (found,) = readings_of(idata, read_records(idata)["u"], model)
    member, k, sensor = np.indices((3, 3, 2)).reshape(3, -1)
    assert found.name == "counts" and not found.direct
    np.testing.assert_array_equal([found.member, found.sensor], [member, sensor])
    np.testing.assert_array_equal(found.time, np.array(times)[k])


@pytest.mark.parametrize(
    ("times", "scale"),
    [
        (np.geomspace(1e-3, 1, 12), "log"),
        (np.r_[0, np.geomspace(1e-3, 1, 12)], "symlog"),
        (np.linspace(0, 1, 1001), "linear"),
    ],
)
def test_time_is_logarithmic_where_the_times_ask_for_it(times, scale):
    result = pmpdae.solve(decay(), pmpdae.Midpoint(0.1), times)
    assert plots.plot_trajectory(result).axes[0].get_xscale() == scale
    assert plots.plot_trajectory(result, time_scale="linear").axes[0].get_xscale() == "linear"
    plots.plot_space_time(result).draw_without_rendering()


def test_no_letter_is_drawn_as_a_box():
    result = pmpdae.solve(decay(), pmpdae.Midpoint(0.1), [0.1, 0.2]).u
    with warnings.catch_warnings(action="error"):
        figure = plots.plot_trajectory(result.rename("の"))  # Matplotlib's STIX has it
        figure.draw_without_rendering()
    assert figure.axes[0].get_title() == "の[0]" and not foreign_letters(figure)
    with pytest.warns(UserWarning, match="Install one"):
        figure = plots.plot_trajectory(result.rename("\u0378"))  # no font has an unassigned one
    assert figure.axes[0].get_title() == "‹378›[0]"
    plt.close(figure)


@pytest.mark.parametrize("later", [TIMES + 2, [3.0, 4.0]], ids=["as many", "fewer"])
def test_a_forecast_that_overwrites_the_data_shifts_nothing(later, tmp_path):
    with pm.Model() as model:
        times, readings = pm.Data("t", TIMES), pm.Data("readings", decay_solution(TIMES))
        problem = decay(pm.LogNormal("rate", 0, 1e-4))
        pmpdae.Observed("y", problem, pmpdae.Midpoint(0.1), times, noise_sd=0.1, observed=readings)
        idata = prior_as_posterior(model, draws=5)
        del idata["posterior_predictive"]
        pm.set_data({"t": later, "readings": np.zeros((len(later), 2))})
        pm.sample_posterior_predictive(idata, extend_inferencedata=True, progressbar=False, **QUICK)
    figure = plots.plot_trajectory(idata)
    t, mean = line(figure.axes[0], "mean")
    np.testing.assert_allclose([t, mean], [np.sort(TIMES), decay_solution(t)[:, 0]], atol=1e-3)
    assert "data" not in [each.get_label() for each in figure.axes[0].lines]
    assert "predictions=True" in figure.legends[0].get_title().get_text()
    assert "Unknown. A forecast" in section(pmpdae.report(idata, tmp_path / "r.html"), "verdict")


def test_the_sensors_of_an_observed_are_smooth_too():
    H = np.array([[1.0, -2.0]])
    with pm.Model(coords={"y_state": ["left", "right"]}) as model:
        problem, scheme = decay(pm.LogNormal("rate", 0, 1e-4)), pmpdae.Midpoint(0.05)
        pmpdae.Observed("y", problem, scheme, TIMES, H=H, noise_sd=0.1, observed=np.ones(4))
    idata = prior_as_posterior(model, draws=5)
    t, mean = line(plots.plot_trajectory(idata, model=model).axes[0], "mean")
    assert t.size >= 150
    np.testing.assert_allclose(mean, decay_solution(t) @ H[0], atol=1e-3)
    assert (
        plots.plot_trajectory(idata, model=model, show="states").axes[1].get_title() == "u[right]"
    )
