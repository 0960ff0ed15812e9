"""Posterior states and multipliers at any times."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor import TensorVariable

from pmpdae._bayes.posterior import at_draws, draws_of, model_of, posterior_of, solve_named, through
from pmpdae._graphs.arrays import Numbers
from pmpdae._graphs.evaluation import interpreter, shape_of, unknowns
from pmpdae._kernels.contract import Inputs
from pmpdae._kernels.linking import Matrix
from pmpdae._kernels.status import SolverError
from pmpdae._ops.extrapolate import richardson
from pmpdae._ops.integrate import present_steps
from pmpdae._ops.label import Solve
from pmpdae._ops.perturbation import continued
from pmpdae._problem.pdae import parts_of
from pmpdae._problem.times import Times, read_times
from pmpdae._schemes.base import extended, noise_scale
from pmpdae._solver import paths
from pmpdae._solver.arguments import Seed, entropy_of
from pmpdae._solver.inputs import discretise, grid_of, joint_batch, program_of
from pmpdae._solver.resources import progress, require_memory
from pmpdae._solver.solve import batch_dims, time_coords
from pmpdae._types import Array


def _noise(scale: Array, past: Matrix, seed: Sequence[int]) -> paths.Noise:
    """The fitted noise as far as it goes, and fresh noise after it."""
    rng = np.random.default_rng(seed)

    def noise(start: int, stop: int) -> Matrix:
        fitted = past[start:stop]
        fresh = rng.standard_normal((stop - start - len(fitted), past.shape[1]))
        return np.asarray(paths.rows_of(scale, start, stop) * np.concatenate([fitted, fresh]))

    return noise


class _Predictor:
    """A function of one draw of `variables`. No time is later than `last`."""

    def __init__(
        self,
        solve: Solve,
        times: Times,
        last: Array,
        batch: tuple[int, ...],
        xi_shape: tuple[int, ...],
    ) -> None:
        problem, scheme = solve.problem, extended(solve.scheme, float(last))
        grid = grid_of(problem, scheme, times)
        steps = (
            present_steps(grid) or present_steps(grid_of(problem, scheme, read_times(last))) or 0
        )
        if solve.sigma.ndim > 1 and 1 < (shape_of(solve.sigma)[-2] or 1) < steps:
            raise ValueError("sigma has one value for each fitted step, and none for later steps.")
        given: list[TensorVariable] = []
        self._fresh: list[TensorVariable] = []
        if solve.eta is not None:
            path, self._fresh = continued(solve, scheme, times, steps, xi_shape)
            given = [path]
        elif solve.role != "path":
            mean, error, _ = richardson(problem, scheme, times, twice=True)
            given = [mean, error] if solve.role == "mean" else [mean]
        shapes = parts_of(problem).noise
        self._shaped = shapes is not None
        tensors = [*discretise(problem, scheme, grid), solve.sigma, solve.xi, *given]
        tensors += [shapes] if self._shaped else []
        self.variables = unknowns(tensors, self._fresh)
        self._numbers = interpreter([*self.variables, *self._fresh], tensors)
        self._program, self._steps, self._batch = program_of(problem, scheme), steps, batch
        self._unit = 0.0 if scheme.adaptive else noise_scale(solve.scheme)
        self._sizes = problem.n, problem.m

    def __call__(self, values: list[Array], seed: tuple[int, ...], who: str) -> dict[str, Array]:
        rng, batch, count = np.random.default_rng(seed), self._batch, len(Inputs._fields)
        try:
            with paths.raising_failures():
                result = self._numbers(
                    *values, *(rng.normal(size=x.type.shape) for x in self._fresh)
                )
        except SolverError as error:
            raise SolverError(f"In {who}: {error}") from None
        shapes = result.pop() if self._shaped else None
        inputs: Inputs[Array] = Inputs._make(result[:count])
        sigma, xi, *given = (
            np.broadcast_to(x, batch + x.shape[-2:]) for x in map(np.atleast_2d, result[count:])
        )
        u, multiplier = (np.empty((*batch, inputs.times.shape[-1], k)) for k in self._sizes)
        for k, member in zip(np.ndindex(batch), paths.members(inputs, batch), strict=True):
            stepper = paths.Stepper(paths.Job(self._program, member, self._steps, shapes))
            noise = _noise(sigma[k] * self._unit, xi[k], [*seed, *k]) if sigma[k].any() else None
            u[k] = given[0][k] if given else stepper.path(noise, who)
            multiplier[k] = stepper.multipliers(u[k])
        return {"u": u, "multiplier": multiplier} | ({"error": given[1]} if given[1:] else {})


def _labelled(
    results: dict[str, Array], times: Array, solve: Solve, posterior: xr.Dataset, model: pm.Model
) -> xr.Dataset:
    """`times` has the dimensions of the results but their last, or time alone."""
    *_, n = shape = results["u"].shape
    table = f"{solve.name}_mean" if solve.role == "mean" else solve.name
    *own, _, last = model.named_vars_to_dims.get(table, (None, None))
    usable = len(own) == len(shape) - 4 and {"time", "state", "constraint"}.isdisjoint(own)
    dims = ("chain", "draw", *(own if usable else batch_dims(len(shape) - 4)), "time")
    labels = None if solve.role == "mean" else model.coords.get(last)
    coords: dict[str, object] = {x: posterior[x] for x in dims[:-1] if x in posterior.coords}
    coords |= time_coords(times, dims[-times.ndim :], times.shape[:-1])
    coords["state"] = np.arange(n) if labels is None else list(labels)
    coords["constraint"] = np.arange(solve.problem.m)
    if "readings" in results:
        sensors = model.coords.get(last) or range(results["readings"].shape[-1])
        coords["sensor"] = list(sensors)
    ends = dict.fromkeys(results, "state") | {"multiplier": "constraint", "readings": "sensor"}
    return xr.Dataset({key: ((*dims, ends[key]), x) for key, x in results.items()}, coords)


def predict(
    idata: xr.DataTree,
    name: str,
    times: Numbers,
    model: pm.Model | None = None,
    *,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Solve again for each posterior draw, at any times, past the data too.

    A draw of a `Trajectory` keeps the noise it was fitted with, and gets fresh noise after that.
    A grid is continued by the longest of its last three steps. For new forcing, call `pm.set_data`
    first.

    Parameters
    ----------
    name : str
        Of a `Trajectory` or an `Observed` in the model.
    times : array or tensor of shape (time,) or (*batch, time)
        Those that differ between members or draws come back as the coordinate `t`.

    Returns
    -------
    xarray.Dataset
        `u` (chain, draw, time, state) and `multiplier` (chain, draw, time, constraint), with any
        batch dimensions before time. For an `Observed`, `u` is its mean, and `error` is the
        estimated error of that. If its `H` is a function, `readings` (chain, draw, time, sensor)
        holds its values.
    """
    posterior, model = posterior_of(idata), model_of(model, "predict")
    solve = solve_named(name, model, idata)
    requested = read_times(times)
    tensor = requested.tensor
    problem, samples = solve.problem, (posterior.sizes["chain"], posterior.sizes["draw"])
    first = at_draws(solve.xi, posterior.isel(chain=[0], draw=[0]), model)
    xi_shape, when = first.shape[-solve.xi.ndim :], at_draws(tensor, posterior, model)
    others = xi_shape[:-2], shape_of(solve.times)[:-1], solve.sensors.batch if solve.sensors else ()
    batch = joint_batch(problem, requested, *others)
    require_memory(
        np.prod([*samples, *batch, when.shape[-1], problem.n + problem.m], dtype=float),
        f"Storing {np.prod(samples):,} draws of {problem.n:,} states at {when.shape[-1]:,} times",
        "Ask for fewer times, or thin the trace: idata.sel(draw=slice(None, None, 10)).",
    )
    predictor = _Predictor(solve, requested, np.nanmax(when), batch, xi_shape)
    draws, entropy = draws_of(predictor.variables, posterior, model), entropy_of(random_seed)

    results: dict[str, Array] = {}
    with progress("Predicting", math.prod(samples), progressbar) as advance:
        for index in np.ndindex(samples):
            who = "chain {}, draw {}".format(*index)
            for key, value in predictor([x[index] for x in draws], (entropy, *index), who).items():
                if key not in results:
                    results[key] = np.empty(samples + value.shape)
                results[key][index] = value
            advance(1)

    if solve.sensors and not solve.sensors.is_linear:
        tables = [
            results[key].reshape(math.prod(samples), *results[key].shape[2:])
            for key in ("u", "multiplier")
        ]
        readings = through(partial(solve.sensors, requested.double), tables, posterior, model)
        results["readings"] = readings.reshape(samples + readings.shape[1:])

    if when.ndim > 1:
        leading = when.shape[: -tensor.ndim]
        when = when.reshape(
            *leading, *[1] * (len(batch) + 1 - tensor.ndim), *when.shape[len(leading) :]
        )
        when = np.broadcast_to(when, (*leading, *batch, when.shape[-1]))
    return _labelled(results, when, solve, posterior, model)
