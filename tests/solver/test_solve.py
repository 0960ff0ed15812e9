import _thread
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import pmpdae
from tests.helpers import decay, decay_solution, every_scheme, final, stiff_schemes, value

SCHEME = pmpdae.Midpoint(0.1)


@every_scheme
@pytest.mark.parametrize(
    "times",
    [
        [0, 0, 0.5, 0.5, 1],
        [1, 0.2345, 0],
        np.array([2, 1]),
        pd.Series([0.7, 0.1], [5, 3]),
        pd.Index([1.5]),
        range(2),
        0,
    ],
)
def test_times_come_back_as_asked(Scheme, times):
    result, asked = pmpdae.solve(decay(), Scheme(0.001), times), np.atleast_1d(times)
    assert result.u.dims == ("time", "state")
    assert_array_equal(result.time, asked)
    assert_allclose(result.u, decay_solution(asked), atol=max(0.001**Scheme.order, 1e-12))
    assert_allclose(result.multiplier[:, 0], -(np.cos(asked) + np.sin(asked)) / 2)
    assert_allclose(value(pmpdae.integrate(decay(), Scheme(0.001), times)), result.u, atol=1e-13)


@pytest.mark.parametrize(
    "t0, end", [(0, 0.3), (0, 0.1 * 3), (0, np.float32(0.3)), (1.7e9, 1.7e9 + 0.3)]
)
def test_a_time_within_rounding_is_the_grid_point(t0, end):
    problem = pmpdae.PDAE([[1]], u0=[1], t0=t0)
    u = final(problem, pmpdae.ImplicitEuler(0.1), end, sigma=1, xi=np.zeros((3, 1)))
    assert_allclose(u, 1.1**-3, rtol=1e-14)


@stiff_schemes
def test_long_run_in_stretches_equals_one_loop(Scheme):
    problem, times = pmpdae.models.heat(2000), [0.031, 0.0262, 0.02625, 0.01]
    xi = np.random.default_rng(0).normal(size=(310, 2000))
    whole = value(pmpdae.integrate(problem, Scheme(1e-4), times, sigma=1, xi=xi))
    assert_allclose(pmpdae.solve(problem, Scheme(1e-4), times, sigma=1, xi=xi).u, whole, atol=1e-11)


def test_ensemble_has_the_closed_form_variance():
    result = pmpdae.solve(
        decay(), pmpdae.ImplicitEuler(0.1), [1], sigma=2, draws=4000, random_seed=0
    )
    assert result.u.dims == ("draw", "time", "state")
    variance = 4 * 0.1**3 / 2 * np.sum(1.1 ** (-2 * np.arange(1, 11)))
    assert_allclose(result.u.var("draw"), variance, rtol=4 * np.sqrt(2 / 4000))


def test_one_seed_gives_one_result_on_any_workers():
    distributed = pytest.importorskip("distributed")
    problem, scheme = pmpdae.models.heat(200), pmpdae.ImplicitEuler(0.002)

    def run(executor):
        options = {"draws": 24, "random_seed": 5, "executor": executor}
        fit = pmpdae.calibrate(problem, scheme, 0.1, **options)
        return pmpdae.solve(problem, scheme, [0.1], sigma=fit.sigma, **options)

    expected = run(None)
    with ThreadPoolExecutor(3) as threads:
        xr.testing.assert_identical(run(threads), expected)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        cluster.get_client() as client,
    ):
        xr.testing.assert_identical(run(client.get_executor()), expected)


def test_point():
    with pm.Model(), pm.Model("site"):
        rate, factor = pm.LogNormal("rate"), pm.Data("factor", 2.0)
        problem = decay(pm.Deterministic("product", rate * factor))
    expected = final(decay(3.0), SCHEME)
    for point in {"site::rate": 1.5}, {"rate": 1, "factor": 3, "other": 0}, {"product": 3}:
        assert_allclose(final(problem, SCHEME, point=point), expected)
    for point, message in [
        (None, "depends on site::rate, with no value"),
        ({"rate_log__": 0}, "untransformed"),
        ({"rate": [1, 2]}, "has shape"),
        ({"rate": np.nan}, "NaN"),
        ({"rate": 1, "site::factors": 1}, "Is it 'site::factor'"),
    ]:
        with pytest.raises(ValueError, match=message):
            final(problem, SCHEME, point=point)


@every_scheme
def test_blow_up_names_time_and_draw(Scheme):
    problem = pmpdae.PDAE([[0]], f=lambda t, u: u**2, u0=[1])
    with pytest.raises(pmpdae.SolverError, match=r"t = (0\.9|1\.[01]).* in draw 0: .*bl[eo]w up"):
        pmpdae.solve(problem, Scheme(0.01), [2], draws=3)
    assert np.isnan(value(pmpdae.integrate(problem, Scheme(0.01), [0.5, 2]))).all()


def test_singular_step():
    with pytest.raises(pmpdae.SolverError, match=r"from t = 0 to 0.1 failed.*singular"):
        final(decay(-10.0), pmpdae.ImplicitEuler(0.1))


@pytest.mark.parametrize("draws", [None, 2000])
def test_ctrl_c_stops_a_long_run(request, draws):
    # A shell starts its background jobs with Ctrl-C ignored.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    problem, scheme = pmpdae.models.heat(1000), pmpdae.ImplicitEuler(1e-6)
    final(problem, scheme, 1e-5)
    before, timer = threading.active_count(), threading.Timer(1, _thread.interrupt_main)
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        final(problem, scheme, 5, sigma=1, draws=draws, random_seed=0)  # minutes for each path
    timer.join()
    assert threading.active_count() <= before


def test_long_run_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr("pmpdae._solver.resources.QUIET_SECONDS", 0)
    final(decay(), SCHEME, draws=20, progressbar=False)
    assert not capsys.readouterr().err
    final(decay(), SCHEME, draws=20)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"times": [1, -0.5]}, "before t0 = 0.*-0.5"),
        ({"times": [np.nan]}, "times must be finite"),
        ({"times": []}, "non-empty"),
        ({"problem": decay(np.ones(3)), "times": [[1], [2]]}, "do not fit the problem's batch"),
        ({"times": [1e9]}, "limit is 10,000,000"),
        ({"times": pd.date_range("2020", periods=2, tz="UTC")}, "dates.*Timedelta"),
        ({"times": pd.to_timedelta([1], "h")}, "time deltas"),
        ({"sigma": -1}, "sigma must not be negative"),
        ({"sigma": [1, 2, 3]}, r"broadcast against \(steps, n\) = \(10, 2\)"),
        ({"xi": np.zeros((9, 2))}, r"xi must have shape \(steps, n\) = \(10, 2\)"),
        ({"xi": np.zeros((3, 10, 2)), "draws": 4}, "do not fit the draws"),
        ({"draws": 0}, "draws must be a whole number"),
        ({"draws": 10**13}, r"GB of memory.*fewer"),
        ({"scheme": pmpdae.Midpoint}, "scheme must be an instance"),
        ({"problem": None}, "problem must be"),
        ({"problem": decay(g=lambda t: t / (t - 0.5))}, "g must be finite.*t = 0.5"),
        ({"executor": 4}, "executor must be"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((TypeError, ValueError, MemoryError), match=message):
        pmpdae.solve(**{"problem": decay(), "scheme": SCHEME, "times": [1]} | changes)
