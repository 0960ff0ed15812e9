"""What lies on a mesh: the fields in a trace, the states of a solve, and its sensors."""

import json
from dataclasses import dataclass

import numpy as np
import pymc as pm
import xarray as xr

from pmpdae._bayes.posterior import solve_named
from pmpdae._bayes.record import Record, read_records
from pmpdae._graphs.cells import FIELD_RECORD, Cells
from pmpdae._problem.pdae import parts_of
from pmpdae._results.between import sensed
from pmpdae._results.paths import Member
from pmpdae._results.readings import readings_of
from pmpdae._results.trace import draws_of_solve, group_of
from pmpdae._types import Floats, Ints

NUDGE = 1e-4  # of a state of ones: its square, the error of a central difference, is negligible
MOST_SENSORS = 400  # more would hide the picture


@dataclass(frozen=True)
class StoredField:
    name: str
    cells: Cells
    coefficients: list[str]  # the long variables that it is made of


@dataclass(frozen=True)
class Sensors:
    """Those of one solve that read a component of the state at a point."""

    places: Floats  # (sensor, axis)
    components: Ints

    def on(self, cells: Cells) -> Floats:
        """The places of those that read the component which these cells hold."""
        return self.places[self.components == cells.components[0]]


def stored_fields(idata: xr.DataTree) -> dict[str, StoredField]:
    data, fields = group_of(idata, "constant_data"), {}
    for coordinate in sorted(x for x in map(str, data.coords) if x.endswith(FIELD_RECORD)):
        record = json.loads(str(data[coordinate].values[0]))
        name = record["name"]
        cells = Cells(
            data[f"{name}_corners"].values.astype(float),
            data[f"{name}_entries"].values.astype(np.intp),
            data[f"{name}_components"].values.astype(np.intp),
        )
        fields[name] = StoredField(name, cells, record["coefficients"])
    return fields


def cells_of_solve(idata: xr.DataTree, record: Record, model: pm.Model | None) -> Cells | None:
    """Those that its matrices were assembled on, or else those of a nodal field of its size."""
    if model is not None and (
        cells := parts_of(solve_named(record.name, model, idata).problem).cells
    ):
        return cells
    for field in stored_fields(idata).values():
        entries = field.cells.entries
        if entries.max() + 1 == record.n and np.ptp(entries[0]) > 0:
            return field.cells
    return None


def sensors_of(
    idata: xr.DataTree, record: Record, model: pm.Model | None, cells: Cells, member: Member | None
) -> Sensors:
    """Those that have readings, in one member of the batch or in any.

    A sensor's place is the mean of the nodes' places, weighted by its response to each. Means over
    a region, differences, fluxes and mixtures of components have none.
    """
    nowhere = Sensors(np.empty((0, cells.dimension)), np.empty(0, np.intp))
    if model is None:
        return nowhere
    batch = draws_of_solve(idata, record).shape[2:-2]
    read = [
        np.column_stack([each.member, each.sensor])
        for each in readings_of(idata, record, model)
        if each.direct
    ]
    pairs = np.unique(np.concatenate([np.empty((0, 2), np.intp), *read]), axis=0)
    if member:
        pairs = pairs[pairs[:, 0] == np.ravel_multi_index(member, batch)]

    def response(direction: Floats) -> Floats:
        """Of each pair, to a change of the states in this direction."""
        states = 1 + NUDGE * np.multiply.outer([1, -1], np.nan_to_num(direction))
        above, below = sensed(idata, record, model, states)
        change = np.broadcast_to(above - below, (*batch, above.shape[-1])) / (2 * NUDGE)
        return np.asarray(change.reshape(-1, change.shape[-1])[pairs[:, 0], pairs[:, 1]])

    low, extent = cells.corners.min((0, 1)), np.ptp(cells.corners, axis=(0, 1)).max()
    found, totals = [], []
    for part in cells.split():
        x = (part.places(record.n) - low) / extent
        total = response(np.isfinite(x[:, 0]).astype(float))
        with np.errstate(all="ignore"):
            centres = np.column_stack([response(each) / total for each in x.T])
            variances = response((x**2).sum(1)) / total - (centres**2).sum(1)
        cell = np.ptp(part.corners, axis=1).max() / extent
        found.append(np.where(np.abs(variances[:, None]) <= cell**2, centres, np.nan))
        totals.append(np.abs(total))
    components = np.argmax(totals, axis=0)
    places = low + extent * np.array(found)[components, np.arange(len(pairs))]
    pure = np.max(totals, axis=0) > (1 - NUDGE) * np.sum(totals, axis=0)
    known = pure & np.isfinite(places).all(1)
    return Sensors(places[known], components[known]) if known.sum() <= MOST_SENSORS else nowhere


def all_sensors(idata: xr.DataTree, model: pm.Model | None, dimension: int) -> Floats:
    """The places of the sensors of all solves in a space of this dimension."""
    places = [np.empty((0, dimension))]
    for record in read_records(idata).values() if model is not None else ():
        cells = cells_of_solve(idata, record, model)
        if (
            cells
            and cells.dimension == dimension
            and (record.mean or record.name) in idata["posterior"]
        ):
            places.append(sensors_of(idata, record, model, cells, None).places)
    return np.concatenate(places)
