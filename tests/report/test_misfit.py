"""The verdict on the fit, on linear models whose posterior is known exactly."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from pmpdae._report.misfit import examine
from pmpdae._report.replicates import Replicates
from pmpdae._results.readings import Readings


def fitted(rng, count=40, sensors=2, *, spoil=None, memory=None, sample_sd=False):
    """Readings of a + b exp(−t) with noise of sd 1, and 400 draws under flat priors."""
    time, sensor = np.tile(np.linspace(0, 4, count), sensors), np.repeat(range(sensors), count)
    X = np.column_stack([np.ones(time.size), np.exp(-time) * (1 + sensor)])
    C = np.eye(time.size)
    if memory:
        C = np.exp(-np.abs(time - time[:, None]) / memory) * (sensor == sensor[:, None])
    L = np.linalg.cholesky(C)
    noise = L @ rng.normal(size=time.size)
    y = X @ [1, 5] + (spoil(noise, time, sensor) if spoil else noise)

    whiten = np.linalg.inv(L)
    best, (square,), *_ = np.linalg.lstsq(whiten @ X, whiten @ y)
    sd = np.sqrt(square / rng.chisquare(y.size - 2, (400, 1))) if sample_sd else 1.0
    covariance = np.linalg.inv((whiten @ X).T @ whiten @ X)
    mean = (best + sd * rng.multivariate_normal([0, 0], covariance, 400)) @ X.T
    draws = mean + sd * rng.normal(size=mean.shape) @ L.T
    density = stats.norm.logpdf((y - mean) @ whiten.T, 0, sd)
    readings = Readings("y", y, time, 0 * sensor, sensor, {k: str(k) for k in range(sensors)})
    return Replicates(readings, True, draws, mean, density, memory and 0 * time + memory, True)


def kinds(data):
    return {fault.kind for fault in examine(data).faults}


@pytest.mark.parametrize(
    "design",
    [
        {"count": 6, "sensors": 1},
        {"count": 4, "sensors": 20},
        {"count": 30, "sample_sd": True},
        {"count": 30, "memory": 1.0},
    ],
    ids=str,
)
def test_few_right_models_are_flagged(design):
    rng = np.random.default_rng(0)
    assert np.mean([bool(kinds(fitted(rng, **design))) for _ in range(50)]) <= 0.1


@pytest.mark.parametrize(
    ("kind", "spoil", "sample_sd"),
    [
        ("size", lambda e, t, k: 2 * e, False),
        ("correlation", lambda e, t, k: e + 2 * np.sin(5 * t), True),
        ("offset", lambda e, t, k: e + 4 * k, True),
        ("outlier", lambda e, t, k: e + 9 * (np.arange(e.size) == 50), False),
        ("shape", lambda e, t, k: np.sign(e), True),
    ],
)
def test_each_fault_is_found_with_or_without_the_mean_of_each_draw(kind, spoil, sample_sd):
    data = fitted(np.random.default_rng(0), 80, spoil=spoil, sample_sd=sample_sd)
    assert kind in kinds(data)
    assert kind in kinds(replace(data, centre=data.draws.mean(0, keepdims=True)))


def test_the_faulty_sensor_is_named_among_many():
    data = fitted(np.random.default_rng(0), 20, 15, spoil=lambda e, t, k: e * (1 + 2 * (k == 11)))
    assert [fault.sensor for fault in examine(data).faults if fault.kind == "size"] == [11]


def test_correlated_errors_are_a_misfit_only_if_the_likelihood_ignores_them():
    rng = np.random.default_rng(0)
    right = fitted(rng, 100, memory=0.3)
    errors = right.readings.values - right.centre.mean(0)
    found = examine(fitted(rng, 100, spoil=lambda e, t, k: errors, sample_sd=True))
    assert not kinds(right) and "correlation" in {fault.kind for fault in found.faults}
    assert found.table["correlation"].iloc[-1] == pytest.approx(np.exp(-4 / 99 / 0.3), abs=0.1)


def test_overstated_noise_is_no_misfit():
    found = examine(fitted(np.random.default_rng(0), spoil=lambda e, t, k: 0.1 * np.sin(5 * t)))
    assert found.overstated and not found.faults


def test_the_pit_is_that_of_leaving_each_reading_out():
    data = fitted(np.random.default_rng(0), 12, 1)
    y, X = data.readings.values, np.column_stack([np.ones(12), np.exp(-data.readings.time)])
    hat = X @ np.linalg.pinv(X)
    exact = stats.norm.cdf((y - hat @ y) / np.sqrt(1 - np.diag(hat)))
    found = examine(data)
    plain = examine(replace(data, log_likelihood=None))
    assert found.leave_one_out and not plain.leave_one_out
    assert np.abs(found.pit - exact).mean() < min(0.025, np.abs(plain.pit - exact).mean())
