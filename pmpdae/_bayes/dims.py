"""Named dimensions for a tensor of shape (*batch, time, something)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm

from pmpdae._problem.evaluation import current_value, is_fixed
from pmpdae._problem.grid import as_times


def active_model(what: str) -> pm.Model:
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        raise TypeError(f"{what} adds to a model, so call it inside `with pm.Model():`.")
    return model


def _own_name(model: pm.Model, times: Any) -> str | None:
    """The name of `times` in the model, if it is a `pm.Data`."""
    name = getattr(times, "name", None)
    return name if isinstance(name, str) and model.named_vars.get(name) is times else None


def register_times(name: str, times: Any, dim: str) -> dict[str, str | None]:
    """Bring the times into the trace, unless `dim` has them. Returns the record's entries."""
    model, tensor = pm.modelcontext(None), as_times(times)
    if not is_fixed(tensor):  # a forecast may overwrite the trace's data, but not its posterior
        fitted = pm.Deterministic(f"{name}_times", tensor, dims=dim).name
        return {"times_variable": _own_name(model, times) or fitted, "fitted_times": fitted}
    labels, present = np.asarray(model.coords[dim]), current_value(tensor)
    if labels.dtype.kind in "iuf" and np.array_equal(labels, present):
        return {}
    return {"times_variable": pm.Data(f"{name}_times", present, dims=dim).name}


def register_dims(
    name: str, dims: Any, batch: Sequence[int], times: Any, last: str, size: int
) -> tuple[str, ...]:
    """Complete the user's `dims`, and add those that the model lacks.

    Times that are data may change, so they are no coordinate: they lend their own dimension.
    """
    model = pm.modelcontext(None)
    prefix, tensor = model.name_for(name), as_times(times)
    given = [dims] if isinstance(dims, str) else list(dims or ())
    if len(given) not in (0, 2, len(batch) + 2):
        raise ValueError(
            f"dims needs a name for time and one for the {last}, after the {len(batch)} of the "
            f"batch, but is {dims!r}. None stands for a default name."
        )
    own = model.named_vars_to_dims.get(_own_name(model, times), (None,))[0]
    defaults = [
        *(f"{prefix}_batch_{k}" for k in range(len(batch))),
        own or f"{prefix}_time",
        f"{prefix}_{last}",
    ]
    given = [None] * (len(defaults) - len(given)) + given
    names = tuple(each or default for each, default in zip(given, defaults, strict=True))

    present = current_value(tensor)
    if present is None:
        raise ValueError("times must be numbers or pm.Data, but depend on an unknown.")
    for dim, labels in zip(names, [*map(np.arange, batch), present, np.arange(size)], strict=True):
        if dim in model.coords:
            found = int(current_value(model.dim_lengths[dim]))
            if found != len(labels):
                raise ValueError(
                    f"The dimension '{dim}' has length {found}, but {prefix} needs {len(labels)} "
                    "there. Give it another name in dims."
                )
        elif labels is present and not is_fixed(tensor):
            model.add_coord(dim, length=tensor.shape[0])
        else:
            model.add_coord(dim, labels)
    return names
