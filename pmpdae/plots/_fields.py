"""A field, or a solution at chosen times, on its mesh."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pymc as pm
import xarray as xr
from matplotlib.figure import Figure, SubFigure
from numpy.typing import ArrayLike

from pmpdae._bayes.posterior import model_of, with_data
from pmpdae._bayes.record import read_records
from pmpdae._graphs.arrays import as_array
from pmpdae._graphs.cells import Cells
from pmpdae._problem.pdae import PDAE, parts_of
from pmpdae._results.between import states_at
from pmpdae._results.fields import all_sensors, cells_of_solve, sensors_of, stored_fields
from pmpdae._results.paths import MAX_PANELS, Paths, Source, few_times, result_paths, stored_paths
from pmpdae._results.snapshots import Snapshot, field_paths, of_field, of_solution
from pmpdae._results.trace import group_of, record_of
from pmpdae._types import Floats
from pmpdae.plots._fonts import supply_letters
from pmpdae.plots._mesh import Section, draw_snapshot, statistics
from pmpdae.plots._source import completed
from pmpdae.plots._style import legend, panels, styled

if TYPE_CHECKING:
    from skfem import Basis

type Coords = Mapping[str, ArrayLike] | None


def plot_field(
    source: Source,
    name: str | None = None,
    *,
    basis: "Basis | PDAE | None" = None,
    model: pm.Model | None = None,
    times: ArrayLike | None = None,
    coords: Coords = None,
    section: Section = None,
    group: str = "posterior",
    figure: Figure | SubFigure | None = None,
) -> Figure:
    """The mean and the standard deviation on the mesh, of a `fem.Field` or of a solution.

    On a line they are a curve in its 90 % band. Each component of a vector or mixed element gets
    a row.

    Parameters
    ----------
    source
        A trace, or a result of `solve` or `predict`.
    name : str, optional
        Of a `Field`, `Trajectory` or `Observed`, or with `basis` of any variable. By default the
        trace's only field, or with `times` or without fields its only solve.
    basis : skfem.Basis, or a PDAE with a matrix from `fem.assemble`, optional
        Where the values lie, if neither the trace nor the model tells.
    model : pm.Model, optional
        That of the trace. With it the sensors are marked, and about 100 draws are solved again.
        An `Observed` needs that.
    times : float or array, optional
        By default the first, the middle and the last. Without the model, the source must hold them.
    coords : dict, optional
        Labels that select members of a batch.
    section : (str, float), optional
        The plane that is drawn of a solid, such as ("z", 0.5). By default it halves the shortest
        side.
    group : str
        "posterior" or "prior".
    """
    chosen = None if times is None else np.ravel(as_array("times", times))
    model = model and model_of(model, "A plot")
    source = with_data(source, model)
    if not isinstance(source, xr.DataTree):
        snapshots = _of_result(result_paths(source, name).solved(), basis, chosen, coords)
    elif (field := _field_name(source, name, chosen)) is not None:
        snapshots = _of_field(source, field, basis, model, coords, group)
    else:
        snapshots = _of_solve(
            completed(source, model, group), name, basis, model, chosen, coords, group
        )
    shown = [(each, statistic) for each in snapshots for statistic in statistics(each)]
    if not 0 < len(shown) <= MAX_PANELS:
        raise ValueError(
            f"That makes {len(shown)} panels, where 1 to {MAX_PANELS} fit. Choose other times, or "
            "fewer members with coords."
        )
    with styled():
        figure, axes = panels(figure, len(shown), 2 if len(shown) > len(snapshots) else 3)
        for ax, (snapshot, statistic) in zip(axes, shown, strict=True):
            draw_snapshot(ax, snapshot, statistic, section)
        legend(axes)
        supply_letters(figure)
    return figure


def _field_name(idata: xr.DataTree, name: str | None, times: Floats | None) -> str | None:
    """None if a solve is meant."""
    fields, solves = list(stored_fields(idata)), read_records(idata)
    if name in solves or (name is None and (times is not None or not fields)):
        return None
    if name is None and len(fields) > 1:
        raise ValueError(f"name must be one of {[*fields, *solves]}, but is None.")
    if times is not None:
        raise ValueError(f"'{name}' is no solve, and has no times. The solves are {list(solves)}.")
    return name or fields[0]


def _cells(basis: "Basis | PDAE | None", known: Cells | None, paths: Paths) -> Cells:
    size = paths.values.shape[-1]
    if isinstance(basis, PDAE):
        if basis.n != size:
            raise ValueError(f"'{paths.name}' has {size} entries, but {basis} has other states.")
        known = parts_of(basis).cells
    elif basis is not None:
        from pmpdae.fem._field import cells_for

        known, _ = cells_for(paths.name, basis, (size,))
    if known is None:
        raise ValueError(
            f"The mesh of '{paths.name}' is unknown. Pass basis=, the skfem.Basis of its values."
        )
    return known


def _of_result(
    states: Paths, basis: "Basis | PDAE | None", times: Floats | None, coords: Coords
) -> list[Snapshot]:
    cells = _cells(basis, None, states)
    snapshots: list[Snapshot] = []
    for member in states.members(coords, MAX_PANELS if coords else 1):
        own = few_times(states.times[member]) if times is None else times
        snapshots += of_solution(states, member, own, cells, None)
    return snapshots


def _of_field(
    idata: xr.DataTree,
    name: str,
    basis: "Basis | PDAE | None",
    model: pm.Model | None,
    coords: Coords,
    group: str,
) -> list[Snapshot]:
    fields, draws = stored_fields(idata), group_of(idata, group)
    if name not in draws:
        raise ValueError(
            f"The trace has no draws of '{name}' in its group '{group}'. Its fields and solves are "
            f"{[*fields, *read_records(idata)]}; keep them in pm.sample(var_names=...)."
        )
    if draws[name].ndim < 3:
        raise ValueError(f"'{name}' is a scalar, and no field. Draw it with az.plot_dist.")
    field = field_paths(name, draws[name]).solved()
    cells = _cells(basis, fields[name].cells if name in fields else None, field)
    sensors = all_sensors(idata, model if group == "posterior" else None, cells.dimension)
    members = field.members(coords, MAX_PANELS if coords else 3)
    return [each for member in members for each in of_field(field, member, cells, sensors)]


def _of_solve(
    idata: xr.DataTree,
    name: str | None,
    basis: "Basis | PDAE | None",
    model: pm.Model | None,
    times: Floats | None,
    coords: Coords,
    group: str,
) -> list[Snapshot]:
    record = record_of(idata, name)
    states = stored_paths(idata, record, None, group)
    known = cells_of_solve(idata, record, model)
    model = model if group == "posterior" else None
    if model is None and record.kind == "Observed":
        raise ValueError(
            f"A trace does not hold the states of '{record.name}'. Pass model=, and its posterior "
            "is solved again."
        )
    members = states.members(coords, MAX_PANELS if coords else 1)
    if times is None:
        times = few_times(states.times[members[0]])
    if model is not None:
        states = states_at(idata, record, model, times)
    cells = _cells(basis, known, states)
    snapshots: list[Snapshot] = []
    for member in members:
        sensors = sensors_of(idata, record, model, cells, member)
        snapshots += of_solution(states.solved(), member, times, cells, sensors)
    return snapshots
