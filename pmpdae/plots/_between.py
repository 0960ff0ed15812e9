"""What only the model can tell: the solution between the fitted times, and its multiplier."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pmpdae._bayes.posterior import draws_of, require_same_data, solves_of
from pmpdae._bayes.predict import predict
from pmpdae._bayes.record import Record
from pmpdae._problem.evaluation import interpreter, unknowns
from pmpdae.plots._paths import Paths, as_paths, stored_paths
from pmpdae.plots._style import spans_decades
from pmpdae.plots._trace import Floats, group_of, thinned

DRAWS = 100
NUMBERS = 30_000_000  # the most that are held at once, unless even 30 times need more


@dataclass(frozen=True)
class Curves:
    """The draws of one solve, at enough times to look smooth."""

    fitted: Paths  # a `Trajectory`'s states, or the sensors of an `Observed`
    states: Paths
    multiplier: Paths | None


def _dense_times(stored: Paths, record: Record, logarithmic: bool) -> Floats:
    read = np.unique(stored.times[~np.isnan(stored.times)])
    room = NUMBERS // (2 * DRAWS * math.prod(stored.batch) * (record.n + record.m))
    count = max(30, min(room, 500, max(150, 3 * read.size)))
    if logarithmic:
        return np.geomspace(read[read > 0][0], read[-1], count)
    return np.linspace(record.t0, read[-1], count)


def _sensed(states: Floats, idata: xr.DataTree, record: Record, model: pm.Model) -> Floats:
    """Each draw of the states through the sensors, which may hold unknowns too."""
    solves = solves_of(model, idata)
    sensors = next(each.sensors for each in solves if each.name == record.name and each.sensors)
    u = pt.tensor(dtype="float64", shape=states.shape[1:])
    variables = unknowns([readings := sensors(u)], [u])
    draws = draws_of(variables, group_of(idata, "posterior"), model)
    rows = [each.reshape(len(states), *each.shape[2:]) for each in draws]
    function = interpreter([u, *variables], [readings])
    return np.array([function(*each)[0] for each in zip(states, *rows, strict=True)])


def curves_of(
    idata: xr.DataTree, record: Record, model: pm.Model, logarithmic: bool | None = None
) -> Curves:
    require_same_data(model, idata)
    stored = stored_paths(idata, record, model)
    if logarithmic is None:
        logarithmic = spans_decades(stored.times)
    times = _dense_times(stored, record, logarithmic)
    groups = {name: group_of(idata, name) for name in ("constant_data", "observed_data")}
    few = xr.DataTree.from_dict(
        groups | {"posterior": thinned(group_of(idata, "posterior"), DRAWS)}
    )
    result = predict(few, record.name, times, model, random_seed=0, progressbar=False)
    for dim in "state", "constraint":
        names = model.coords.get(f"{record.name}_{dim}")
        if names is not None and len(names) == result.sizes[dim]:
            result = result.assign_coords({dim: list(names)})
    # A member's curve ends with its own readings.
    own = np.where(times <= np.fmax.reduce(stored.times, axis=-1)[..., None], times, np.nan)

    def paths(name: str, key: str) -> Paths:
        array = result[key]
        samples, values = array.shape[:2], array.values
        # The readings may repeat a problem that has no batch.
        values = values.reshape(*samples, *[1] * (own.ndim + 3 - values.ndim), *values.shape[2:])
        dims = "chain", "draw", *list(stored.labels)[:-1], "time", array.dims[-1]
        wide = np.broadcast_to(values, (*samples, *own.shape, values.shape[-1]))
        labels = dict(list(stored.labels.items())[:-1]) | {dims[-1]: array[dims[-1]].values}
        return as_paths(name, xr.DataArray(wide, labels, dims), own)

    states = paths("u", "u")
    if record.kind == "Trajectory":
        fitted = states = replace(stored, values=states.values, times=own)
    else:
        fitted = replace(stored, values=_sensed(states.values, few, record, model), times=own)
    return Curves(fitted, states, paths("λ", "multiplier") if record.m else None)
