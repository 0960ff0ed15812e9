"""Paths in one shape, whether they come from `solve`, from `predict` or from a trace."""

import itertools
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pmpdae._bayes.record import Record
from pmpdae.plots._trace import SAMPLE_DIMS, group_of, record_of

MAX_PANELS = 24


@dataclass(frozen=True)
class Paths:
    name: str
    values: xr.DataArray  # (*samples, *batch, time, state), with labels on all but time
    times: Any
    observed: xr.DataArray | None = None  # (*batch, time, state)

    @property
    def dims(self) -> list[Any]:
        return [dim for dim in self.values.dims if dim not in SAMPLE_DIMS]

    @property
    def draws(self) -> int:
        return math.prod(self.values.sizes.get(dim, 1) for dim in SAMPLE_DIMS)

    def members(self, limit: int) -> list[dict[Any, int]]:
        """Positions in the batch: all of them, or `limit` that are evenly spread."""
        batch = self.dims[:-2]
        every = list(itertools.product(*(range(self.values.sizes[dim]) for dim in batch)))
        return [dict(zip(batch, every[k], strict=True)) for k in spread_over(len(every), limit)]

    def places(self, states: Any) -> list[dict[Any, int]]:
        """One position in batch and state for each panel."""
        dim = self.dims[-1]
        if states is None:
            members = self.members(3)
            columns = spread_over(self.values.sizes[dim], 6 if len(members) == 1 else 3)
        else:
            labels = self.values[dim].values.tolist()
            wanted = np.atleast_1d(states).tolist()
            if not 0 < len(wanted) <= MAX_PANELS or not set(wanted) <= set(labels):
                raise ValueError(
                    f"states must be 1 to {MAX_PANELS} labels of the dimension '{dim}', which "
                    f"runs from {labels[0]!r} to {labels[-1]!r}, but is {states!r:.80}."
                )
            members = self.members(MAX_PANELS // len(wanted))
            columns = [labels.index(each) for each in wanted]
        return [member | {dim: column} for member in members for column in columns]

    def title(self, place: Mapping[Any, int]) -> str:
        return entry_name(self.name, self.values, place)

    def at(self, place: Mapping[Any, Any]) -> tuple[Any, Any]:
        """Distinct times in order, and the values there as (sample, time, ...)."""
        times, first = np.unique(self.times, return_index=True)
        values, samples = self.values.isel(place).values, self.values.ndim - len(self.dims)
        return times, values.reshape(-1, *values.shape[samples:])[:, first]

    def solved(self) -> "Paths":
        """Without the draws whose solve failed, as it may under a prior."""
        values = self.values.values.reshape(-1, *(self.values.sizes[dim] for dim in self.dims))
        good = np.isfinite(values).reshape(len(values), -1).all(axis=1)
        if good.all():
            return self
        text = f"{np.sum(~good)} of {good.size} draws of '{self.name}' hold NaN or inf"
        if not good.any():
            raise ValueError(f"{text}, so there is nothing to plot. `solve` names the cause.")
        warnings.warn(f"{text}, and are left out.", stacklevel=3)
        labels = {dim: self.values[dim].values for dim in self.dims}
        return replace(self, values=xr.DataArray(values[good], labels, ["draw", *self.dims]))


def entry_name(name: str, array: xr.DataArray, place: Mapping[Any, Any]) -> str:
    labels = [array[dim].values[k] for dim, k in place.items()]
    texts = [f"{each:.6g}" if isinstance(each, np.floating) else str(each) for each in labels]
    return f"{name}[{', '.join(texts)}]" if texts else name


def spread_over(count: int, limit: int) -> list[int]:
    """All positions, or the middles of `limit` equal parts: the ends are often pinned."""
    if count <= limit:
        return list(range(count))
    return [int((k + 0.5) * count / limit) for k in range(limit)]


def _stored_times(idata: xr.DataTree, record: Record) -> xr.DataArray | None:
    for group in "constant_data", "posterior", "prior":
        if (times := group_of(idata, group).get(record.times_variable or "")) is not None:
            return times.isel(chain=0, draw=0, missing_dims="ignore")
    return None


def _on_grid(idata: xr.DataTree, record: Record, like: xr.DataArray) -> xr.DataArray | None:
    """The readings of an `Observed`, in the shape of its mean and with NaN in the gaps."""
    readings, grid = group_of(idata, "observed_data").get(record.name), np.full(like.shape, np.nan)
    if readings is None:
        return None
    index = group_of(idata, "constant_data").get(f"{record.name}_index")
    grid.flat[slice(None) if index is None else index.values.astype(int)] = np.ravel(readings)
    return like.copy(data=grid)


def _from_trace(idata: xr.DataTree, name: str | None, group: str) -> Paths:
    record = record_of(idata, name)
    variable = record.mean or record.name
    if variable not in group_of(idata, group):
        raise ValueError(
            f"The trace has no draws of '{variable}' in its group '{group}'. Keep it in "
            "pm.sample(var_names=...), or plot the result of pmpdae.predict."
        )
    values = group_of(idata, group)[variable]
    stored = _stored_times(idata, record)
    times = (values[record.time_dim] if stored is None else stored).values
    if times.size != values.sizes[record.time_dim]:
        raise ValueError(
            f"The trace holds {times.size} times in '{record.times_variable}', but draws of "
            f"'{variable}' at {values.sizes[record.time_dim]}. Plot the result of pmpdae.predict."
        )
    first = values.isel(chain=0, draw=0, drop=True)
    observed = _on_grid(idata, record, first) if record.mean else None
    return Paths(record.name, values, times, observed)


def paths_of(
    source: Any, name: str | None, coords: Mapping[str, Any] | None, group: str = "posterior"
) -> Paths:
    if isinstance(source, xr.DataTree):
        paths = _from_trace(source, name, group)
    else:
        if isinstance(source, xr.Dataset):
            if (name or "u") not in source:
                raise ValueError(f"name must be one of {list(source)}, but is {name!r}.")
            source = source[name or "u"]
        if not isinstance(source, xr.DataArray) or source.dims[-2:-1] != ("time",):
            raise TypeError(
                "source must be a trace, or a result of solve or predict with dimensions "
                f"(..., time, state), but is {source!r:.80}."
            )
        source = source.transpose(*(dim for dim in SAMPLE_DIMS if dim in source.dims), ...)
        paths = Paths(str(source.name or "u"), source, source["time"].values)
    if paths.values.size == 0:
        raise ValueError(f"'{paths.name}' has nothing to plot: its shape is {paths.values.shape}.")

    batch, chosen = paths.dims[:-2], {k: np.atleast_1d(v) for k, v in (coords or {}).items()}
    if not set(chosen) <= set(batch):
        raise ValueError(f"coords selects from the batch dimensions {batch}, but is {coords!r}.")
    labels = {dim: paths.values[dim].values for dim in (*batch, paths.dims[-1])}
    values, observed = (
        None if each is None else each.assign_coords(labels).sel(chosen)
        for each in (paths.values, paths.observed)
    )
    return Paths(paths.name, values, paths.times.astype(float), observed)  # type: ignore[arg-type]
