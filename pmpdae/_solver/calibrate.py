"""The paper's calibration: the σ whose ensemble spread best matches an error indicator."""

import math
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar

from pmpdae._kernels.linking import Matrix
from pmpdae._kernels.status import SolverError
from pmpdae._problem.arrays import as_array
from pmpdae._problem.pdae import PDAE, parts_of
from pmpdae._schemes.base import Scheme, noise_scale, refined
from pmpdae._solver import paths
from pmpdae._solver.inputs import grid_of
from pmpdae._solver.resources import cores, progress, require_memory, run_tasks
from pmpdae._solver.solve import at_point, batch_dims, entropy_of, require_count

ROUNDING = 1e-11  # an indicator this small, relative to its state, counts as zero
PINNED = 1e-9  # and so does a spread this small, relative to the largest at its time


def _moments(job: paths.Job, draws: range, scale: float, seed: Any, centre: Matrix) -> Any:
    """The sums of the paths' deviations from `centre`, and of their squares."""
    stepper, sums = paths.Stepper(job), np.zeros((2, *centre.shape))
    for draw in draws:
        noise = paths.gaussian_noise(scale, job.n, [*seed, draw])
        deviation = stepper.path(noise, f"draw {draw}", 1 / len(draws))
        deviation -= centre
        sums[0] += deviation
        sums[1] += np.square(deviation, out=deviation)
    return sums


def _log_density(shift: Any, variance: Any, error: Any) -> float:
    """Minus the sum of Bhattacharyya distances between N(shift, variance) and N(0, error²)."""
    ratio = variance / error**2
    overlap = np.log((ratio + 1 / ratio + 2) / 4)
    return -0.25 * float(np.sum(shift**2 / (variance + error**2) + overlap))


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
    extrapolate: bool = False

    def __init__(
        self, jobs: list[paths.Job], u: Any, error: Any, scheme: Scheme, draws: int, entropy: int
    ) -> None:
        self.scheme, self.draws = scheme, draws
        self._jobs, self._u, self._error, self._entropy = jobs, u, error, entropy
        self._used = np.abs(error) > ROUNDING * np.abs(u).max(axis=1, keepdims=True)
        self._known: dict[float, float] = {}

    def __repr__(self) -> str:
        return f"Calibration(sigma={self.sigma:.4g}, scheme={self.scheme}, draws={self.draws})"

    def logp(self, sigma: Any) -> Any:
        """log π(σ), unnormalised, for a number or an array.

        Each new σ runs the ensemble again, on the same draws. Where it blows up, π is zero.
        """
        values = as_array("sigma", sigma)
        if np.any(values < 0):
            raise ValueError(f"sigma must not be negative, but holds {values.min():g}.")
        return np.reshape([self._logp(each) for each in values.flat], values.shape)[()]

    def _curve(self) -> tuple[Any, Any]:
        """log π on a fine grid of log σ, at the cost of a few ensembles.

        A variance that grows as σ² gives most of it, and true values correct the smooth rest.
        The grid ends where the ensemble blows up.
        """
        variance = self.spread.values.reshape(self._u.shape) ** 2

        def linear(x: float) -> float:
            return self._score(np.zeros_like(variance), variance * math.exp(2 * x))

        nodes = np.array([-3.0, -1.2, -0.5, 0.0])
        for x in 0.1, 0.35, 0.7, 1.3, 2.3, 3.5:
            if self._logp(self.sigma * math.exp(x)) == -math.inf:
                break
            nodes = np.append(nodes, x)
        rest = CubicSpline(nodes, [self._logp(self.sigma * math.exp(x)) - linear(x) for x in nodes])
        grid = 0.2 * np.sinh(
            np.linspace(-6, 6 if nodes[-1] == 3.5 else np.arcsinh(5 * nodes[-1]), 121)
        )
        values = np.array([linear(x) for x in grid]) + rest(np.clip(grid, nodes[0], nodes[-1]))
        return grid + math.log(self.sigma), values

    def _logp(self, sigma: float, *how: Any) -> float:
        if sigma not in self._known:
            try:
                self._known[sigma] = (
                    self._score(*self._ensemble(sigma, *how)) if sigma else -math.inf
                )
            except SolverError:
                self._known[sigma] = -math.inf
        return self._known[sigma]

    def _score(self, shift: Any, variance: Any) -> float:
        used = self._used
        with np.errstate(all="ignore"):
            score = _log_density(shift[used], variance[used], self._error[used])
        return -math.inf if math.isnan(score) else score

    def _ensemble(
        self,
        sigma: float,
        executor: Executor | None = None,
        advance: Callable[[float], None] = lambda _: None,
    ) -> tuple[Any, Any]:
        """The mean's distance from the deterministic solution, and the variance."""
        scale, sums = sigma * noise_scale(self.scheme), np.zeros((2, *self._u.shape))
        for k, job in enumerate(self._jobs):
            seed = self._entropy, k
            tasks = [(job, each, scale, seed, self._u[k]) for each in paths.blocks(job, self.draws)]
            for each in run_tasks(
                _moments, tasks, executor, advance, threads=paths.worth_threads(job)
            ):
                sums[:, k] += each
        shift = sums[0] / self.draws
        return shift, np.maximum(sums[1] - self.draws * shift**2, 0.0) / (self.draws - 1)

    def _linear_optimum(self, sigma: float, variance: Any) -> float:
        """σ*, if the variance at `sigma` grew as σ²."""
        log_ratio = np.log(variance[self._used]) / 2 - np.log(np.abs(self._error[self._used]))
        found = minimize_scalar(
            lambda x: np.logaddexp(log_ratio + x, -log_ratio - x).sum(),
            bounds=(-log_ratio.max() - 1, -log_ratio.min() + 1),
        )
        return sigma * math.exp(found.x)

    def _search(self, *how: Any) -> Any:
        """Set σ*, and return the variance there."""
        # A pilot with noise well below the indicator is linear, and tells the scale of σ.
        steps = self._u.shape[1]
        sigma = 0.1 * np.abs(self._error).max() / (noise_scale(self.scheme) * math.sqrt(steps))
        _, variance = self._ensemble(sigma, *how)
        self._used &= variance > PINNED**2 * variance.max(axis=2, keepdims=True)
        self._used &= variance > (1e-15 * np.abs(self._u).max(axis=2, keepdims=True)) ** 2
        if not self._used.any():
            raise ValueError(_EXACT)
        centre = math.log(self._linear_optimum(sigma, variance))
        self._ensemble_at(centre, *how)

        # Newton's steps on the true log π, with slope and curvature from three points.
        for _ in range(30):
            low, middle, high = (self._logp(math.exp(centre + d), *how) for d in (-0.05, 0, 0.05))
            curvature = low - 2 * middle + high
            if not math.isfinite(curvature):
                self._ensemble_at(centre + 0.05, *how)
            move = (
                0.025 * (low - high) / curvature if curvature < 0 else math.copysign(1, high - low)
            )
            centre += min(max(move, -1.0), 1.0)
            if abs(move) <= 0.05:
                self.sigma = math.exp(centre)
                return self._ensemble_at(centre, *how)
        raise SolverError("The search for sigma found no maximum of π. Take a smaller dt.")

    def _ensemble_at(self, log_sigma: float, *how: Any) -> Any:
        shift, variance = self._ensemble(math.exp(log_sigma), *how)
        self._known[math.exp(log_sigma)] = self._score(shift, variance)
        return variance


_EXACT = (
    "The solver is already exact here: halving dt changes no free state beyond rounding, so "
    "there is no error to calibrate against. Use sigma=0."
)


def _indicator(solutions: list[Matrix], order: int) -> Matrix:
    """From the solutions with dt and dt / 2, or from those and the one with dt / 4."""
    if len(solutions) == 3:
        solutions = [
            fine + (fine - coarse) / (2**order - 1) for coarse, fine in pairwise(solutions)
        ]
    return solutions[0] - solutions[1]


def calibrate(
    problem: PDAE,
    scheme: Scheme,
    t_end: float,
    *,
    extrapolate: bool = False,
    draws: int | None = None,
    point: Mapping[str, Any] | None = None,
    random_seed: Any = None,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> Calibration:
    """Find the noise scale σ* at which the ensemble's spread matches the solver's error.

    σ* belongs to this scheme, step and mesh. A batch of problems shares one σ*.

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
    grid = grid_of(problem, scheme, as_array("t_end", t_end))
    noise_scale(scheme)  # refuses tolerances
    steps = int(grid.steps.data)
    if steps == 0:
        raise ValueError(f"t_end must be after t0 = {problem.t0:g}, but is {t_end}.")
    problem, _ = at_point(problem, point)
    batch, size = parts_of(problem).batch, steps * problem.n
    draws = int(np.clip(4e6 / size, 100, 2000)) if draws is None else draws
    require_count("draws", draws, 2)
    require_memory(
        size * (10.0 * math.prod(batch) + 8 * cores()),
        f"Calibrating on {steps:,} steps of {problem.n:,} states",
        "Calibrate up to an earlier t_end, or with a larger dt.",
    )

    times = grid.points.data[1:]
    solutions = []
    for each in [refined(scheme, 4)] * extrapolate + [refined(scheme, 2), scheme]:
        jobs, _ = paths.jobs_of(problem, each, grid_of(problem, each, times))
        solutions.append(np.array([paths.Stepper(job).path(None) for job in jobs]))
    u, indicator = solutions[-1], _indicator(solutions[::-1], scheme.order)
    fit = Calibration(jobs, u, indicator, scheme, draws, entropy_of(random_seed))
    fit.extrapolate = extrapolate
    # The exponential schemes err by their series' twelve digits, of the state as it was.
    start = np.array([np.abs(job.inputs.u0).max() for job in jobs])[:, None, None]
    if not np.any(fit._used & (np.abs(indicator) > 10 * ROUNDING * start)):
        raise ValueError(_EXACT)

    with progress(
        "Calibrating", 5 * len(jobs) * len(paths.blocks(jobs[0], draws)), progressbar
    ) as advance:
        try:
            variance = fit._search(executor, advance)
        except SolverError as error:
            raise SolverError(
                "The ensemble blows up before its spread matches the solver's error, so this dt "
                f"is too coarse to calibrate. {error}"
            ) from None

    dims = (*batch_dims(len(batch)), "time", "state")
    coords = {"time": times, "state": np.arange(problem.n)}
    shape = (*batch, steps, problem.n)
    fit.indicator = xr.DataArray(fit._error.reshape(shape), coords, dims, "indicator")
    fit.spread = xr.DataArray(np.sqrt(variance).reshape(shape), coords, dims, "spread")
    return fit
