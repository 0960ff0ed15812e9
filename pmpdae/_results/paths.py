"""Paths in one shape, whether they come from `solve`, from `predict` or from a trace."""

import itertools
import math
import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import ArrayLike

from pmpdae._bayes.names import SAMPLE_DIMS, label
from pmpdae._bayes.record import Record
from pmpdae._results.readings import Readings, readings_of
from pmpdae._results.trace import draws_of_solve, event_times, fitted_times, group_of
from pmpdae._types import Floats

type Member = tuple[int, ...]  # a position in the batch
type Source = xr.DataTree | xr.Dataset | xr.DataArray

MAX_PANELS = 24


@dataclass(frozen=True)
class Paths:
    name: str
    values: Floats  # (sample, *batch, time, column), where a column is a state or a sensor
    times: Floats  # (*batch, time), with NaN as padding
    labels: dict[Hashable, list[object]]  # of the batch's dimensions, and last of the columns
    readings: list[Readings] = field(default_factory=list)
    events: Mapping[Member, Floats] = field(default_factory=dict)

    @property
    def batch(self) -> tuple[int, ...]:
        return self.times.shape[:-1]

    @property
    def columns(self) -> tuple[Hashable, list[object]]:
        """Their dimension and their labels."""
        return list(self.labels.items())[-1]

    def members(self, coords: Mapping[str, ArrayLike] | None, limit: int) -> list[Member]:
        """All that `coords` selects, or `limit` of those that are evenly spread."""
        dims, coords = list(self.labels)[:-1], coords or {}
        if not set(coords) <= set(dims):
            raise ValueError(f"coords selects from the batch dimensions {dims}, but is {coords!r}.")
        chosen = [
            self._positions(dim, coords[str(dim)], "coords") if dim in coords else range(size)
            for dim, size in zip(dims, self.batch, strict=True)
        ]
        every = list(itertools.product(*chosen))
        return [every[k] for k in spread_over(len(every), limit)]

    def places(
        self, states: ArrayLike | None, coords: Mapping[str, ArrayLike] | None
    ) -> list[tuple[Member, int]]:
        """A member and a column for each panel. By default the columns that were read go first."""
        dim, labels = self.columns
        if states is None:
            members = self.members(coords, 12 if coords else 6 if len(labels) == 1 else 3)
            room = 6 if len(members) == 1 else 2 if len(members) > 6 else 3
            read = sorted({int(k) for each in self.readings for k in each.sensor})
            pool = read if read and len(labels) > room else range(len(labels))
            columns = [pool[k] for k in spread_over(len(pool), room)]
        else:
            columns = self._positions(dim, states, "states")
            members = self.members(coords, MAX_PANELS // len(columns))
        return list(itertools.product(members, columns))

    def _positions(self, dim: Hashable, given: ArrayLike, argument: str) -> list[int]:
        labels, wanted = self.labels[dim], np.atleast_1d(given).tolist()
        if not 0 < len(wanted) <= MAX_PANELS or not set(wanted) <= set(labels):
            raise ValueError(
                f"{argument} must be 1 to {MAX_PANELS} labels of the dimension '{dim}', which "
                f"runs from {labels[0]!r} to {labels[-1]!r}, but is {given!r:.80}."
            )
        return [labels.index(each) for each in wanted]

    def title(self, *position: int) -> str:
        texts = [label(each[k]) for each, k in zip(self.labels.values(), position, strict=False)]
        return f"{self.name}[{', '.join(texts)}]" if texts else self.name

    def at(self, member: Member) -> tuple[Floats, Floats]:
        """Distinct times in order, and the values there as (sample, time, column)."""
        times, first = np.unique(self.times[member], return_index=True)
        real = ~np.isnan(times)
        return times[real], np.moveaxis(self.values, 0, -3)[member][:, first[real]]

    def read_at(self, member: Member, column: int) -> tuple[Floats, Floats]:
        """The times and values of the readings in one panel."""
        flat, found = np.ravel_multi_index(member, self.batch) if member else 0, [np.empty((2, 0))]
        for each in self.readings:
            here = (each.member == flat) & (each.sensor == column)
            found.append(np.array([each.time[here], each.values[here]]))
        times, values = np.concatenate(found, axis=1)
        return times, values

    def failed(self) -> np.ndarray:
        """For each draw, whether its solve failed, as it may under a prior."""
        bad = ~np.isfinite(self.values) & ~np.isnan(self.times)[..., None]
        return bad.reshape(len(bad), -1).any(axis=1)

    def solved(self) -> "Paths":
        """Without those draws."""
        if not (bad := self.failed()).any():
            return self
        text = f"{bad.sum()} of {bad.size} draws of '{self.name}' hold NaN or inf"
        if bad.all():
            raise ValueError(f"{text}, so there is nothing to plot. `solve` names the cause.")
        warnings.warn(f"{text}, and are left out.", stacklevel=3)
        return replace(self, values=self.values[~bad])


def spread_over(count: int, limit: int) -> list[int]:
    """All positions, or the middles of `limit` equal parts: the ends are often pinned."""
    if count <= limit:
        return list(range(count))
    return [int((k + 0.5) * count / limit) for k in range(limit)]


def few_times(times: Floats) -> Floats:
    """The first, the middle and the last, to show a solution on its mesh."""
    distinct = np.unique(times[~np.isnan(times)])
    return np.unique(distinct[[0, (distinct.size - 1) // 2, -1]]) if distinct.size else distinct


def as_paths(name: str, array: xr.DataArray, times: ArrayLike) -> Paths:
    """`array` ends in time and column."""
    array = array.transpose(*(dim for dim in SAMPLE_DIMS if dim in array.dims), ...)
    *batch, time, last = (dim for dim in array.dims if dim not in SAMPLE_DIMS)
    if array.size == 0:
        raise ValueError(f"'{name}' has nothing to plot: its shape is {array.shape}.")
    shape = [array.sizes[dim] for dim in (*batch, time, last)]
    return Paths(
        name,
        array.values.reshape(array.size // math.prod(shape), *shape),
        np.broadcast_to(np.asarray(times, float), shape[:-1]),
        {dim: array[dim].values.tolist() for dim in (*batch, last)},
    )


def result_paths(result: xr.Dataset | xr.DataArray, name: str | None) -> Paths:
    """Of a result of `solve` or `predict`."""
    if isinstance(result, xr.Dataset):
        if (name or "u") not in result:
            raise ValueError(f"name must be one of {list(result)}, but is {name!r}.")
        result = result[name or "u"]
    if not isinstance(result, xr.DataArray) or result.dims[-2:-1] != ("time",):
        raise TypeError(
            "source must be a trace, or a result of solve or predict with dimensions "
            f"(..., time, state), but is {result!r:.80}."
        )
    times = result.coords.get("t", result["time"])  # those of each member, or each draw's
    times = times.mean([dim for dim in SAMPLE_DIMS if dim in times.dims])
    return as_paths(str(result.name or "u"), result, times.values)


def stored_paths(
    idata: xr.DataTree, record: Record, model: pm.Model | None, group: str = "posterior"
) -> Paths:
    """At the fitted times, with the readings that can be drawn on them."""
    times = fitted_times(idata, record, group)
    paths = as_paths(record.name, draws_of_solve(idata, record, group), times)
    found = readings_of(idata, record, model, group)
    events = event_times(idata, record, group)
    events = np.broadcast_to(events, (*paths.batch, events.shape[-1]))
    fired = {k: events[k][events[k] <= np.fmax.reduce(times[k])] for k in np.ndindex(paths.batch)}
    return replace(paths, readings=[each for each in found if each.direct], events=fired)


def stored_multiplier(idata: xr.DataTree, record: Record, group: str = "posterior") -> Paths | None:
    """At the fitted times, if the trace holds it."""
    if record.multiplier not in group_of(idata, group):
        return None
    stored = stored_paths(idata, replace(record, name=str(record.multiplier)), None, group)
    return replace(stored, name="λ")


def padded(rows: Sequence[Floats], batch: tuple[int, ...]) -> Floats:
    """A row for each member, filled up with NaN."""
    width = max(map(len, rows))
    table = [np.pad(row, (0, width - len(row)), constant_values=np.nan) for row in rows]
    return np.reshape(table, (*batch, width))


def step_paths(like: Paths, nodes: Mapping[Member, Floats]) -> Paths:
    """The length of each step, at its end."""
    rows = [np.unique(each) for each in nodes.values()]
    ends, lengths = (padded(x, like.batch) for x in ([x[1:] for x in rows], [*map(np.diff, rows)]))
    labels = dict(like.labels)
    labels[like.columns[0]] = ["steps"]
    return Paths(like.name, lengths[None, ..., None], ends, labels, events=like.events)


def spans_decades(values: Floats) -> bool:
    """Whether they span two decades, with so many near zero that an even axis would hide them."""
    values = np.unique(values[~np.isnan(values)])
    positive = values[values > 0]
    if positive.size < 4 or values[0] < 0:
        return False
    return bool(positive[-1] >= 100 * positive[0] and np.median(positive) < 0.12 * positive[-1])
