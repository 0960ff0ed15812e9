"""Numbers in, an xarray Dataset out."""

from collections.abc import Mapping
from concurrent.futures import Executor
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from pmpdae._problem.arrays import as_tensor
from pmpdae._problem.evaluation import evaluate, read_point
from pmpdae._problem.grid import as_times
from pmpdae._problem.pdae import PDAE
from pmpdae._schemes.base import Scheme
from pmpdae._solver import paths
from pmpdae._solver.inputs import (
    Inputs,
    as_sigma,
    discretise,
    grid_of,
    multiplier_slopes,
    program_of,
    require_xi_shape,
)
from pmpdae._solver.resources import progress, require_memory, run_tasks


def entropy_of(random_seed: Any) -> int:
    """One number from which each draw's own stream is derived."""
    if isinstance(random_seed, np.random.RandomState):
        return int(random_seed.randint(2**31))
    try:
        return int(np.random.default_rng(random_seed).integers(2**63))
    except (TypeError, ValueError):
        raise TypeError(
            f"random_seed must be a non-negative integer or a Generator, but is {random_seed!r}."
        ) from None


def require_count(name: str, count: Any, least: int) -> None:
    if not isinstance(count, Integral) or isinstance(count, bool) or count < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, but is {count!r}.")


def at_point(
    problem: PDAE, point: Mapping[str, Any] | None, *others: Any
) -> tuple[PDAE, list[Any]]:
    """The problem with numbers in place of the model's variables, and the values of `others`."""
    if point is not None and not hasattr(point, "items"):
        raise TypeError(f"point must map names to values, but is {point!r:.60}.")
    tensors = [*problem._tensors, *others]
    values = evaluate(tensors, read_point(tensors, point))
    count = len(problem._tensors)
    for name, value in zip(("A", "M", "B", "f", "f", "u0"), values[1:7], strict=True):
        if not np.isfinite(value).all() and (name != "f" or np.isnan(value).any()):
            raise ValueError(
                f"{name} holds NaN or inf at this point. Check the values it is given."
            )
    fixed = problem._with(values[:count])
    fixed._check_numbers(
        matrices=any(x.owner or x.name for x in (problem._M._values, problem._B._values))
    )
    return fixed, values[count:]


def _solve_block(
    job: paths.Job, draws: range, who: str, scale: Any, xi: Any, seed: Any, times: Any, slopes: Any
) -> tuple[Any, Any]:
    stepper = paths.Stepper(job, multipliers=True)
    u = np.empty((len(draws), times.size, job.n))
    for k, draw in enumerate(draws):
        noise = None
        if xi is not None:
            noise = paths.given_noise(scale, xi[k])
        elif np.any(scale):
            noise = paths.gaussian_noise(scale, job.n, [*seed, draw])
        u[k] = stepper.path(noise, who.format(draw), 1 / len(draws))
    return u, np.array([stepper.multipliers(times, each, slopes) for each in u])


def solve(
    problem: PDAE,
    scheme: Scheme,
    times: Any,
    *,
    sigma: Any = 0.0,
    draws: int | None = None,
    xi: Any = None,
    point: Mapping[str, Any] | None = None,
    random_seed: Any = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> xr.Dataset:
    """Solve a problem for given numbers, once or as an ensemble.

    Parameters
    ----------
    times : array of shape (time,)
        In any order, on the grid or off it. Only these are stored.
    sigma : float or array
        The noise scale. It broadcasts against `xi`.
    draws : int, optional
        The size of an ensemble.
    xi : array of shape (steps, n) or (draws, steps, n), optional
        Standard normal noise, in place of fresh draws.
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
    grid_of(problem, scheme, problem.t0 if isinstance(problem, PDAE) else 0)
    if draws is not None:
        require_count("draws", draws, 1)
    given = [
        as_times(times),
        as_tensor("sigma", sigma),
        *([] if xi is None else [as_tensor("xi", xi)]),
    ]
    problem, (times, sigma, *rest) = at_point(problem, point, *given)
    grid, n, batch = grid_of(problem, scheme, times), problem.n, problem._batch
    steps = int(grid.steps.data)
    as_sigma(sigma, steps, n)
    if rest:
        require_xi_shape(rest[0].shape, steps, n)
        if draws is None and rest[0].ndim == 3 + len(batch):
            draws = len(rest[0])
    shape = (draws or 1, *batch)
    require_memory(
        np.prod(shape, dtype=float) * times.size * (n + problem.m) + 4.0 * steps * problem.m,
        f"Storing {np.prod(shape, dtype=float):,.0f} paths of {n:,} states at {times.size:,} times",
        "Ask for fewer times or draws, or solve in several calls.",
    )
    scale = _spread("sigma", np.atleast_2d(sigma) * scheme._noise_scale, batch)
    xi = _spread("xi", rest[0], shape) if rest else None

    inputs = Inputs(*evaluate(discretise(problem, scheme, grid)))
    exact, slopes = evaluate([grid.times, multiplier_slopes(problem, grid)])
    slopes = np.broadcast_to(slopes, (*batch, times.size, problem.m))
    entropy, tasks, places = entropy_of(random_seed), [], []
    for index, member in zip(np.ndindex(batch), paths.members(inputs, batch), strict=True):
        job = paths.Job(program_of(problem, scheme), member)
        who = ", ".join(["draw {}"] * bool(draws) + [f"batch member {list(index)}"] * bool(batch))
        for block in paths.blocks(job, shape[0]):
            place = (slice(block.start, block.stop), *index)
            noise = scale[index], None if xi is None else xi[place], (entropy, *index)
            tasks.append((job, block, who, *noise, exact, slopes[index]))
            places.append(place)

    job.program.addresses()  # compile before any thread or clock starts
    u, multiplier = np.empty((*shape, times.size, n)), np.empty((*shape, times.size, problem.m))
    with progress("Solving", len(tasks), progressbar) as advance:
        results = run_tasks(
            _solve_block, tasks, executor, advance, threads=paths.worth_threads(job)
        )
        for place, result in zip(places, results, strict=True):
            u[place], multiplier[place] = result

    dims = ("draw", *batch_dims(len(batch)), "time")
    coords = {
        "draw": range(shape[0]),
        "time": times.astype(float),
        "state": range(n),
        "constraint": np.arange(problem.m),
    }
    variables = {"u": ((*dims, "state"), u), "multiplier": ((*dims, "constraint"), multiplier)}
    attrs = {"scheme": type(scheme).__name__, "dt": scheme.dt, "p": scheme.p}
    dataset = xr.Dataset(variables, coords, attrs)
    return dataset if draws else dataset.isel(draw=0, drop=True)


def batch_dims(count: int) -> list[str]:
    return ["batch"] if count == 1 else [f"batch_{k}" for k in range(count)]


def _spread(name: str, array: Any, leading: tuple[int, ...]) -> Any:
    try:
        return np.broadcast_to(array, leading + array.shape[-2:])
    except ValueError:
        raise ValueError(
            f"{name} has shape {array.shape}, whose leading dimensions do not fit the draws and "
            f"the problem's batch, {leading}."
        ) from None
