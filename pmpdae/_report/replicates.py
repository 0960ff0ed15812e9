"""Each observed variable beside the data sets that the fitted model would give."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from pmpdae._bayes.names import label
from pmpdae._bayes.record import Record
from pmpdae._results.readings import Readings
from pmpdae._results.trace import as_rows, draws_of_solve, group_of, reading_places, thinned
from pmpdae._types import Floats, Ints

DRAWS = 400


@dataclass(frozen=True)
class Replicates:
    """The tables are (draw, reading), with the same posterior draw in the same row of each."""

    readings: Readings
    timed: bool  # or else the readings' order stands in for their times
    draws: Floats
    centre: Floats  # what each draw predicts before noise; where that is unknown, their mean
    log_likelihood: Floats | None
    correlation_time: Floats | None  # of each reading, if the likelihood has one
    is_observed: bool  # whether the variable is an `Observed`


def neighbours(readings: Readings) -> tuple[Ints, Ints]:
    """All pairs of successive readings of one sensor, as the earlier and the later ones."""
    order = np.lexsort((readings.time, readings.member, readings.sensor))
    same = (np.diff(readings.sensor[order]) == 0) & (np.diff(readings.member[order]) == 0)
    return order[:-1][same], order[1:][same]


def _by_shape(data: xr.DataArray, times: Mapping[str, Floats]) -> tuple[Readings, bool]:
    """A layout from the dimensions alone: time is one that a solve has too, or else the longest."""
    data = data if data.ndim else data.expand_dims("reading")
    known = [k for k, dim in enumerate(data.dims) if dim in times]
    axis = known[0] if known else int(np.argmax(data.shape))
    index = np.indices(data.shape).reshape(data.ndim, -1)
    time = times[str(data.dims[axis])][index[axis]] if known else index[axis].astype(float)
    others = [k for k in range(data.ndim) if k != axis]
    sensor, member, labels = index[0] * 0, index[0] * 0, {0: "0"}
    if others:
        sensor = index[last := others.pop()]
        labels = dict(enumerate(map(label, data[data.dims[last]].values)))
    if others:
        member = np.ravel_multi_index(index[others], [data.shape[k] for k in others])
    return Readings(str(data.name), data.values.ravel(), time, member, sensor, labels), bool(known)


def _at_readings(
    idata: xr.DataTree, record: Record, posterior: xr.Dataset, name: str | None, value: float | None
) -> Floats | None:
    """One of the tables of an `Observed`, as (draw, reading)."""
    shape, places = draws_of_solve(idata, record).shape[2:], reading_places(idata, record)
    if name in posterior:
        table = as_rows(posterior[name]).reshape(-1, *posterior[name].shape[2:])
    elif name in (data := group_of(idata, "constant_data")):
        table = data[name].values[None]
    elif value is not None:
        table = np.array([value])
    else:
        return None
    table = table.reshape(len(table), *[1] * (len(shape) + 1 - table.ndim), *table.shape[1:])
    return np.broadcast_to(table, (len(table), *shape)).reshape(len(table), -1)[:, places]


def _correlation_time(idata: xr.DataTree, record: Record, posterior: xr.Dataset) -> Floats | None:
    name, value = record.correlation_time, record.correlation_time_value
    return _at_readings(idata, record, posterior, name, value)


def from_record(idata: xr.DataTree, record: Record, readings: Readings) -> Replicates | None:
    """An `Observed` stores enough to draw its readings again, with no model."""
    posterior = thinned(group_of(idata, "posterior"), DRAWS)
    mean = _at_readings(idata, record, posterior, record.mean, None)
    error = _at_readings(idata, record, posterior, record.error, None)
    noise_sd = _at_readings(
        idata,
        record,
        posterior,
        record.noise_sd,
        record.noise_sd_value,
    )
    memory = _correlation_time(idata, record, posterior)
    if mean is None or error is None or noise_sd is None:
        return None
    if record.correlation_time and memory is None:
        return None
    sd = np.hypot(noise_sd, error)
    noise = np.random.default_rng(0).standard_normal(mean.shape)
    surprise, variance = (readings.values - mean) / sd, np.ones(mean.shape)
    if memory is not None:
        before, after = neighbours(readings)
        kept = np.exp(-(readings.time[after] - readings.time[before]) / memory[:, after])
        variance[:, after] = 1 - kept**2
        for k, (i, j) in enumerate(zip(before, after, strict=True)):
            noise[:, j] = kept[:, k] * noise[:, i] + np.sqrt(variance[:, j]) * noise[:, j]
        surprise[:, after] -= kept * surprise[:, before]
    density = -0.5 * (surprise**2 / variance + np.log(2 * np.pi * variance * sd**2))
    typical = None if memory is None else np.median(memory, axis=0)
    return Replicates(readings, True, mean + sd * noise, mean, density, typical, True)


def _same_draws(group: xr.Dataset, like: xr.Dataset) -> xr.Dataset:
    """Empty, if the group lacks some of them."""
    try:
        return group.sel(chain=like["chain"].values, draw=like["draw"].values)
    except (KeyError, IndexError):
        return xr.Dataset()


def from_predictive(
    idata: xr.DataTree,
    predictive: xr.Dataset,
    log_likelihood: xr.Dataset,
    records: list[Record],
    layouts: Mapping[str, Readings],
    times: Mapping[str, Floats],
) -> Iterator[Replicates]:
    """`layouts` has the variables whose readings were placed, and `times` those of a dimension."""
    predictive = thinned(predictive, DRAWS)
    posterior = _same_draws(group_of(idata, "posterior"), predictive)
    log_likelihood = _same_draws(log_likelihood, predictive)
    own = {record.name: record for record in records if record.kind == "Observed"}
    for name, data in group_of(idata, "observed_data").data_vars.items():
        if name not in predictive:
            continue
        draws = as_rows(predictive[name])
        if draws.shape[1] != data.size:
            raise ValueError(f"{name} has {data.size} readings, but {draws.shape[1]} predictions.")
        name = str(name)
        readings, timed = (layouts[name], True) if name in layouts else _by_shape(data, times)
        centre = memory = None
        if name in own and name in layouts:
            centre = _at_readings(idata, own[name], posterior, own[name].mean, None)
            memory = _correlation_time(idata, own[name], group_of(idata, "posterior"))
        density = as_rows(log_likelihood[name]) if name in log_likelihood else None
        yield Replicates(
            readings,
            timed,
            draws,
            draws.mean(axis=0, keepdims=True) if centre is None else centre,
            density if density is not None and density.shape == draws.shape else None,
            None if memory is None else np.median(memory, axis=0),
            name in own,
        )
