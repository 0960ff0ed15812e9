"""The paper's calibration: the σ whose ensemble spread best matches an error indicator."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from pmpdae._graphs.arrays import as_array, require_count
from pmpdae._kernels.linking import Stack, Vector
from pmpdae._kernels.status import SolverError
from pmpdae._problem.pdae import PDAE, parts_of
from pmpdae._problem.times import Times, read_times
from pmpdae._schemes.base import Scheme, extrapolants, noise_scale, refined
from pmpdae._solver import paths
from pmpdae._solver.arguments import Point, Seed, at_point, entropy_of
from pmpdae._solver.density import EXACT, ROUNDING, Density, Workers
from pmpdae._solver.inputs import grid_of
from pmpdae._solver.resources import cores, progress, require_memory
from pmpdae._solver.solve import batch_dims
from pmpdae._types import Floats

MOST_DRAWS = 10**8  # more would take days, for even the smallest problem


@dataclass(eq=False, repr=False)
class Calibration:
    """The result of `calibrate`.

    Attributes
    ----------
    sigma : float
        σ*, the maximum of π.
    indicator : xarray.DataArray (time, state)
        E = u(dt) − u(dt / 2), at each grid point after t0. With `extrapolate`, the same difference
        of the solutions extrapolated from dt and from dt / 2.
    spread : xarray.DataArray (time, state)
        The ensemble's standard deviation at σ*.
    scheme, draws, extrapolate
        As used.
    """

    sigma: float
    indicator: xr.DataArray
    spread: xr.DataArray
    scheme: Scheme
    draws: int
    extrapolate: bool
    _density: Density

    def __repr__(self) -> str:
        return f"Calibration(sigma={self.sigma:.4g}, scheme={self.scheme}, draws={self.draws})"

    def logp(self, sigma: ArrayLike) -> Floats:
        """log π(σ), unnormalised, for a number or an array.

        Each new σ runs the ensemble again, on the same draws. Where it blows up, π is zero.
        """
        values = as_array("sigma", sigma)
        if np.any(values < 0):
            raise ValueError(f"sigma must not be negative, but holds {values.min():g}.")
        return np.reshape([self._density.logp(each) for each in values.flat], values.shape)[()]


class Curve(NamedTuple):
    log_sigma: Vector
    logp: Vector
    entries: int  # of the indicator, that it rests on


def require_calibration(calibration: object) -> None:
    if not isinstance(calibration, Calibration):
        raise TypeError(f"calibration must come from pmpdae.calibrate, but is {calibration!r:.60}.")


def curve_of(calibration: Calibration) -> Curve:
    require_calibration(calibration)
    density = calibration._density
    variance = calibration.spread.values.reshape(density.used.shape) ** 2
    return Curve(*density.curve(calibration.sigma, variance), int(density.used.sum()))


def _indicated(
    problem: PDAE, scheme: Scheme, times: Times, extrapolate: bool
) -> tuple[list[paths.Job], Stack, Stack]:
    """A job for each member, their solutions, and the indicator."""
    solutions: list[Stack] = []
    for each in [refined(scheme, 4)] * extrapolate + [refined(scheme, 2), scheme]:
        jobs, _ = paths.jobs_of(problem, each, grid_of(problem, each, times))
        solutions.insert(0, np.array([paths.Stepper(job).path(None) for job in jobs]))
    coarse, fine = extrapolants(scheme, solutions) if extrapolate else solutions
    return jobs, solutions[0], coarse - fine


def calibrate(
    problem: PDAE,
    scheme: Scheme,
    t_end: float,
    *,
    extrapolate: bool = False,
    draws: int | None = None,
    point: Point = None,
    random_seed: Seed = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> Calibration:
    """Find the noise scale σ* at which the ensemble's spread matches the solver's error.

    σ* belongs to this scheme, step and noise, and to this mesh unless the noise is in a few modes.
    A batch of problems shares one σ*.

    Parameters
    ----------
    t_end : float
        The end of the stretch of time to calibrate on.
    extrapolate : bool
        Match the error that remains after extrapolation, for a `Trajectory` that extrapolates.
    draws : int, optional
        The size of the ensemble: by default 2,000, and down to 100 for a large problem.
    point, random_seed, executor, progressbar
        As for `solve`.
    """
    if np.ndim(t_end):
        raise ValueError(f"t_end must be one number, but has shape {np.shape(t_end)}.")
    grid = grid_of(problem, scheme, read_times(as_array("t_end", t_end)))
    unit, steps = noise_scale(scheme), int(grid.steps.data)
    if steps == 0:
        raise ValueError(f"t_end must be after t0 = {problem.t0:g}, but is {t_end}.")
    problem, _ = at_point(problem, point)
    batch, size = parts_of(problem).batch, steps * problem.n
    draws = int(np.clip(4e6 / size, 100, 2000)) if draws is None else draws
    require_count("draws", draws, 2)
    if draws > MOST_DRAWS:
        raise ValueError(
            f"draws must be at most {MOST_DRAWS:,}, but is {draws:,}. Each of about ten ensembles "
            "runs that many solves, and 10,000 already give σ* to about 1 %."
        )
    require_memory(
        size * (10.0 * math.prod(batch) + 8 * cores()),
        f"Calibrating on {steps:,} steps of {problem.n:,} states",
        "Calibrate up to an earlier t_end, or with a larger dt.",
    )

    times = grid.points.data[1:]
    jobs, u, error = _indicated(problem, scheme, read_times(times), extrapolate)
    density = Density(jobs, u, error, unit, draws, entropy_of(random_seed))
    # The exponential schemes err by their series' twelve digits, of the state as it was.
    start = np.array([np.abs(job.inputs.u0).max() for job in jobs])[:, None, None]
    if not np.any(density.used & (np.abs(error) > 10 * ROUNDING * start)):
        raise ValueError(EXACT)

    tasks = 5 * len(jobs) * len(paths.blocks(jobs[0], draws))
    with progress("Calibrating", tasks, progressbar) as advance:
        try:
            sigma, variance = density.maximum(Workers(executor, advance))
        except SolverError as failure:
            raise SolverError(
                "The ensemble blows up before its spread matches the solver's error, so this dt "
                f"is too coarse to calibrate. {failure}"
            ) from None

    dims, shape = (*batch_dims(len(batch)), "time", "state"), (*batch, steps, problem.n)
    coords = {"time": times, "state": np.arange(problem.n)}
    indicator = xr.DataArray(error.reshape(shape), coords, dims, "indicator")
    spread = xr.DataArray(np.sqrt(variance).reshape(shape), coords, dims, "spread")
    return Calibration(sigma, indicator, spread, scheme, draws, extrapolate, density)
