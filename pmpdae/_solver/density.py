"""The paper's density π(σ): how well an ensemble's spread matches an indicator of the error."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize_scalar

from pmpdae._kernels.linking import Matrix, Stack, Vector
from pmpdae._kernels.status import SolverError
from pmpdae._solver import paths
from pmpdae._solver.resources import run_tasks

ROUNDING = 1e-11  # an indicator this small, relative to its state, counts as zero
PINNED = 1e-9  # and so does a spread this small, relative to the largest at its time
EXACT = (
    "The solver is already exact here: halving dt changes no free state beyond rounding, so "
    "there is no error to calibrate against. Use sigma=0."
)


class Workers(NamedTuple):
    """Where ensembles run, and what hears of their progress."""

    executor: Executor | None = None
    advance: Callable[[float], None] = lambda _: None


_UNWATCHED = Workers()


def _moments(
    job: paths.Job, draws: range, scale: float, seed: Sequence[int], centre: Matrix
) -> Stack:
    """The sums of the paths' deviations from `centre`, and of their squares."""
    stepper, sums = paths.Stepper(job), np.zeros((2, *centre.shape))
    for draw in draws:
        noise = paths.gaussian_noise(scale, job.sources, [*seed, draw])
        deviation = stepper.path(noise, f"draw {draw}", 1 / len(draws))
        deviation -= centre
        sums[0] += deviation
        sums[1] += np.square(deviation, out=deviation)
    return sums


def _log_density(shift: Vector, variance: Vector, error: Vector) -> float:
    """Minus the sum of Bhattacharyya distances between N(shift, variance) and N(0, error²)."""
    ratio = variance / error**2
    overlap = np.log((ratio + 1 / ratio + 2) / 4)
    return -0.25 * float(np.sum(shift**2 / (variance + error**2) + overlap))


class Density:
    """π for the solutions `u` of some jobs and their indicator `error`, as (job, time, state).

    Every σ runs the same `draws`, so π is smooth. `unit` is what multiplies σ xi, and `used` marks
    the entries that count.
    """

    def __init__(
        self, jobs: list[paths.Job], u: Stack, error: Stack, unit: float, draws: int, entropy: int
    ) -> None:
        self._jobs, self._u, self._error = jobs, u, error
        self._unit, self._draws, self._entropy = unit, draws, entropy
        self._known = {0.0: -math.inf}
        self.used = np.abs(error) > ROUNDING * np.abs(u).max(axis=1, keepdims=True)

    def logp(self, sigma: float, workers: Workers = _UNWATCHED) -> float:
        """Where the ensemble blows up, π is zero."""
        if sigma not in self._known:
            try:
                self._visit(sigma, workers)
            except SolverError:
                self._known[sigma] = -math.inf
        return self._known[sigma]

    def maximum(self, workers: Workers) -> tuple[float, Stack]:
        """σ*, and the ensemble's variance there."""
        x = math.log(self._first_guess(workers))
        self._visit(math.exp(x), workers)
        # Newton's steps in log σ, with slope and curvature from three points.
        for _ in range(30):
            low, middle, high = (self.logp(math.exp(x + d), workers) for d in (-0.05, 0, 0.05))
            curvature = low - 2 * middle + high
            if not math.isfinite(curvature):
                self._visit(math.exp(x + 0.05), workers)  # raises the cause
            uphill = math.copysign(1, high - low)
            move = 0.025 * (low - high) / curvature if curvature < 0 else uphill
            x += min(max(move, -1.0), 1.0)
            if abs(move) <= 0.05:
                return math.exp(x), self._visit(math.exp(x), workers)
        raise SolverError("The search for sigma found no maximum of π. Take a smaller dt.")

    def curve(self, star: float, variance: Stack) -> tuple[Vector, Vector]:
        """A fine grid of log σ around the maximum, and log π there, from a few more ensembles.

        A variance that grows as σ² gives most of it, and true values correct the smooth rest.
        The grid ends where the ensemble blows up.
        """

        def linear(x: float) -> float:
            return self._score(np.zeros_like(variance), variance * math.exp(2 * x))

        nodes = np.array([-3.0, -1.2, -0.5, 0.0])
        for x in 0.1, 0.35, 0.7, 1.3, 2.3, 3.5:
            if self.logp(star * math.exp(x)) == -math.inf:
                break
            nodes = np.append(nodes, x)
        rest = CubicSpline(nodes, [self.logp(star * math.exp(x)) - linear(x) for x in nodes])
        end = 6 if nodes[-1] == 3.5 else np.arcsinh(5 * nodes[-1])
        grid = 0.2 * np.sinh(np.linspace(-6, end, 121))
        values = np.array([linear(x) for x in grid]) + rest(np.clip(grid, nodes[0], nodes[-1]))
        return grid + math.log(star), values

    def _first_guess(self, workers: Workers) -> float:
        """σ*, if the variance grew as σ². It drops the entries that no noise reaches."""
        # A pilot with noise well below the indicator is linear.
        sigma = 0.1 * np.abs(self._error).max() / (self._unit * math.sqrt(self._u.shape[1]))
        if (shapes := self._jobs[0].shapes) is not None:
            sigma /= np.linalg.norm(shapes, axis=1).max()
        _, variance = self._ensemble(sigma, workers)
        self.used &= variance > PINNED**2 * variance.max(axis=2, keepdims=True)
        self.used &= variance > (1e-15 * np.abs(self._u).max(axis=2, keepdims=True)) ** 2
        if not self.used.any():
            raise ValueError(EXACT)
        log_ratio = np.log(variance[self.used]) / 2 - np.log(np.abs(self._error[self.used]))
        found = minimize_scalar(
            lambda x: np.logaddexp(log_ratio + x, -log_ratio - x).sum(),
            bounds=(-log_ratio.max() - 1, -log_ratio.min() + 1),
        )
        return sigma * math.exp(found.x)

    def _visit(self, sigma: float, workers: Workers) -> Stack:
        """Note log π at σ, and return the variance there."""
        shift, variance = self._ensemble(sigma, workers)
        self._known[sigma] = self._score(shift, variance)
        return variance

    def _score(self, shift: Stack, variance: Stack) -> float:
        with np.errstate(all="ignore"):
            score = _log_density(shift[self.used], variance[self.used], self._error[self.used])
        return -math.inf if math.isnan(score) else score

    def _ensemble(self, sigma: float, workers: Workers) -> tuple[Stack, Stack]:
        """The mean's distance from the deterministic solution, and the variance."""
        draws, sums = self._draws, np.zeros((2, *self._u.shape))
        for k, job in enumerate(self._jobs):
            shared = sigma * self._unit, (self._entropy, k), self._u[k]
            tasks = [(job, block, *shared) for block in paths.blocks(job, draws)]
            for each in run_tasks(_moments, tasks, *workers, threads=paths.worth_threads(job)):
                sums[:, k] += each
        shift = sums[0] / draws
        return shift, np.maximum(sums[1] - draws * shift**2, 0.0) / (draws - 1)
