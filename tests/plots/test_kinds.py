"""Events, each member's own times, uneven steps and mechanisms, in plots and in the report."""

import numpy as np
import pymc as pm
import pytest

import pmpdae
from pmpdae import plots
from tests.plots.test_plots import headless, line  # noqa: F401
from tests.report.traces import prior_as_posterior, section

TIMES = np.array([[0.5, 1.5, 3.0], [0.7, 2.0, np.nan]])
DOSES = np.array([[0.0, 1.0, 5.0], [0.2, np.nan, np.nan]])


def dosed(times, doses):
    age = np.asarray(times)[:, None] - doses
    return np.where(age >= 0, np.exp(-age), 0).sum(axis=1)


def one():
    return pm.LogNormal("one", 0, 1e-6)


@pytest.mark.parametrize("lagged", [False, True])
def test_each_member_has_its_own_times_and_events(lagged, tmp_path):
    readings = np.array([*map(dosed, TIMES, DOSES)]) + 0 * TIMES
    with pm.Model(coords={"child": ["Ann", "Bo"]}) as model:
        rate = one()
        times, doses = (x * rate if lagged else x for x in (TIMES, DOSES))
        problem = pmpdae.PDAE(rate * np.eye(1), u0=[0.0], events=[pmpdae.Event(doses, [1.0])])
        options = {"noise_sd": 0.1, "observed": readings, "dims": ("child", None, None)}
        pmpdae.Observed("y", problem, pmpdae.DormandPrince(), times, **options)
    idata = prior_as_posterior(model, draws=25)
    for given in None, model:
        ann, bo = plots.plot_trajectory(idata, model=given).axes
        np.testing.assert_allclose(line(ann, "events")[0], [0, 1], atol=1e-5)
        np.testing.assert_allclose(line(bo, "events")[0], [0.2], atol=1e-5)
        np.testing.assert_allclose(line(bo, "data"), [TIMES[1, :2], readings[1, :2]], atol=1e-5)
    t, mean = line(bo, "mean")
    clear = abs(t - 0.2) > 1e-4
    np.testing.assert_allclose(mean[clear], dosed(t[clear], DOSES[1]), atol=1e-4)
    assert t[-1] == pytest.approx(2, 1e-5) and np.sum(~clear) == 2

    path = pmpdae.report(idata, tmp_path / "report.html", model)
    assert "could not be computed" not in path.read_text("utf-8")
    assert "5 of 5 readings" in section(path, "fit") and "_times" not in section(path, "summary")
    assert "rtol 1e-06, atol 1e-08" in section(path, "scheme-and-versions")
    assert 'alt="Steps of y[Bo]"' in path.read_text("utf-8")


def test_a_result_with_each_members_own_times():
    problem = pmpdae.PDAE(np.eye(1), u0=[0.0], events=[pmpdae.Event(DOSES, [1.0])])
    _, bo = plots.plot_trajectory(pmpdae.solve(problem, pmpdae.DormandPrince(), TIMES)).axes
    np.testing.assert_allclose(line(bo, "solution"), [[0.7, 2], np.exp([-0.5, -1.8])], rtol=1e-5)


def test_crossings_are_marked_and_steps_end_on_them():
    refill = pmpdae.Event(when=lambda t, u: u[0] - 0.5, to=[1.0])
    with pm.Model() as model:
        problem = pmpdae.PDAE(one() * np.eye(1), u0=[1.0], events=[refill])
        pmpdae.Trajectory("u", problem, pmpdae.DormandPrince(), [1.0, 2.0], sigma=0)
    idata = prior_as_posterior(model, draws=2)
    (ax,) = plots.plot_trajectory(idata, model=model, show="steps").axes
    (ends, lengths), crossings = ax.lines[0].get_data(), line(ax, "events")[0]
    np.testing.assert_allclose(crossings, np.log([2, 4]), rtol=1e-4)
    np.testing.assert_allclose(np.cumsum(lengths), ends)
    assert ends[-1] == pytest.approx(2) and abs(ends - crossings[:, None]).min(1).max() < 1e-12
    with pytest.raises(ValueError, match="Pass model="):
        plots.plot_trajectory(idata, show="steps")


def test_a_grid_needs_no_model_and_an_extrapolated_trajectory_says_what_it_is(tmp_path):
    grid = np.linspace(0, 1, 6) ** 2
    with pm.Model() as model:
        problem, scheme = pmpdae.models.heat(5, one()), pmpdae.Midpoint(grid=0.1 * grid)
        pmpdae.Trajectory("u", problem, scheme, [0.05, 0.1], sigma=0.1, extrapolate=True)
    idata = prior_as_posterior(model, draws=5)
    (ax,) = plots.plot_trajectory(idata, show="steps").axes
    np.testing.assert_allclose(ax.lines[0].get_ydata(), 0.1 * np.diff(grid))
    t, mean = line(plots.plot_trajectory(idata, model=model, states=[2]).axes[0], "mean")
    assert mean[-1] == pytest.approx(idata.posterior["u"][..., -1, 2].mean().item()) and t.size > 99
    path = pmpdae.report(idata, tmp_path / "report.html")
    assert "error that remains" in section(path, "solver-error")
    assert "extrapolated Midpoint a grid of 5" in section(path, "scheme-and-versions")


def test_a_mechanism_shows_the_force_that_holds_it(tmp_path):
    times = np.array([0.5, 1.0])
    with pm.Model(coords={"u_state": ["x", "y", "vx", "vy", "λ", "μ"]}) as model:
        circle = pmpdae.models.mechanism(
            3 * one() * np.eye(2), 0.0, lambda t, q: (q @ q - 1) / 2, q0=[1, 0], v0=[0, 2]
        )
        u = pmpdae.Trajectory("u", circle, pmpdae.Radau(), times, sigma=0)
        pm.Normal("angle", pm.math.arctan2(u[:, 1], u[:, 0]), 0.1, observed=2 * times)
    idata = prior_as_posterior(model, draws=25)
    (ax,) = plots.plot_trajectory(idata, model=model, show="multiplier").axes
    np.testing.assert_allclose(line(ax, "mean")[1], 12, rtol=1e-4)  # m v² / r
    _, ax = plots.plot_trajectory(idata, model=model, show="forces").axes
    t, mean = line(ax, "mean")
    np.testing.assert_allclose(mean, -12 * np.sin(2 * t), atol=1e-3)
    assert ax.get_title() == "force[y]"

    path = pmpdae.report(idata, tmp_path / "report.html", model)
    page = path.read_text("utf-8")
    assert "angle[0] over time" in page and "u[x] over" in page and "u[μ] over" not in page
    assert "algebraic equation" in section(path, "constraint-residual")
    assert "misses" not in section(path, "constraint-residual")
    assert "index 2" in section(path, "scheme-and-versions") and "could not be comp" not in page
