"""Named dimensions for a tensor of shape (*batch, time, something), and the times in a trace."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold
from pytensor.tensor import TensorVariable

from pmpdae._graphs.arrays import sizes
from pmpdae._graphs.evaluation import current_value, is_fixed, unknowns
from pmpdae._kernels import contract as c
from pmpdae._problem.pdae import PDAE, parts_of
from pmpdae._problem.times import Times
from pmpdae._types import Array

type Dims = str | Sequence[str | None] | None


def active_model(what: str) -> pm.Model:
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        raise TypeError(f"{what} adds to a model, so call it inside `with pm.Model():`.")
    return model


def _own_name(model: pm.Model, times: Times) -> str | None:
    """The name of `times` in the model, if it is a `pm.Data`."""
    name = getattr(times.source, "name", None)
    return name if any(times.source is each for each in model.root.data_vars) else None


def store(name: str, tensor: TensorVariable, dims: Sequence[str] | None = None) -> str:
    """Bring a tensor into the trace: into its constant data if it is fixed, NaN and all."""
    if not is_fixed(tensor):
        # A copy of the model would take a bare view of data for those data, and rename them.
        own = tensor + np.zeros((), tensor.dtype)
        return str(pm.Deterministic(name, own, dims=dims).name)
    model = pm.modelcontext(None)
    data = pytensor.shared(np.array(current_value(tensor)), model.name_for(name))
    model.register_data_var(data, dims=dims)
    return str(data.name)


def register_times(
    name: str, problem: PDAE, times: Times, dims: Sequence[str], batch: Sequence[int]
) -> dict[str, str]:
    """Store the times of readings and events, and return the record's entries on them."""
    model, tensor, entries = pm.modelcontext(None), times.tensor, {"time_dim": dims[-2]}
    events = parts_of(problem).schedule[..., c.EVENT_TIME]
    if (known := current_value(events)) is None or not np.isnan(known).all():
        whole = pt.broadcast_to(events, (*batch, sizes(events)[-1])) if events.ndim > 1 else events
        entries["event_times"] = store(f"{name}_event_times", whole)

    labels = np.asarray(model.coords[dims[-2]])
    if is_fixed(tensor) and labels.dtype.kind in "iuf" and np.array_equal(labels, tensor.data):
        return entries
    if tensor.ndim > 1:
        tensor = pt.broadcast_to(tensor, (*batch, sizes(tensor)[-1]))
    stored = store(f"{name}_times", tensor, dims[-1 - tensor.ndim : -1])
    entries["times_variable"] = _own_name(model, times) or stored
    if not is_fixed(tensor):  # a forecast may overwrite the trace's data, but not its posterior
        entries["fitted_times"] = stored
    return entries


def _add_time(model: pm.Model, dim: str, times: TensorVariable, present: Array) -> None:
    """Only fixed times that all members share can be a coordinate."""
    if is_fixed(times):
        plain = present.ndim == 1 and not np.isnan(present).any()
        model.add_coord(dim, present if plain else np.arange(present.shape[-1]))
        return
    length = times.shape[-1]
    if unknowns([length]):
        (length,) = constant_fold([length], raise_not_constant=False)
    follows_data = isinstance(length, TensorVariable) and not unknowns([length])
    model.add_coord(dim, length=length if follows_data else present.shape[-1])


def register_dims(
    name: str, dims: Dims, batch: Sequence[int], times: Times, last: str, size: int
) -> tuple[str, ...]:
    """Complete the user's `dims`, and add those that the model lacks.

    Times that are data may change, so they are no coordinate: they lend their own dimension.
    """
    model = pm.modelcontext(None)
    prefix, present = model.name_for(name), times.typical
    given = [dims] if isinstance(dims, str) else list(dims or ())
    if len(given) not in (0, 2, len(batch) + 2):
        raise ValueError(
            f"dims needs a name for time and one for the {last}, after the {len(batch)} of the "
            f"batch, but is {dims!r}. None stands for a default name."
        )
    own = model.named_vars_to_dims.get(_own_name(model, times), (None,))[-1]
    defaults = [
        *(f"{prefix}_batch_{k}" for k in range(len(batch))),
        own or f"{prefix}_time",
        f"{prefix}_{last}",
    ]
    given = [None] * (len(defaults) - len(given)) + given
    names = tuple(each or default for each, default in zip(given, defaults, strict=True))

    for k, (dim, length) in enumerate(zip(names, [*batch, present.shape[-1], size], strict=True)):
        if dim in model.coords:
            if (found := int(current_value(model.dim_lengths[dim]))) != length:
                raise ValueError(
                    f"The dimension '{dim}' has length {found}, but {prefix} needs {length} "
                    "there. Give it another name in dims."
                )
        elif k == len(batch):
            _add_time(model, dim, times.tensor, present)
        else:
            model.add_coord(dim, np.arange(length))
    return names
