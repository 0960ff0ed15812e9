"""Weighted points that stand for a density, found from draws of another one nearby or far."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from arviz_stats.base import array_stats
from scipy import stats
from scipy.optimize import minimize
from scipy.special import softmax

from pmpdae._kernels.linking import Matrix, Vector

type Density = Callable[[Matrix], Vector]
type Slope = Callable[[Vector], tuple[float, Vector]]

PARETO_LIMIT = 0.7
PROPOSALS = 128  # fresh points in one round, at least
MOST_DIMENSIONS = 200  # for fitting a covariance
WALL = 1e30  # an optimiser's stand-in for an infinite cost


@dataclass(frozen=True)
class Sample:
    """Points with weights that sum to one. `paired` points are the draws, perhaps moved.

    A `rough` sample is unweighted, and tells where the density lies but not its shape.
    """

    points: Matrix
    weights: Vector
    pareto_k: float
    paired: bool
    rough: bool = False

    @property
    def efficiency(self) -> float:
        return float(1 / (self.weights**2).sum() / self.weights.size)

    @property
    def sound(self) -> bool:
        if self.rough:
            return False
        # Nearly equal weights have a tail of any shape, which then does no harm.
        return self.efficiency > 0.8 or (self.efficiency > 0.25 and self.pareto_k < PARETO_LIMIT)


def weighted(points: Matrix, log_ratios: Vector, *, paired: bool) -> Sample:
    """By Pareto-smoothed importance sampling."""
    finite = np.isfinite(log_ratios)
    if finite.mean() < 0.5:
        return Sample(points, np.eye(1, len(points))[0], np.inf, paired)
    smoothed, k = log_ratios[finite], -np.inf
    if np.ptp(smoothed) > 1e-3:
        try:
            with np.errstate(all="ignore"):
                found, k = array_stats.psislw(-smoothed)  # it takes log-likelihoods
            smoothed = found if np.isfinite(found).all() else smoothed
        except ValueError:  # repeated draws can leave the tail with a single value
            k = np.inf
    weights = np.zeros(len(points))
    weights[finite] = softmax(smoothed)
    return Sample(points, weights, float(k), paired)


def _by_differences(density: Density, scale: Vector) -> Slope:
    def value_and_slope(point: Vector) -> tuple[float, Vector]:
        steps = 0.02 * np.diag(scale)
        with np.errstate(invalid="ignore"):
            slope = (density(point + steps) - density(point - steps)) / (0.04 * scale)
        return float(density(point[None])[0]), np.where(np.isfinite(slope), slope, 0.0)

    return value_and_slope


def _root(draws: Matrix) -> Matrix:
    """A square root of the covariance, drawn to its diagonal as far as the draws are few."""
    count, size = draws.shape
    covariance, share = np.atleast_2d(np.cov(draws.T)), min(1.0, (size / count) ** 2 + 1e-9)
    variances = np.where(np.ptp(draws, axis=0) > 0, np.diag(covariance), 1.0)
    return np.linalg.cholesky((1 - share) * covariance + share * np.diag(variances))


def _ascend(slope: Slope, starts: Matrix, root: Matrix, budget: int) -> Vector:
    """The common move of `starts` that gives them the highest mean log density."""

    def cost(z: Vector) -> tuple[float, Vector]:
        values, slopes = zip(*(slope(each + root @ z) for each in starts), strict=True)
        return min(-np.mean(values), WALL), -root.T @ np.mean(slopes, axis=0)

    options = {"maxfun": budget, "gtol": 0.01, "ftol": 0.0, "maxcor": 30}
    return (
        root @ minimize(cost, np.zeros(len(root)), jac=True, method="L-BFGS-B", options=options).x
    )


def _laplace(slope: Slope, centre: Vector, root: Matrix) -> Matrix | None:
    """A square root of the inverse curvature, by differences over the columns of `root`."""
    for _ in range(3):
        change = np.array([slope(centre - x)[1] - slope(centre + x)[1] for x in root.T]) @ root
        curvatures, axes = np.linalg.eigh((change + change.T) / 4)
        if not curvatures.min() > 0:
            return None
        root = root @ axes / np.sqrt(curvatures)
        if curvatures.max() < 25:  # or else the differences were too wide to trust
            break
    return root


def _proposed(density: Density, centre: Vector, root: Matrix, rng: np.random.Generator) -> Sample:
    """From Student's t, in evenly spread mirrored pairs."""
    size = centre.size
    freedom, half = 4 + 2 * size, PROPOSALS // 2 * (1 if size < 4 else 2)
    uniform = stats.qmc.Sobol(size + 1, rng=rng).random(half).clip(1e-9, 1 - 1e-9)
    z = stats.norm.ppf(uniform[:, 1:]) / np.sqrt(stats.chi2.ppf(uniform[:, :1], freedom) / freedom)
    z = np.concatenate([z, -z])
    points = centre + z @ root.T
    proposal = -(freedom + size) / 2 * np.log1p((z**2).sum(axis=1) / freedom)
    return weighted(points, density(points) - proposal, paired=False)


def relocated(
    density: Density, slope: Slope | None, draws: Matrix, rng: np.random.Generator
) -> Iterator[Sample]:
    """Samples from around the mode, each fitted to the one before."""
    if draws.shape[1] > (MOST_DIMENSIONS if slope else 10):
        return
    root, centre = _root(draws), draws.mean(axis=0)
    slope = slope or _by_differences(density, 1 / np.linalg.norm(np.linalg.inv(root), axis=0))
    centre = centre + _ascend(slope, centre[None], root, 200)
    if (curved := _laplace(slope, centre, root)) is None:
        return
    root = curved
    for _ in range(3):
        sample = _proposed(density, centre, root, rng)
        yield sample
        if sample.efficiency * len(sample.points) < 3 * centre.size + 3:
            return
        centre = sample.weights @ sample.points
        covariance = np.cov(sample.points.T, aweights=sample.weights)
        root = 1.1 * np.linalg.cholesky(np.atleast_2d(covariance))


def moved(slope: Slope, draws: Matrix) -> Matrix:
    """The draws, moved as one to where the density is high. This keeps a funnel's shape."""
    return draws + _ascend(slope, draws[:: max(1, len(draws) // 32)], _root(draws), 15)
