"""Weighted points that stand for a density, found from draws of another one nearby or far."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from arviz_stats.base import array_stats
from scipy import stats
from scipy.special import softmax

from pmpdae._bayes.ascent import ascend
from pmpdae._bayes.density import FlatDensity, Slope
from pmpdae._kernels.linking import Matrix, Vector

PARETO_LIMIT = 0.7
PROPOSALS = 128  # fresh points in one round, at least
MOST_DIMENSIONS = 200  # for fitting a covariance
PROBES = 12  # points at which two densities are compared
SOLVED = 0.7  # the share of the points at which both must be finite
NEAR = 1.2  # the `distance` up to which the draws themselves are worth reweighting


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


def probes[T: (Vector, Matrix)](rows: T) -> T:
    """A few, evenly spread."""
    return rows[:: len(rows) // PROBES]


def distance(one: Vector, other: Vector) -> float:
    """The spread of a log ratio over draws: to first order, the largest shift that it causes."""
    both = np.isfinite(one) & np.isfinite(other)
    return float(np.std(one[both] - other[both], ddof=1)) if both.mean() > SOLVED else math.inf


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


def _root(draws: Matrix) -> Matrix:
    """A square root of the covariance, drawn to its diagonal as far as the draws are few."""
    count, size = draws.shape
    covariance, share = np.atleast_2d(np.cov(draws.T)), min(1.0, (size / count) ** 2 + 1e-9)
    variances = np.where(np.ptp(draws, axis=0) > 0, np.diag(covariance), 1.0)
    return np.linalg.cholesky((1 - share) * covariance + share * np.diag(variances))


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


def _proposed(
    density: FlatDensity, centre: Vector, root: Matrix, rng: np.random.Generator
) -> Sample:
    """From Student's t, in evenly spread mirrored pairs."""
    size = centre.size
    freedom, half = 4 + 2 * size, PROPOSALS // 2 * (1 if size < 4 else 2)
    uniform = stats.qmc.Sobol(size + 1, rng=rng).random(half).clip(1e-9, 1 - 1e-9)
    z = stats.norm.ppf(uniform[:, 1:]) / np.sqrt(stats.chi2.ppf(uniform[:, :1], freedom) / freedom)
    z = np.concatenate([z, -z])
    points = centre + z @ root.T
    proposal = -(freedom + size) / 2 * np.log1p((z**2).sum(axis=1) / freedom)
    return weighted(points, density(points) - proposal, paired=False)


def _relocated(
    density: FlatDensity, slope: Slope | None, draws: Matrix, rng: np.random.Generator
) -> Iterator[Sample]:
    """Samples from around the mode, each fitted to the one before."""
    if draws.shape[1] > (MOST_DIMENSIONS if slope else 10):
        return
    root, centre = _root(draws), draws.mean(axis=0)
    slope = slope or density.slope_by_differences(1 / np.linalg.norm(np.linalg.inv(root), axis=0))
    centre = centre + ascend(slope, centre[None], root, 200)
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


def _moved(slope: Slope, draws: Matrix) -> Matrix:
    """The draws, moved as one to where the density is high. This keeps a funnel's shape."""
    return draws + ascend(slope, draws[:: max(1, len(draws) // 32)], _root(draws), 15)


def _attempts(
    target: FlatDensity, draws: Matrix, fitted: Vector, marginal: bool, rng: np.random.Generator
) -> Iterator[Sample]:
    """Ever costlier ones."""
    movable = target.layout.continuous.all()
    if not movable or distance(target(probes(draws)), probes(fitted)) < NEAR:
        yield weighted(draws, target(draws) - fitted, paired=True)
    if not movable:
        return
    # For a few parameters, differences cost less than building the gradient.
    slope = target.slope if draws.shape[1] > 3 else None
    yield from _relocated(target, slope, draws, rng)
    if slope and draws.shape[1] <= 2000:  # a covariance must fit
        points = _moved(slope, draws)
        if not marginal:
            yield weighted(points, target(points) - fitted, paired=True)
        yield Sample(points, np.full(len(points), 1 / len(points)), np.inf, True, rough=True)


def best_sample(
    target: FlatDensity,
    draws: Matrix,
    fitted: Vector,
    rng: np.random.Generator,
    *,
    marginal: bool = False,
) -> Sample | None:
    """The first good sample of `target`, or else the best one that could be found.

    Parameters
    ----------
    draws, fitted
        Points from another density, and its logarithm there.
    marginal : bool
        Whether that density has further variables, so that the draws' own density is unknown.
    """
    tried = []
    for sample in _attempts(target, draws, fitted, marginal, rng):
        if sample.sound and sample.efficiency > 0.6:
            return sample
        tried.append(sample)
    return max(tried, key=lambda each: (each.sound, each.efficiency), default=None)
