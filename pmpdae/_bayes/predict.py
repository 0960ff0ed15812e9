"""Posterior states and multipliers at any times."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from pmpdae._bayes.posterior import draws_of, model_of, posterior_of, solves_of
from pmpdae._ops.extrapolate import richardson
from pmpdae._ops.label import Solve
from pmpdae._ops.perturbation import continued
from pmpdae._problem.evaluation import current_value, evaluate, interpreter, shape_of, unknowns
from pmpdae._problem.grid import as_times
from pmpdae._problem.pdae import parts_of
from pmpdae._schemes.base import noise_scale
from pmpdae._solver import paths
from pmpdae._solver.inputs import Inputs, discretise, grid_of, program_of
from pmpdae._solver.resources import progress, require_memory
from pmpdae._solver.solve import batch_dims, entropy_of


def _find(name: str, model: pm.Model, idata: xr.DataTree) -> Solve:
    solves = {x.name: x for x in solves_of(model, idata) if x.name and x.role != "allowance"}
    for candidate in name, model.name_for(name):
        if candidate in solves:
            return solves[candidate]
    raise ValueError(f"The model has no Trajectory or Observed '{name}'. It has {sorted(solves)}.")


def _continued(scale: Any, past: Any, seed: Any) -> paths.Noise:
    """The fitted noise as far as it goes, and fresh noise after it."""
    rng = np.random.default_rng(seed)

    def noise(start: int, stop: int) -> Any:
        fitted = past[start:stop]
        fresh = rng.standard_normal((stop - start - len(fitted), past.shape[1]))
        return paths.rows_of(scale, start, stop) * np.concatenate([fitted, fresh])

    return noise


def _predictor(
    solve: Solve, times: Any, batch: tuple[int, ...], fitted_steps: int
) -> tuple[list[Any], Callable[..., Any]]:
    """The random variables that the solve depends on, and a function of one draw of them."""
    problem, scheme = solve.problem, solve.scheme
    grid = grid_of(problem, scheme, times)
    steps, (exact,) = int(grid.steps.data), evaluate([grid.times])
    if solve.sigma.ndim > 1 and 1 < shape_of(solve.sigma)[-2] < steps:  # type: ignore[operator]
        raise ValueError("sigma has one value for each fitted step, and none for the steps after.")
    extrapolated: list[TensorVariable] = []
    fresh: list[TensorVariable] = []
    if solve.eta is not None:
        path, fresh = continued(solve, times, batch, fitted_steps)
        extrapolated = [path]
    elif solve.role != "path":
        extrapolated = list(richardson(problem, scheme, times, twice=True))
        extrapolated = extrapolated[: 2 if solve.role == "mean" else 1]
    tensors = [
        *discretise(problem, scheme, grid),
        solve.sigma,
        solve.xi,
        *extrapolated,
    ]
    variables = unknowns(tensors, fresh)
    numbers, program = interpreter([*variables, *fresh], tensors), program_of(problem, scheme)

    def predict_draw(values: list[Any], seed: tuple[int, ...], who: str) -> dict[str, Any]:
        normals = [np.random.default_rng([*seed, k]) for k in range(len(fresh))]
        drawn = [rng.standard_normal(x.type.shape) for rng, x in zip(normals, fresh, strict=True)]
        result, count = numbers(*values, *drawn), len(Inputs._fields)
        sigma, xi, *given = (
            np.broadcast_to(x, batch + x.shape[-2:]) for x in map(np.atleast_2d, result[count:])
        )
        u = given[0].astype(float) if given else np.empty((*batch, exact.size, problem.n))
        multiplier = np.empty((*u.shape[:-1], problem.m))
        for k, member in zip(
            np.ndindex(batch), paths.members(Inputs(*result[:count]), batch), strict=True
        ):
            stepper = paths.Stepper(paths.Job(program, member, steps))
            if not given or np.isnan(u[k]).any():  # a failure is raised with its cause
                noise = _continued(sigma[k] * noise_scale(scheme), xi[k], [*seed, *k])
                path = stepper.path(noise if sigma[k].any() else None, who)
                u[k] = u[k] if given else path
            multiplier[k] = stepper.multipliers(u[k])
        return {"u": u, "multiplier": multiplier} | ({"error": given[1]} if given[1:] else {})

    return variables, predict_draw


def predict(
    idata: xr.DataTree,
    name: str,
    times: Any,
    model: pm.Model | None = None,
    *,
    random_seed: Any = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Solve again for each posterior draw, at any times, past the data too.

    A draw of a `Trajectory` keeps the noise it was fitted with, and gets fresh noise after that.
    For new forcing, call `pm.set_data` first.

    Parameters
    ----------
    name : str
        Of a `Trajectory` or an `Observed` in the model.

    Returns
    -------
    xarray.Dataset
        `u` (chain, draw, time, state) and `multiplier` (chain, draw, time, constraint), with any
        batch dimensions before time. For an `Observed`, `u` is the extrapolated mean, and `error`
        is its estimated error.
    """
    posterior, model = posterior_of(idata), model_of(model, "predict")
    solve = _find(name, model, idata)
    times = current_value(as_times(times))
    if times is None:
        raise ValueError("times must be numbers or pm.Data, but depend on an unknown.")
    problem = solve.problem
    batch = np.broadcast_shapes(parts_of(problem).batch, shape_of(solve.xi)[:-2])  # type: ignore[arg-type]
    samples = posterior.sizes["chain"], posterior.sizes["draw"]
    require_memory(
        np.prod([*samples, *batch, times.size, problem.n + problem.m], dtype=float),
        f"Storing {np.prod(samples):,} draws of {problem.n:,} states at {times.size:,} times",
        "Ask for fewer times, or thin the trace: idata.sel(draw=slice(None, None, 10)).",
    )
    sources = unknowns([solve.xi])
    first = [each[0, 0] for each in draws_of(sources, posterior, model)]
    (xi,) = evaluate([solve.xi], dict(zip(sources, first, strict=True)))
    variables, predict_draw = _predictor(solve, times, batch, xi.shape[-2])
    draws, entropy = draws_of(variables, posterior, model), entropy_of(random_seed)

    results: dict[str, Any] = {}
    with progress("Predicting", math.prod(samples), progressbar) as advance:
        for index in np.ndindex(samples):
            who = "chain {}, draw {}".format(*index)
            predicted = predict_draw([x[index] for x in draws], (entropy, *index), who)
            for key, value in predicted.items():
                if key not in results:
                    results[key] = np.empty(samples + value.shape)
                results[key][index] = value
            advance(1)

    table = f"{solve.name}_mean" if solve.role == "mean" else solve.name
    *own, _, last = model.named_vars_to_dims.get(table, (None, None))
    usable = len(own) == len(batch) and {"time", "state", "constraint"}.isdisjoint(own)
    leading = own if usable else batch_dims(len(batch))
    labels = None if solve.role == "mean" else model.coords.get(last)
    coords = {dim: posterior[dim] for dim in ("chain", "draw", *leading) if dim in posterior.coords}
    coords |= {
        "time": times.astype(float),
        "state": np.arange(problem.n) if labels is None else list(labels),
        "constraint": np.arange(problem.m),
    }
    dims = ("chain", "draw", *leading, "time")
    return xr.Dataset(
        {
            key: ((*dims, "constraint" if key == "multiplier" else "state"), x)
            for key, x in results.items()
        },
        coords,
    )
