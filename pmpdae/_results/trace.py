"""What a trace holds on one of its solves."""

import numpy as np
import xarray as xr

from pmpdae._bayes.names import SAMPLE_DIMS
from pmpdae._bayes.record import Record, read_records
from pmpdae._types import Floats, Ints

FORECAST = (
    "A forecast has overwritten the fitted data in this trace. Load it again, and pass "
    "predictions=True to pm.sample_posterior_predictive."
)


def group_of(idata: xr.DataTree, name: str) -> xr.Dataset:
    """Empty, if the trace has no such group."""
    return idata.children[name].to_dataset() if name in idata.children else xr.Dataset()


def thinned(draws: xr.Dataset, count: int) -> xr.Dataset:
    """Every so many draws of each chain, to leave `count` in all or somewhat more."""
    stride = max(1, draws.sizes["chain"] * draws.sizes["draw"] // count)
    return draws.isel(draw=slice(None, None, stride))


def as_rows(draws: xr.DataArray) -> Floats:
    """The values as (sample, entry)."""
    values = draws.transpose(*SAMPLE_DIMS, ...).values
    return values.reshape(values.shape[0] * values.shape[1], -1).astype(float, copy=False)


def record_of(idata: xr.DataTree, name: str | None) -> Record:
    if not isinstance(idata, xr.DataTree):
        raise TypeError(f"idata must be the result of pm.sample, but is {idata!r:.60}.")
    records = read_records(idata)
    if not records:
        raise ValueError(
            "The trace has no Trajectory or Observed. One from nutpie.sample lacks their records: "
            "pass model=, or sample with pm.sample."
        )
    if name is None and len(records) == 1:
        return next(iter(records.values()))
    if name not in records:
        raise ValueError(f"name must be one of {list(records)}, but is {name!r}.")
    return records[name]


def sigma_prior(idata: xr.DataTree, record: Record) -> Floats | None:
    """Values that stand for the prior of |σ|, as (sample, entry). None if the trace has none."""
    if record.sigma_prior:
        return np.array(record.sigma_prior)[:, None]
    return sigma_draws(idata, record, "prior")


def sigma_draws(idata: xr.DataTree, record: Record, group: str = "posterior") -> Floats | None:
    """Draws of |σ| as (sample, entry), or None."""
    draws = group_of(idata, group).get(record.sigma)
    return None if draws is None else np.abs(as_rows(draws))


def fixed_sigma(idata: xr.DataTree, record: Record) -> float | None:
    """The largest entry of a σ that was not sampled.

    A record is written when its model is built, and `pm.do` or `pm.observe` may fix σ after that.
    """
    if record.sigma is None:
        return record.sigma_value
    if (draws := sigma_draws(idata, record)) is not None:
        return float(draws.max()) if len(draws) > 1 and (draws == draws[0]).all() else None
    for group in "constant_data", "observed_data":
        if (value := group_of(idata, group).get(record.sigma)) is not None:
            return float(np.abs(value).max())
    return None


def draws_of_solve(idata: xr.DataTree, record: Record, group: str = "posterior") -> xr.DataArray:
    """A `Trajectory`'s states, or the readings that an `Observed` predicts."""
    variable = record.mean or record.name
    if variable not in group_of(idata, group):
        raise ValueError(
            f"The trace has no draws of '{variable}' in its group '{group}'. Keep it in "
            "pm.sample(var_names=...), or pass model=."
        )
    return group_of(idata, group)[variable].transpose(*SAMPLE_DIMS, ...)


def fitted_times(idata: xr.DataTree, record: Record, group: str = "posterior") -> Floats:
    """The times of those draws as (*batch, time), with NaN as padding. Unknowns give their mean."""
    values, name = draws_of_solve(idata, record, group), record.times_variable or ""
    if record.fitted_times in group_of(idata, group):
        name = str(record.fitted_times)
    if name in group_of(idata, group):
        times = group_of(idata, group)[name].mean(SAMPLE_DIMS)
    else:
        times = group_of(idata, "constant_data").get(name, values[record.time_dim])
    if times.shape[-1] != values.shape[-2]:
        raise ValueError(
            f"The trace holds {times.shape[-1]} times in '{name}', but draws of '{values.name}' "
            f"at {values.shape[-2]}. {FORECAST}"
        )
    return np.broadcast_to(times.values.astype(float), values.shape[2:-1])


def event_times(idata: xr.DataTree, record: Record, group: str = "posterior") -> Floats:
    """Those that wait for no crossing, as (event,) or (*batch, event). Unknowns give their mean."""
    if record.event_times in group_of(idata, group):
        return group_of(idata, group)[record.event_times].mean(SAMPLE_DIMS).values
    return np.asarray(group_of(idata, "constant_data").get(record.event_times, ()), float)


def holds_forecast(idata: xr.DataTree, record: Record) -> bool:
    """Whether the times among the trace's data are no longer those that were fitted."""
    now = group_of(idata, "constant_data").get(record.times_variable)
    fitted = group_of(idata, "posterior").get(record.fitted_times)
    if now is None or fitted is None:
        return False
    then = fitted.mean(SAMPLE_DIMS).values
    return then.shape[-1:] != now.shape[-1:] or not np.allclose(then, now, 1e-6, 0, equal_nan=True)


def reading_places(idata: xr.DataTree, record: Record) -> Ints:
    """For each reading of an `Observed`, its place in the flattened (*batch, time, sensor)."""
    index = group_of(idata, "constant_data").get(f"{record.name}_index")
    if index is None:
        return np.arange(group_of(idata, "observed_data")[record.name].size)
    return index.values.astype(np.intp)
