"""What only the model can tell: the solution between the fitted times, its steps and its forces."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from pmpdae._bayes.names import SAMPLE_DIMS
from pmpdae._bayes.posterior import at_draws, draws_of, require_same_data, solve_named, through
from pmpdae._bayes.predict import predict
from pmpdae._bayes.record import Record, read_records
from pmpdae._graphs.evaluation import evaluate, unknowns
from pmpdae._ops.label import Solve
from pmpdae._problem.pdae import parts_of, with_tensors
from pmpdae._problem.times import read_times
from pmpdae._results.paths import (
    Member,
    Paths,
    as_paths,
    few_times,
    padded,
    spans_decades,
    step_paths,
    stored_paths,
)
from pmpdae._results.trace import fitted_times, group_of, thinned
from pmpdae._solver.inputs import grid_of
from pmpdae._solver.paths import History, Stepper, jobs_of
from pmpdae._types import Floats
from pmpdae.models._mechanism import Mechanism

DRAWS = 100
NUMBERS = 30_000_000  # the most that are held at once, unless even 30 times need more
MOST_JUMPS = 200  # of a member, that get two times of their own


@dataclass(frozen=True)
class Curves:
    """The draws of one solve, at enough times to look smooth."""

    fitted: Paths  # a `Trajectory`'s states, or the sensors of an `Observed`
    states: Paths
    multiplier: Paths | None = None
    positions: Paths | None = None  # of a mechanism
    forces: Paths | None = None  # of its constraints


def _central_draw(draws: Sequence[Floats]) -> list[Floats]:
    """That nearest to the median, of arrays (chain, draw, ...). A mean may be no valid point."""
    if not draws:
        return []
    rows = np.hstack([each.reshape(math.prod(each.shape[:2]), -1) for each in draws])
    distance = ((rows - np.median(rows, axis=0)) / (rows.std(axis=0) + 1e-300)) ** 2
    index = np.unravel_index(distance.sum(axis=1).argmin(), draws[0].shape[:2])
    return [each[index] for each in draws]


def _histories(
    idata: xr.DataTree, solve: Solve, model: pm.Model, batch: tuple[int, ...]
) -> dict[Member, History]:
    """What the solver does for each member, without noise, at a central draw."""
    variables = unknowns(tensors := [*parts_of(solve.problem).tensors, solve.times])
    draw = _central_draw(draws_of(variables, group_of(idata, "posterior"), model))
    *values, times = evaluate(tensors, dict(zip(variables, draw, strict=True)))
    problem = with_tensors(solve.problem, values)
    jobs, own = jobs_of(problem, solve.scheme, grid_of(problem, solve.scheme, read_times(times)))
    found = [Stepper(job).history() for job in jobs]
    places = np.broadcast_to(np.arange(len(jobs)).reshape(own), batch)
    return {member: found[places[member]] for member in np.ndindex(batch)}


def steps_of(idata: xr.DataTree, record: Record, model: pm.Model | None) -> Paths:
    """The length of each step. Only a grid is known without the model."""
    stored = stored_paths(idata, record, None)
    if model is not None:
        found = _histories(idata, solve_named(record.name, model, idata), model, stored.batch)
        stored = replace(stored, events={k: each.event_times for k, each in found.items()})
        return step_paths(stored, {k: each.nodes for k, each in found.items()})
    if record.grid is None:
        raise ValueError(
            f"A trace does not hold the steps of '{record.name}'. Pass model=, and a central draw "
            "is solved again."
        )
    return step_paths(stored, dict.fromkeys(np.ndindex(stored.batch), np.array(record.grid)))


def _dense_times(stored: Paths, record: Record, logarithmic: bool) -> Floats:
    """For each member, up to its last reading, and on both sides of each jump."""
    room = NUMBERS // (2 * DRAWS * math.prod(stored.batch) * (record.n + record.m))
    count = max(30, min(room, 500, max(150, 3 * stored.times.shape[-1])))
    rows = []
    for member in np.ndindex(stored.batch):
        read = stored.times[member]
        last = np.fmax.reduce(read, initial=record.t0)
        times = np.linspace(record.t0, last, count)
        if logarithmic and last > 0:
            times = np.geomspace(max(read[read > 0].min(), record.t0), last, count)
        jumps = stored.events.get(member, np.empty(0))
        jumps = jumps[(jumps > times[0]) & (jumps <= last)][: min(room, MOST_JUMPS)]
        sides = jumps + 1e-6 * np.outer([-1, 1], jumps - record.t0)
        rows.append(np.unique(np.r_[times, few_times(read), np.minimum(sides, last).ravel()]))
    return padded(rows, stored.batch)


def _of_mechanism(
    curves: Curves, problem: Mechanism, idata: xr.DataTree, model: pm.Model
) -> Curves:
    states, (dim, labels) = curves.states, curves.states.columns

    def part(name: str, values: Floats, names: Sequence[object]) -> Paths:
        columns = states.labels | {dim: list(names)}
        return replace(states, name=name, values=values, labels=columns, readings=[])

    q, lam = (states.values[..., each] for each in (problem.positions, problem.multipliers))
    positions = part(states.name, q, labels[problem.positions])
    read = [each for each in states.readings if each.sensor.max() < q.shape[-1]]
    curves = replace(
        curves,
        multiplier=part("λ", lam, range(lam.shape[-1])),
        positions=replace(positions, readings=read),
    )
    try:
        forces = through(
            partial(problem.constraint_forces, states.times),
            [states.values],
            group_of(idata, "posterior"),
            model,
        )
    except ValueError:  # constraints that differ among the members
        return curves
    return replace(curves, forces=part("force", forces, labels[problem.positions]))


def _few_draws(idata: xr.DataTree) -> xr.DataTree:
    groups = {name: group_of(idata, name) for name in ("constant_data", "observed_data")}
    posterior = thinned(group_of(idata, "posterior"), DRAWS)
    return xr.DataTree.from_dict(groups | {"posterior": posterior})


def with_solutions(idata: xr.DataTree, model: pm.Model | None) -> xr.DataTree:
    """The trace; or, if its solutions were left out to keep it small, a few draws with them."""
    if model is None or "posterior" not in idata.children:
        return idata
    names = [record.mean or record.name for record in read_records(idata).values()]
    missing = [model[x] for x in names if x not in idata["posterior"] and x in model.named_vars]
    if not missing:
        return idata
    require_same_data(model, idata)
    few = _few_draws(idata)
    posterior = group_of(few, "posterior")
    for table in missing:
        values = at_draws(table, posterior, model)
        dims = model.named_vars_to_dims[table.name]
        shape = *(posterior.sizes[dim] for dim in SAMPLE_DIMS), *values.shape[-table.ndim :]
        posterior[table.name] = (*SAMPLE_DIMS, *dims), np.broadcast_to(values, shape)
        labels = {dim: list(model.coords[dim]) for dim in dims if model.coords[dim] is not None}
        posterior = posterior.assign_coords(labels)
    few["posterior"] = posterior
    return few


def _predicted(
    idata: xr.DataTree, record: Record, model: pm.Model, stored: Paths, times: Floats
) -> tuple[Paths, Paths | None]:
    """The states and any multiplier, at times of shape (*batch, time)."""
    first = times.reshape(-1, times.shape[-1])[0]
    asked = first if (times == first).all() else times
    result = predict(idata, record.name, asked, model, random_seed=0, progressbar=False)
    for dim in "state", "constraint":
        names = model.coords.get(f"{record.name}_{dim}")
        if names is not None and len(names) == result.sizes[dim]:
            result = result.assign_coords({dim: list(names)})

    def paths(name: str, key: str) -> Paths:
        array = result[key]
        samples, values = array.shape[:2], array.values
        # The readings may repeat a problem that has no batch.
        values = values.reshape(*samples, *[1] * (times.ndim + 3 - values.ndim), *values.shape[2:])
        dims = "chain", "draw", *list(stored.labels)[:-1], "time", array.dims[-1]
        wide = np.broadcast_to(values, (*samples, *times.shape, values.shape[-1]))
        labels = dict(list(stored.labels.items())[:-1]) | {dims[-1]: array[dims[-1]].values}
        found = as_paths(name, xr.DataArray(wide, labels, dims), times)
        return replace(found, events=stored.events)

    return paths("u", "u"), paths("λ", "multiplier") if record.m else None


def states_at(idata: xr.DataTree, record: Record, model: pm.Model, times: Floats) -> Paths:
    """At times that all members share."""
    require_same_data(model, idata)
    stored = stored_paths(idata, record, None)
    shared = np.broadcast_to(times, (*stored.batch, times.size))
    return _predicted(_few_draws(idata), record, model, stored, shared)[0]


def sensed(idata: xr.DataTree, record: Record, model: pm.Model, states: Floats) -> Floats:
    """What the sensors read of each row of `states`, as (row, ..., sensor).

    That is at the first draw and the last time, and with no multiplier.
    """
    solve = solve_named(record.name, model, idata)
    if solve.sensors is None:
        return states
    first = group_of(idata, "posterior").head(chain=1, draw=1)
    t = pt.constant(np.full(len(states), np.nanmax(fitted_times(idata, record))))
    read = partial(solve.sensors, t, multiplier=pt.zeros((len(states), record.m), "float64"))
    return np.moveaxis(through(read, [states[None]], first, model)[0], -2, 0)


def curves_of(
    idata: xr.DataTree, record: Record, model: pm.Model, logarithmic: bool | None = None
) -> Curves:
    require_same_data(model, idata)
    stored, solve = stored_paths(idata, record, model), solve_named(record.name, model, idata)
    if logarithmic is None:
        logarithmic = spans_decades(stored.times)
    if parts_of(solve.problem).schedule.type.shape[-2] != 0:
        found = _histories(idata, solve, model, stored.batch)
        stored = replace(stored, events={k: each.event_times for k, each in found.items()})
    times = _dense_times(stored, record, logarithmic)
    few = _few_draws(idata)
    states, multiplier = _predicted(few, record, model, stored, times)
    if solve.sensors is None:
        fitted = states = replace(stored, values=states.values, times=times)
    elif record.finer:  # only the fitted times have a correction
        fitted = stored
    else:
        read = partial(solve.sensors, pt.constant(times))
        forces = multiplier.values if multiplier else states.values[..., :0]
        sensed = through(read, [states.values, forces], group_of(few, "posterior"), model)
        fitted = replace(stored, values=sensed, times=times)
    curves = Curves(fitted, states, multiplier)
    if isinstance(solve.problem, Mechanism):
        return _of_mechanism(curves, solve.problem, few, model)
    return curves
