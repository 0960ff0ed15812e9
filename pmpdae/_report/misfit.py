"""Do the residuals look like those of the model's own data sets?

Each statistic is computed for every sensor and for all together. Its reference distribution is
that of the same statistic on replicated data, so any likelihood, any gaps and any number of
sensors are judged at the same level.
"""

from dataclasses import dataclass
from typing import Literal

import arviz_stats  # noqa: F401  (registers the accessor azstats)
import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr
from arviz_stats.base import array_stats

from pmpdae._bayes.names import SAMPLE_DIMS
from pmpdae._report.replicates import Replicates, neighbours
from pmpdae._results.paths import spread_over
from pmpdae._types import Floats, Ints

type Kind = Literal["size", "correlation", "offset", "outlier", "shape"]

LEVEL = 0.01  # of each of the five tests
# Among thousands of readings anything is significant, so a fault must also be this large.
SIZE, CORRELATION, OFFSET, OUTLIER, SHAPE = 1.15, 0.15, 0.2, 4.0, 0.04
OVERSTATED = 0.75  # the size below which the noise is said to be overstated
MOST_PITS = 1500


@dataclass(frozen=True)
class Fault:
    kind: Kind
    value: float
    sensor: int | None = None  # None for all together
    time: float | None = None


@dataclass(frozen=True)
class Misfit:
    """`table` has a row for each sensor, and a last one for all together. Its columns are `count`,
    `mean` and `rms` of the residuals, their `size` over that expected, and their `correlation`."""

    data: Replicates
    table: pd.DataFrame
    faults: list[Fault]
    pit: Floats
    leave_one_out: bool  # or else each reading has helped to predict itself

    @property
    def overstated(self) -> bool:
        """Residuals about the predictive mean are small too where each reading weighs much."""
        telling = len(self.data.centre) > 1 or self.leave_one_out
        return telling and bool(self.table["size"].iloc[-1] < OVERSTATED)


def _averager(group: Ints, count: int) -> sp.csr_array:
    """Takes (draw, entry) to the means of each group and then of all, by a product on the right."""
    columns = np.r_[group, np.full(group.size, count)]
    weights = 1 / np.bincount(columns, minlength=count + 1)[columns]
    rows = np.tile(np.arange(group.size), 2)
    return sp.csr_array((weights, (rows, columns)), shape=(group.size, count + 1))


def _standardised(real: Floats, replicated: Floats) -> tuple[Floats, Floats]:
    """In units of the replicates' spread, taken from quantiles where a tail may be heavy."""
    low, high = np.quantile(replicated, [0.025, 0.975], axis=0)
    scale = np.where(high > low, (high - low) / 3.92, replicated.std(axis=0))
    scale = np.where(scale > 0, scale, np.inf)
    return real / scale, replicated / scale


def _excess(real: Floats, replicated: Floats, level: float) -> Floats:
    """For each column, above 1 where the statistic is too high even for the worst of them all."""
    centre, spread = replicated.mean(axis=0), replicated.std(axis=0)
    spread = np.where(spread > 0, spread, np.inf)
    limit = np.quantile(((replicated - centre) / spread).max(axis=1), 1 - level)
    return (np.median(real, axis=0) - centre) / spread / max(limit, 1e-9)


def _pit(difference: Floats, log_likelihood: Floats | None) -> tuple[Floats, bool]:
    """The share of predictions below each reading, by ArviZ's LOO-PIT where its weights hold."""
    count, size = difference.shape
    rng, dims = np.random.default_rng(0), (*SAMPLE_DIMS, "reading")
    pit, sound = (difference < 0).mean(axis=0) + rng.random(size) * (difference == 0).mean(0), False
    if log_likelihood is not None and np.isfinite(log_likelihood).all() and count >= 100:
        # The jitter orders equal weights, to which no Pareto tail can be fitted.
        ratios = -log_likelihood + 1e-6 * rng.random(log_likelihood.shape)
        loo, pareto_k = xr.DataArray(difference[None], dims=dims).azstats.loo_pit(
            y_obs=xr.DataArray(np.zeros(size), dims="reading"),
            log_ratios=xr.DataArray(ratios[None], dims=dims),
            r_eff=1.0,
            sample_dims=list(SAMPLE_DIMS),
            random_state=rng,
        )
        if sound := bool((pareto_k > 0.7).mean() <= 0.1):
            pit = loo.values
    # A rank among finitely many draws, spread over its own cell, is exactly uniform.
    return np.clip((count * pit + rng.random(size)) / (count + 1), 0, 1), sound


def _shape_fault(pit: Floats, level: float) -> list[Fault]:
    distance = float(np.abs(np.sort(pit) - (np.arange(pit.size) + 0.5) / pit.size).max())
    uneven = array_stats.uniformity_test(pit, method="pot_c")[0] < level
    return [Fault("shape", distance)] if uneven and distance > SHAPE else []


def examine(data: Replicates, level: float = LEVEL) -> Misfit:
    readings = data.readings
    sensors, group = np.unique(readings.sensor, return_inverse=True)
    before, after = neighbours(readings)
    over_readings, over_pairs = (_averager(x, sensors.size) for x in (group, group[after]))
    residual = readings.values - data.centre
    real, replicated = _standardised(residual, data.draws - data.centre)

    # What a correlation time explains is no misfit: take it out of real and replicated alike.
    fresh = real.copy(), replicated.copy()
    if data.correlation_time is not None:
        kept = np.exp((readings.time[before] - readings.time[after]) / data.correlation_time[after])
        for each in fresh:
            each[:, after] -= kept * each[:, before]
        fresh = _standardised(*fresh)

    squares = [np.sqrt(each**2 @ over_readings) for each in (real, replicated)]
    means = [each @ over_readings for each in (real, replicated)]
    products = [(each[:, before] * each[:, after]) @ over_pairs for each in fresh]
    powers = [(each[:, before] ** 2 + each[:, after] ** 2) @ over_pairs / 2 for each in fresh]
    correlations = [x / np.where(y > 0, y, np.inf) for x, y in zip(products, powers, strict=True)]
    size = np.median(squares[0], axis=0) / np.median(squares[1], axis=0)
    offset, correlation = (np.median(each[0], axis=0) for each in (means, correlations))

    # Residuals far below the noise may correlate and do no harm, so products must be large too.
    correlated = np.minimum(
        *(_excess(ours, theirs, level) for ours, theirs in (products, correlations))
    )
    shifted = _excess(np.abs(means[0]), np.abs(means[1]), level)
    beyond = correlation - np.median(correlations[1], axis=0)
    tests: dict[Kind, tuple[Floats, Floats]] = {
        "size": (size, _excess(squares[0], squares[1], level) * (size > SIZE)),
        "correlation": (correlation, correlated * (beyond > CORRELATION)),
        "offset": (offset, shifted * (np.abs(offset) > OFFSET)),
    }
    faults = []
    for kind, (values, excess) in tests.items():
        if (excess > 1).any():
            k = int(np.argmax(np.abs(values) * (excess > 1)))
            one = sensors.size > 1 and k < sensors.size
            faults.append(Fault(kind, values[k], int(sensors[k]) if one else None))

    typical = np.median(real, axis=0)
    k = int(np.abs(typical).argmax())
    limit = max(OUTLIER, np.quantile(np.abs(replicated).max(axis=1), 1 - level))
    if abs(typical[k]) > limit * max(1, np.median(np.abs(typical)) / 0.67):
        sensor = int(readings.sensor[k]) if sensors.size > 1 else None
        faults.append(Fault("outlier", typical[k], sensor, readings.time[k]))

    some = spread_over(readings.values.size, MOST_PITS)
    density = None if data.log_likelihood is None else data.log_likelihood[:, some]
    pit, leave_one_out = _pit((fresh[1] - fresh[0])[:, some], density)
    if leave_one_out and size[-1] >= OVERSTATED:
        faults += _shape_fault(pit, level)

    mean = residual.mean(axis=0)
    columns = {
        "count": np.r_[np.bincount(group), group.size],
        "mean": mean @ over_readings,
        "rms": np.sqrt(mean**2 @ over_readings),
        "size": size,
        "correlation": np.where(np.ones(after.size) @ over_pairs > 0, correlation, np.nan),
    }
    return Misfit(data, pd.DataFrame(columns, [*sensors, -1]), faults, pit, leave_one_out)
