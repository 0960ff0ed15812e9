"""Which time, sensor and member of a batch each reading belongs to."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pmpdae._bayes.names import SAMPLE_DIMS, label
from pmpdae._bayes.posterior import draws_of
from pmpdae._bayes.record import Record
from pmpdae._graphs.evaluation import interpreter, unknowns
from pmpdae._results.trace import (
    draws_of_solve,
    fitted_times,
    group_of,
    holds_forecast,
    reading_places,
)
from pmpdae._types import Floats, Ints, Mask


@dataclass(frozen=True)
class Readings:
    """One observed variable. Each array has an entry for each of its flattened readings."""

    name: str
    values: Floats
    time: Floats
    member: Ints  # in the flattened batch
    sensor: Ints
    labels: dict[int, str]  # of the sensors
    direct: bool = False  # whether a sensor simply reads the column of the solve with its number


def readings_of(
    idata: xr.DataTree, record: Record, model: pm.Model | None, group: str = "posterior"
) -> Iterator[Readings]:
    """Those of an `Observed`, and, given its model, those that depend on a `Trajectory`."""
    observed = group_of(idata, "observed_data")
    if holds_forecast(idata, record):
        return
    table = draws_of_solve(idata, record, group)
    times = fitted_times(idata, record, group).reshape(-1, table.shape[-2])
    labels = dict(enumerate(map(label, table[table.dims[-1]].values)))
    if record.kind == "Observed" and record.name in observed:
        shape = *times.shape, table.shape[-1]
        member, k, sensor = np.unravel_index(reading_places(idata, record), shape)
        values = observed[record.name].values.ravel()
        yield Readings(record.name, values, times[member, k], member, sensor, labels, True)
    if record.kind != "Trajectory" or model is None or record.name not in model.named_vars:
        return
    draws = group_of(idata, group)
    for variable in [x for x in model.observed_RVs if x.name in observed]:
        behind, data = set(ancestors([variable])), observed[variable.name]
        for name in record.name, record.multiplier:
            if name in draws and (read := model.named_vars.get(name)) in behind:
                parameters = _parameters(variable, read, data.shape, draws, model)
                first = draws[name].transpose(*SAMPLE_DIMS, ...)[0, 0]
                labels = dict(enumerate(map(label, first[first.dims[-1]].values)))
                if found := _traced(data, parameters, first.values, times, labels):
                    yield replace(found, direct=found.direct and name == record.name)
                    break


def _parameters(
    variable: TensorVariable,
    u: TensorVariable,
    shape: tuple[int, ...],
    draws: xr.Dataset,
    model: pm.Model,
) -> Callable[[Floats], Floats]:
    """The map from u to a likelihood's parameters, as (parameter, reading), at the first draw."""
    outputs = [x for x in variable.owner.inputs if u in ancestors([x]) and hasattr(x, "dtype")]
    others = unknowns(outputs, [u])
    first = draws.isel(chain=[0], draw=[0])
    values = [each[0, 0] for each in draws_of(others, first, model)]
    function = interpreter([u, *others], outputs)

    def parameters(states: Floats) -> Floats:
        rows = [
            np.broadcast_to(x, shape).ravel()
            for x in function(states.astype(u.dtype), *values)
            if x.ndim <= len(shape)
            and all(
                size in (1, full) for size, full in zip(x.shape[::-1], shape[::-1], strict=False)
            )
        ]
        return np.array(rows, float).reshape(len(rows), math.prod(shape))

    return parameters


def _traced(
    data: xr.DataArray,
    parameters: Callable[[Floats], Floats],
    u: Floats,
    times: Floats,
    labels: dict[int, str],
) -> Readings | None:
    """Find what each reading depends on by nudging halves of u, one half for each binary digit.

    That takes any indexing and any function of the states, in a logarithmic number of evaluations.
    None if some reading does not belong to exactly one time and member.
    """
    shape, base = (*times.shape, u.shape[-1]), parameters(u)
    size = np.abs(u) + 1e-3 * (np.nanmean(np.abs(u)) or 1.0)
    nudge = size * np.random.default_rng(0).uniform(1e-4, 1e-3, u.shape)

    def responds(part: Mask) -> Mask:
        moved = parameters(u + nudge * np.broadcast_to(part, shape).reshape(u.shape))
        return np.any((moved != base) & ~np.isnan(base), axis=0)

    def digits(index: Ints) -> tuple[Ints, Ints]:
        """The digits that are one in some index that a reading depends on, and those that are 0."""
        ones, zeros = np.zeros((2, data.size), np.intp)
        for digit in 2 ** np.arange(int(index.max()).bit_length()):
            ones += digit * responds(index & digit > 0)
            zeros += digit * responds(index & digit == 0)
        return ones, zeros

    if not responds(np.array(True)).all():
        return None
    (member, no_member), (k, no_k), (state, no_state) = map(digits, np.indices(shape, sparse=True))
    if (member & no_member).any() or (k & no_k).any():
        return None
    name, values, time = str(data.name), data.values.ravel(), times[member, k]
    if not (state & no_state).any():
        read = u.reshape(shape)[member, k, state]
        direct = any(np.allclose(each, read, 1e-6, 0) for each in base)
        return Readings(name, values, time, member, state, labels, direct)
    # Sensors that mix states differ in which they mix, or else in their turn at each time.
    keys = np.column_stack([member, k, state, no_state])
    same = np.unique(keys, axis=0, return_inverse=True)[1]
    order = np.argsort(same, kind="stable")
    turn = np.empty_like(order)
    turn[order] = np.arange(order.size) - np.searchsorted(same[order], same[order])
    _, first, sensor = np.unique(
        np.column_stack([state, no_state, turn]), axis=0, return_index=True, return_inverse=True
    )
    sensor = np.argsort(np.argsort(first))[sensor]
    named = data.ndim > 1 and np.array_equal(sensor, np.indices(data.shape)[-1].ravel())
    names = data[data.dims[-1]].values if named else range(first.size)
    return Readings(name, values, time, member, sensor, dict(enumerate(map(label, names))))
