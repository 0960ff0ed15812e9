"""What a trace holds on one of its solves."""

from typing import Any

import numpy as np
import xarray as xr

from pmpdae._bayes.record import Record, read_records

SAMPLE_DIMS = ("chain", "draw")


def group_of(idata: xr.DataTree, name: str) -> xr.Dataset:
    """Empty, if the trace has no such group."""
    return idata.children[name].to_dataset() if name in idata.children else xr.Dataset()


def record_of(idata: Any, name: str | None) -> Record:
    if not isinstance(idata, xr.DataTree):
        raise TypeError(f"idata must be the result of pm.sample, but is {idata!r:.60}.")
    records = read_records(idata)
    if not records:
        raise ValueError("The trace has no Trajectory or Observed.")
    if name is None and len(records) == 1:
        return next(iter(records.values()))
    if name not in records:
        raise ValueError(f"name must be one of {list(records)}, but is {name!r}.")
    return records[name]


def sigma_prior(idata: xr.DataTree, record: Record) -> Any:
    """Values that stand for the prior of |σ|, as (sample, entry). None if the trace has none."""
    if record.sigma_prior:
        return np.array(record.sigma_prior)[:, None]
    return sigma_draws(idata, record, "prior")


def sigma_draws(idata: xr.DataTree, record: Record, group: str = "posterior") -> Any:
    """Draws of |σ| as (sample, entry), or None."""
    draws = group_of(idata, group).get(record.sigma)
    if draws is None:
        return None
    values = draws.transpose(*SAMPLE_DIMS, ...).values
    return np.abs(values).reshape(values.shape[0] * values.shape[1], -1)
