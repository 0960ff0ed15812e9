"""A trace matched with its model."""

from collections.abc import Callable, Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from arviz_base import dict_to_dataset
from numpy.typing import NDArray
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations
from pymc.model.core import BaseModel
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pmpdae._bayes.record import Record, read_records, scheme_entries
from pmpdae._bayes.shapes import take_fitted_shapes
from pmpdae._graphs.evaluation import evaluate, interpreter, unknowns
from pmpdae._ops.label import Solve, find_solves
from pmpdae._schemes.base import Scheme
from pmpdae._types import Array, Floats


def posterior_of(idata: object) -> xr.Dataset:
    if not isinstance(idata, xr.DataTree) or "posterior" not in idata.children:
        raise TypeError(
            "idata must be the result of pm.sample, or of az.from_netcdf, with a posterior group, "
            f"but is {idata!r:.60}."
        )
    if not {"chain", "draw"} <= set(idata["posterior"].dims):
        raise ValueError("The posterior needs chain and draw. Select by lists: sel(chain=[0]).")
    return idata["posterior"].to_dataset()


def model_of(model: pm.Model | None, caller: str) -> pm.Model:
    model = model or pm.Model.get_context(error_if_none=False)
    if not isinstance(model, BaseModel):
        raise TypeError(f"{caller} needs the model: pass model=, or call it inside `with model:`.")
    return model


def with_data[T](source: T, model: pm.Model | None) -> T:
    """A trace with the model's data and readings, where it lacks them, as nutpie's own do."""
    if model is None or not isinstance(source, xr.DataTree):
        return source
    coords, dims = coords_and_dims_for_inferencedata(model)
    whole = source.copy()
    for group, find in ("constant_data", find_constants), ("observed_data", find_observations):
        if group not in source.children and (values := find(model)):
            whole[group] = dict_to_dataset(values, coords=coords, dims=dims, sample_dims=[])
    return whole


def _require_same_scheme(record: Record, scheme: Scheme) -> None:
    def same(then: object, now: object) -> bool:
        if isinstance(then, list | float) and isinstance(now, list | float):  # `adapt` rounds
            return np.shape(then) == np.shape(now) and np.allclose(then, now, 1e-9, 0)
        return then == now

    if all(same(getattr(record, key), now) for key, now in scheme_entries(scheme).items()):
        return
    steps = f"a grid of {len(record.grid) - 1} steps" if record.grid else f"dt={record.dt}"
    how = f"rtol={record.rtol}, atol={record.atol}" if record.rtol else f"{steps}, p={record.p}"
    raise ValueError(
        f"The trace's {record.name} was sampled with {record.scheme}({how}), but the model has "
        f"{scheme}. Build the model as it was fitted."
    )


def solves_of(model: pm.Model, idata: xr.DataTree) -> list[Solve]:
    """The model's solves, after checking that the trace was sampled with the same schemes."""
    solves = find_solves([*model.basic_RVs, *model.deterministics, *model.potentials])
    records = read_records(idata)
    for solve in solves:
        if record := records.get(solve.name or ""):
            _require_same_scheme(record, solve.scheme)
            take_fitted_shapes(record, idata, model)
    return solves


def solve_named(name: str, model: pm.Model, idata: xr.DataTree) -> Solve:
    solves = {x.name: x for x in solves_of(model, idata) if x.name and x.role != "allowance"}
    for candidate in name, model.name_for(name):
        if candidate in solves:
            return solves[candidate]
    raise ValueError(
        f"The model has no Trajectory or Observed '{name}'. It has {sorted(solves)}. Pass one of "
        "those names, and the model as it was fitted."
    )


def _same_to_rounding(then: NDArray[np.floating], now: NDArray[np.floating]) -> bool:
    """For tables (..., time, state). Backends round differently, and a solve amplifies that."""
    if then.shape != now.shape:
        return False
    size = np.abs(np.nan_to_num(then)).max(axis=-2, keepdims=True)
    share = 1e-5 if np.float32 in (then.dtype, now.dtype) else 1e-9
    return bool(np.isclose(now, then, 0, share * (size + 1e-2 * size.max()), equal_nan=True).all())


def _require_same_solutions(model: pm.Model, idata: xr.DataTree) -> set[str]:
    """Solve one draw again. Returns the names of the data that this vouches for."""
    posterior = posterior_of(idata).isel(chain=[0], draw=[0])
    solves = [each for each in solves_of(model, idata) if each.name and each.role != "allowance"]
    names = [f"{each.name}_mean" if each.role == "mean" else each.name for each in solves]
    stored = [model[name] for name in names if name in posterior and name in model.named_vars]
    variables = unknowns(stored)
    draw = [each[0, 0] for each in draws_of(variables, posterior, model)]
    again = evaluate(stored, dict(zip(variables, draw, strict=True)))
    for x, now in zip(stored, again, strict=True):
        then = posterior[x.name].values[0, 0]
        if not _same_to_rounding(then, now):
            raise ValueError(
                f"The model's '{x.name}' differs from the one that the trace was fitted to. Put "
                "any changed data back with pm.set_data, or pass the model as it was fitted."
            )
    return {each.name for each in ancestors(stored, variables)}


def require_same_data(model: pm.Model, idata: xr.DataTree) -> None:
    # Posterior predictive sampling may have overwritten the trace's data, but not its solutions.
    vouched = _require_same_solutions(model, idata)
    anchors = {record.anchor for record in read_records(idata).values()}  # results, and no data
    now = {x.name: x for x in model.data_vars if x.name not in vouched | anchors}
    now |= {x.name: model.rvs_to_values[x] for x in model.observed_RVs}
    for group in {"constant_data", "observed_data"} & set(idata.children):
        for name in now.keys() & idata[group].data_vars.keys():
            then, (value,) = np.ravel(idata[group][name]), evaluate([now[name]])
            share = 1e-6 if np.float32 in (then.dtype, value.dtype) else 1e-15
            if then.size != value.size or not np.allclose(then, value.ravel(), share, 0, True):
                raise ValueError(
                    f"The model's '{name}' differs from the one that the trace was fitted to. "
                    "Put it back with pm.set_data, or pass the model as it was fitted."
                )


def draws_of(variables: Sequence[Variable], posterior: xr.Dataset, model: pm.Model) -> list[Array]:
    """The values of each random variable, with shape (chain, draw, ...). Observed ones repeat."""
    chains, draws = posterior.sizes["chain"], posterior.sizes["draw"]
    values = []
    for variable in variables:
        if variable in model.observed_RVs:
            (value,) = evaluate([model.rvs_to_values[variable]])
            values.append(xr.DataArray(value).expand_dims(chain=chains, draw=draws).values)
        elif variable.name in posterior:
            values.append(posterior[variable.name].transpose("chain", "draw", ...).values)
        else:
            raise ValueError(
                f"The trace has no draws of '{variable.name}'. Pass the model that it was sampled "
                "from, and keep every free variable in pm.sample(var_names=...)."
            )
    return values


def through(
    function: Callable[..., TensorVariable],
    arrays: Sequence[Floats],
    posterior: xr.Dataset,
    model: pm.Model,
) -> Floats:
    """Each draw of the arrays, as (sample, ...), through a function that may hold unknowns too."""
    inputs = [pt.tensor(dtype="float64", shape=each.shape[1:]) for each in arrays]
    result = function(*inputs)
    variables = unknowns([result], inputs)
    draws = draws_of(variables, posterior, model)
    rows = [each.reshape(len(arrays[0]), *each.shape[2:]) for each in draws]
    run = interpreter([*inputs, *variables], [result])
    return np.array([run(*each)[0] for each in zip(*arrays, *rows, strict=True)])


def at_draws(tensor: TensorVariable, posterior: xr.Dataset, model: pm.Model) -> Array:
    """Its value, after chain and draw if it holds unknowns."""
    if not (sources := unknowns([tensor])):
        return np.asarray(evaluate([tensor])[0])
    function, draws = interpreter(sources, [tensor]), draws_of(sources, posterior, model)
    samples = draws[0].shape[:2]
    values = np.array([function(*(x[index] for x in draws))[0] for index in np.ndindex(samples)])
    return values.reshape(samples + values.shape[1:])
