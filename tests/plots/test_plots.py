import subprocess
import sys
import warnings

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats

import pmpdae
from pmpdae import plots
from pmpdae._bayes.record import read_records
from tests.helpers import decay
from tests.report.traces import HOSTILE, LABELS, SCHEME, awkward

PROBLEM, TIMES = pmpdae.models.heat(8), [0.1, 0.0, 0.05, 0.05]


@pytest.fixture(autouse=True)
def headless():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def ensemble():
    return pmpdae.solve(PROBLEM, SCHEME, TIMES, sigma=5.0, draws=50, random_seed=0)


@pytest.fixture(scope="module")
def calibration():
    return pmpdae.calibrate(PROBLEM, SCHEME, 0.1, draws=200, random_seed=0)


def line(ax, label):
    (found,) = (each for each in ax.lines if each.get_label() == label)
    return np.array(found.get_data(), dtype=float)


def band(ax, times):
    x, y = ax.collections[0].get_paths()[0].vertices.T
    return np.transpose([(y[x == t].min(), y[x == t].max()) for t in times])


def test_importing_the_package_leaves_matplotlib_unloaded():
    code = "import sys, pmpdae; print('matplotlib' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_band_and_mean_follow_time_and_the_data_keep_their_rows(ensemble):
    data = np.arange(8.0).reshape(4, 2)
    figure = plots.plot_trajectory(ensemble, states=[5, 2], observed=data, ci_prob=0.8)
    for k, (ax, state) in enumerate(zip(figure.axes, [5, 2], strict=True)):
        draws = ensemble.u.values[:, [1, 2, 0], state]
        np.testing.assert_allclose(line(ax, "mean"), [[0, 0.05, 0.1], draws.mean(0)])
        np.testing.assert_allclose(band(ax, [0, 0.05, 0.1]), np.quantile(draws, [0.1, 0.9], 0))
        np.testing.assert_array_equal(line(ax, "data"), [TIMES, data[:, k]])


def test_a_single_solution_its_multiplier_and_a_single_time():
    solution = pmpdae.solve(PROBLEM, SCHEME, [0.1])
    (ax,) = plots.plot_trajectory(solution, "multiplier", observed=([0.2, 0.3], [1, 2])).axes
    assert line(ax, "solution")[1] == solution.multiplier.item()
    np.testing.assert_array_equal(line(ax, "data"), [[0.2, 0.3], [1, 2]])
    ax, _colorbar = plots.plot_space_time(solution).axes
    np.testing.assert_array_equal(ax.collections[0].get_array(), solution.u.T)


def test_a_batch_member_of_a_trace_with_times_in_data():
    idata = awkward()
    figure = plots.plot_trajectory(idata, "sub::u", states=3, coords={"<i>rod": LABELS[1]})
    mean = idata.posterior["sub::u"].values[:, :, 1, [1, 2, 0], 3].mean((0, 1))
    np.testing.assert_allclose(line(*figure.axes, "mean"), [[0, 0.05, 0.1], mean])


def test_an_observed_brings_its_readings_with_their_gaps():
    with warnings.catch_warnings(action="ignore"):  # a font for its name may be lacking
        first, second = plots.plot_trajectory(awkward(), HOSTILE[3]).axes
    np.testing.assert_array_equal(line(first, "data"), [[0.075, 0.025], [0.3, 0.4]])
    np.testing.assert_array_equal(line(second, "data"), [[0.025, 0.05], [-0.4, -0.3]])


def test_failed_draws_are_left_out_with_a_warning(ensemble):
    u = ensemble.u.where(ensemble.draw != 0)
    with pytest.warns(UserWarning, match="1 of 50 draws"):
        (ax,) = plots.plot_trajectory(u, states=[2]).axes
    np.testing.assert_allclose(line(ax, "mean")[1], u.values[1:, [1, 2, 0], 2].mean(0))
    with pytest.raises(ValueError, match="nothing to plot"):
        plots.plot_space_time(u[0])


def test_maps_hold_mean_and_spread_in_the_order_of_x(ensemble):
    mean, spread, *_ = plots.plot_space_time(ensemble, x=np.linspace(1, 0, 8)).axes
    draws = ensemble.u.values[:, [1, 2, 0], ::-1]
    np.testing.assert_allclose(mean.collections[0].get_array(), draws.mean(0).T)
    np.testing.assert_allclose(spread.collections[0].get_array(), draws.std(0).T, atol=1e-14)


def test_the_calibration_curve_is_log_pi(calibration):
    wide, near = plots.plot_calibration(calibration).axes
    sigma, curve = np.array(wide.lines[0].get_data())[:, ::500]
    exact = calibration.logp(sigma) - calibration.logp(calibration.sigma)
    np.testing.assert_allclose(curve, exact, atol=0.05)
    sigma, density = near.lines[0].get_data()
    assert sigma[density.argmax()] == pytest.approx(calibration.sigma, rel=0.02)


def test_spread_against_the_indicator(calibration):
    (ax,) = plots.plot_spread(calibration, states=[1]).axes
    times, error = line(ax, "indicator E")
    coarse, fine = (
        pmpdae.solve(PROBLEM, pmpdae.ImplicitEuler(dt), times) for dt in (0.025, 0.0125)
    )
    np.testing.assert_allclose(error, (coarse - fine).u[:, 1], atol=1e-10)
    np.testing.assert_allclose(band(ax, times)[1], calibration.spread[:, 1])


def test_sigma_shows_the_prior_the_posterior_and_the_star(calibration):
    idata = awkward()
    idata.posterior[read_records(idata)["sub::u"].sigma].values *= 10
    figure = plots.plot_sigma(idata, "sub::u", calibration=calibration)
    figure.draw_without_rendering()  # the name would not parse as a formula
    for label, centre in ("prior", 2), ("posterior", 2 + np.log(10)):
        sigma, density = line(*figure.axes, label)
        np.testing.assert_allclose(density, stats.norm(centre, 0.5).pdf(np.log(sigma)), atol=0.12)
    assert figure.axes[0].lines[-1].get_xdata()[0] == calibration.sigma


@pytest.mark.parametrize("name", ["a$b_$", r"$\frac{$", r"a\$b$_", "_x", "two\nlines" * 30])
def test_names_stay_text(ensemble, name):
    for plot in plots.plot_trajectory, plots.plot_space_time:
        figure = plot(ensemble.u[..., :1].rename(name).rename(state=name + "!"))
        figure.draw_without_rendering()
        assert figure.axes[0].title.get_window_extent().width < figure.bbox.width


def test_global_settings_stay_and_a_chosen_style_is_followed(ensemble):
    before = dict(mpl.rcParams)
    figure = Figure(layout="constrained")
    assert plots.plot_trajectory(ensemble, states=[0], figure=figure.subfigures(1, 2)[0]) is figure
    assert dict(mpl.rcParams) == before and not plt.get_fignums()
    with mpl.rc_context({"axes.prop_cycle": mpl.cycler(color=["green"])}):
        assert plots.plot_trajectory(ensemble, states=[0]).axes[0].lines[0].get_color() == "green"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: plots.plot_trajectory(e, states=[8]), "from 0 to 7"),
        (lambda e: plots.plot_trajectory(e, "v"), r"\['u', 'multiplier'\]"),
        (lambda e: plots.plot_trajectory(e, observed=np.ones((4, 2))), "Name the observed states"),
        (lambda e: plots.plot_trajectory(e, ci_prob=90), "between 0 and 1"),
        (lambda e: plots.plot_trajectory(e, coords={"rod": 0}), "batch dimensions"),
        (lambda e: plots.plot_trajectory(e.u.values), "source must be"),
        (lambda e: plots.plot_trajectory(awkward()), "name must be one of .*sub::u"),
        (lambda e: plots.plot_trajectory(awkward(), "sub::u", group="prior"), "no draws"),
        (lambda e: plots.plot_trajectory(xr.DataTree()), "no Trajectory or Observed"),
        (lambda e: plots.plot_space_time(e, x=[0, 1]), "8 positions"),
        (lambda e: plots.plot_sigma(awkward(), HOSTILE[3]), "no draws of σ"),
        (lambda e: plots.plot_spread(3.0), "pmpdae.calibrate"),
    ],
)
def test_bad_input_is_named_before_a_figure_is_made(ensemble, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(ensemble)
    assert not plt.get_fignums()


@pytest.mark.parametrize("given", ["labels", "numbers", "computed"])
def test_the_axis_has_the_times_whatever_their_labels(given):
    labels = {"labels": ["early", "late"], "numbers": [0, 1], "computed": [30, 60]}[given]
    with pm.Model(coords={"time": labels}):
        times = pm.Data("minutes", labels) / 60 if given == "computed" else [0.5, 1]
        problem, scheme = decay(pm.LogNormal("rate")), pmpdae.Midpoint(0.5)
        pmpdae.Trajectory("u", problem, scheme, times, sigma=0, dims=("time", None))
        idata = pm.sample_prior_predictive(5, random_seed=0, backend="FAST_COMPILE")
    line = plots.plot_trajectory(idata, group="prior").axes[0].lines[0]
    assert list(line.get_xdata()) == [0.5, 1]
