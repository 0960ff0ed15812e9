"""Numbers in, an xarray Dataset out."""

from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np
import pytensor.tensor as pt
import xarray as xr

from pmpdae._graphs.arrays import Numbers, as_tensor, require_count
from pmpdae._kernels.linking import Stack
from pmpdae._problem.pdae import PDAE
from pmpdae._problem.times import Times, read_times
from pmpdae._schemes.base import Scheme, mean_step, noise_scale
from pmpdae._solver import paths
from pmpdae._solver.arguments import Point, Seed, at_point, entropy_of
from pmpdae._solver.inputs import (
    as_sigma,
    grid_of,
    joint_batch,
    program_of,
    require_suited,
    require_xi_shape,
)
from pmpdae._solver.resources import progress, require_memory, run_tasks
from pmpdae._types import Array


def _solve_block(
    job: paths.Job, draws: range, who: str, scale: Array, xi: Array | None, seed: tuple[int, ...]
) -> tuple[Stack, Stack]:
    stepper = paths.Stepper(job)
    u = np.empty((len(draws), job.inputs.times.size, job.n))
    for k, draw in enumerate(draws):
        noise = None
        if xi is not None:
            noise = paths.given_noise(scale, xi[k])
        elif np.any(scale):
            noise = paths.gaussian_noise(scale, job.sources, [*seed, draw])
        u[k] = stepper.path(noise, who.format(draw), 1 / len(draws))
    return u, np.array([stepper.multipliers(each) for each in u])


def solve(
    problem: PDAE,
    scheme: Scheme,
    times: Numbers,
    *,
    sigma: Numbers = 0.0,
    draws: int | None = None,
    xi: Numbers | None = None,
    point: Point = None,
    random_seed: Seed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Solve a problem for given numbers, once or as an ensemble.

    Parameters
    ----------
    times : array of shape (time,) or (*batch, time)
        In any order, on the grid or off it. Only these are stored. NaN pads a member that has
        fewer, and members' own times come back as the coordinate `t`.
    sigma : float or array
        The noise scale. It broadcasts against `xi`.
    draws : int, optional
        The size of an ensemble.
    xi : array of shape (steps, n) or (draws, steps, n), optional
        Standard normal noise, in place of fresh draws. With r shapes of noise, r stands for n.
    point : dict, optional
        Values of the model's variables, by name and untransformed.
    random_seed : int or Generator, optional
        One seed gives the same result on any number of workers.
    executor : concurrent.futures.Executor, optional
        Where to run an ensemble. By default it runs on all cores.
    progressbar : bool
        Whether a run of more than two seconds shows its progress.

    Returns
    -------
    xarray.Dataset
        `u` (time, state) and `multiplier` (time, constraint), after any `draw` and batch.

    Raises
    ------
    SolverError
        If a step fails.
    """
    require_suited(problem, scheme)
    if draws is not None:
        require_count("draws", draws, 1)
    given = [
        read_times(times).tensor,
        as_tensor("sigma", sigma),
        *([] if xi is None else [as_tensor("xi", xi)]),
    ]
    problem, (when, level, *rest) = at_point(problem, point, *given)
    requested = Times(pt.constant(when))
    grid = grid_of(problem, scheme, requested)
    batch = joint_batch(problem, requested)
    n, count, steps = problem.n, when.shape[-1], int(grid.steps.data)
    unit = noise_scale(scheme) if level.any() or rest else 0.0
    as_sigma(level, steps, problem)
    if rest:
        require_xi_shape(rest[0].shape, steps, problem)
        if draws is None and rest[0].ndim == 3 + len(batch):
            draws = len(rest[0])
    shape = (draws or 1, *batch)
    require_memory(
        np.prod(shape, dtype=float) * count * (n + problem.m) + 4.0 * steps * problem.m,
        f"Storing {np.prod(shape, dtype=float):,.0f} paths of {n:,} states at {count:,} times",
        "Ask for fewer times or draws, or solve in several calls.",
    )
    scale = _spread("sigma", np.atleast_2d(level) * unit, batch)
    given_xi = _spread("xi", rest[0], shape) if rest else None

    (jobs, _), entropy = paths.jobs_of(problem, scheme, grid), entropy_of(random_seed)
    tasks, places = [], []
    for index, job in zip(np.ndindex(batch), jobs, strict=True):
        who = ", ".join(["draw {}"] * bool(draws) + [f"batch member {list(index)}"] * bool(batch))
        for block in paths.blocks(job, shape[0]):
            place = (slice(block.start, block.stop), *index)
            own_xi = None if given_xi is None else given_xi[place]
            tasks.append((job, block, who, scale[index], own_xi, (entropy, *index)))
            places.append(place)

    program_of(problem, scheme).cells()  # before any thread or clock starts
    u, multiplier = np.empty((*shape, count, n)), np.empty((*shape, count, problem.m))
    with progress("Solving", len(tasks), progressbar) as advance:
        threads = any(map(paths.worth_threads, jobs[:1]))
        results = run_tasks(_solve_block, tasks, executor, advance, threads=threads)
        for place, result in zip(places, results, strict=True):
            u[place], multiplier[place] = result

    dims = ("draw", *batch_dims(len(batch)), "time")
    coords = {"draw": range(shape[0]), **time_coords(when, dims[1:], batch)}
    coords |= {"state": range(n), "constraint": np.arange(problem.m)}
    variables = {"u": ((*dims, "state"), u), "multiplier": ((*dims, "constraint"), multiplier)}
    dataset = xr.Dataset(variables, coords, _described(scheme))
    return dataset if draws else dataset.isel(draw=0, drop=True)


def time_coords(times: Array, dims: Sequence[str], batch: tuple[int, ...]) -> dict[str, object]:
    """Shared times label their dimension. Those of each member are a coordinate `t` beside it."""
    if times.ndim == 1:
        return {"time": times.astype(float)}
    return {"t": (tuple(dims), np.broadcast_to(times, (*batch, times.shape[-1])).astype(float))}


def _described(scheme: Scheme) -> dict[str, object]:
    name = {"scheme": type(scheme).__name__}
    if scheme.adaptive:
        return {**name, "rtol": scheme.rtol, "atol": scheme.atol}
    grid = {} if scheme.grid is None else {"grid": scheme.points}
    return {**name, "dt": mean_step(scheme), "p": scheme.p, **grid}


def batch_dims(count: int) -> list[str]:
    return ["batch"] if count == 1 else [f"batch_{k}" for k in range(count)]


def _spread(name: str, array: Array, leading: tuple[int, ...]) -> Array:
    try:
        return np.broadcast_to(array, leading + array.shape[-2:])
    except ValueError:
        raise ValueError(
            f"{name} has shape {array.shape}, whose leading dimensions do not fit the draws and "
            f"the problem's batch, {leading}."
        ) from None
