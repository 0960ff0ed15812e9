"""Draws of a scalar function on a mesh, one for each picture."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from pmpdae._bayes.names import SAMPLE_DIMS
from pmpdae._graphs.cells import Cells
from pmpdae._results.fields import Sensors
from pmpdae._results.paths import Member, Paths, as_paths, spans_decades
from pmpdae._types import Floats

FADED = 1e-6  # a field that falls to this share of its peak is no scale, as a conductivity is


@dataclass(frozen=True)
class Snapshot:
    title: str
    cells: Cells  # of one component
    draws: Floats  # (sample, entry)
    sensors: Floats  # (sensor, axis)
    logarithmic: bool = False


def field_paths(name: str, draws: xr.DataArray) -> Paths:
    """A field, as a path with one time."""
    draws = draws.transpose(*(dim for dim in SAMPLE_DIMS if dim in draws.dims), ...)
    return as_paths(name, draws.expand_dims(f"{name}_time", draws.ndim - 1), [0.0])


def _components(title: str, cells: Cells) -> Iterator[tuple[str, Cells]]:
    parts = cells.split()
    for k, part in enumerate(parts):
        yield (title if len(parts) == 1 else f"{title}, part {k}"), part


def of_field(field: Paths, member: Member, cells: Cells, sensors: Floats) -> Iterator[Snapshot]:
    draws = field.at(member)[1][:, 0]
    for title, part in _components(field.title(*member), cells):
        mean = draws.mean(0)[np.unique(part.entries)]
        is_scale = mean.min() > FADED * mean.max() > 0 and spans_decades(mean)
        yield Snapshot(title, part, draws, sensors, bool(is_scale))


def of_solution(
    states: Paths, member: Member, times: Floats, cells: Cells, sensors: Sensors | None
) -> Iterator[Snapshot]:
    held, draws = states.at(member)
    for title, part in _components(states.title(*member), cells):
        places = np.empty((0, cells.dimension)) if sensors is None else sensors.on(part)
        for time in times:
            k = np.abs(held - time).argmin()
            if not math.isclose(held[k], time, rel_tol=1e-6, abs_tol=1e-12 * np.ptp(held)):
                raise ValueError(
                    f"{states.name} is not held at t = {time:g}; the nearest time is {held[k]:g}. "
                    "Solve for that time, or pass a trace with its model."
                )
            yield Snapshot(f"{title}, t = {time:.4g}", part, draws[:, k], places)
