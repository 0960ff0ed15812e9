"""Posteriors of many data sets at once, on a grid that closes in on them."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy.special import logsumexp

from case_studies.coverage.cases import REACH, Array
from case_studies.coverage.methods import Setting, Table

# From points (point, parameter) and data (set, reading) to log-likelihoods (set, point).
type Likelihood = Callable[[Array, Array], Array]

LOG_SIGMAS = np.linspace(-4, 8, 37)  # log(σ / σ*), whose prior is standard normal
CELLS = {1: (48, 160), 2: (16, 44)}  # on each axis, while closing in and at last


def _independent(mean: Array, variance: Array, y: Array) -> Array:
    mean, y = mean - y[0], y - y[0]  # keeps the expanded square from cancelling
    constant = (mean**2 / variance + np.log(variance)).sum(axis=1)
    return y @ (mean / variance).T - (y**2 @ (1 / variance).T + constant) / 2


def accurate_likelihood(readings: Table, noise_sd: float) -> Likelihood:
    def likelihood(points: Array, y: Array) -> Array:
        mean = readings(points)
        return _independent(mean, np.full_like(mean, noise_sd**2), y)

    return likelihood


def with_noise(
    setting: Setting, noise_sd: float, log_sigmas: Array, points: Array, y: Array
) -> Any:
    """The log density (point, set, σ) of the data and log σ, with xi integrated out."""
    spectrum, axes = np.linalg.eigh(setting.covariance(points))
    misfit = (y - setting.plain(points)[:, None]) @ axes
    sigmas = setting.sigma_star * np.exp(log_sigmas)
    variance = noise_sd**2 + np.maximum(spectrum, 0)[..., None] * sigmas**2
    constant = np.log(variance).sum(axis=1, keepdims=True) + log_sigmas**2
    return -(misfit**2 @ (1 / variance) + constant) / 2


def likelihood_of(setting: Setting, method: str, noise_sd: float) -> Likelihood:
    if method == "deterministic":
        return accurate_likelihood(setting.plain, noise_sd)

    def likelihood(points: Array, y: Array) -> Array:
        if method == "observed":
            mean, variance = np.moveaxis(setting.extrapolated(points), 1, 0)
            return _independent(mean, noise_sd**2 + np.maximum(variance, 0), y)
        log_sigmas = LOG_SIGMAS if method == "sigma_prior" else np.zeros(1)
        joint = with_noise(setting, noise_sd, log_sigmas, points, y)
        peak = joint.max(axis=2)
        return (peak + np.log(np.exp(np.maximum(joint - peak[..., None], -50)).sum(axis=2))).T

    return likelihood


@dataclass(frozen=True)
class Posteriors:
    """One for each data set, constant on each cell of a common grid."""

    edges: Array  # (parameter, cell + 1)
    mass: Array  # (set, cell, cell, …)

    @classmethod
    def on_grid(cls, likelihood: Likelihood, y: Array, bounds: Array, cells: int) -> "Posteriors":
        edges = np.linspace(bounds[:, 0], bounds[:, 1], cells + 1, axis=1)
        values = likelihood(np.array(list(product(*(edges[:, 1:] + edges[:, :-1]) / 2))), y)
        mass = np.exp(np.maximum(values - logsumexp(values, axis=1, keepdims=True), -100))
        return cls(edges, mass.reshape(len(y), *[cells] * len(bounds)))

    @property
    def marginals(self) -> Array:
        """(set, parameter, cell)"""
        axes = set(range(1, self.mass.ndim))
        return np.stack([self.mass.sum(tuple(axes - {k})) for k in sorted(axes)], axis=1)

    def moments(self) -> tuple[Array, Array]:
        """Means and standard deviations, (set, parameter)."""
        x, marginals = (self.edges[:, 1:] + self.edges[:, :-1]) / 2, self.marginals
        mean = (marginals * x).sum(axis=2)
        return mean, np.sqrt((marginals * (x - mean[..., None]) ** 2).sum(axis=2))

    def quantile(self, level: float) -> Array:
        """(set, parameter)"""
        marginals = self.marginals
        passed = np.clip((level - marginals.cumsum(axis=2)) / marginals + 1, 0, 1).sum(axis=2)
        return self.edges[:, 0] + passed * (self.edges[:, 1] - self.edges[:, 0])

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """(draw, parameter), from the first set's."""
        mass = self.mass[0]
        cells = np.unravel_index(rng.choice(mass.size, count, p=mass.ravel()), mass.shape)
        places = np.transpose(cells) + rng.random((count, mass.ndim))
        return self.edges[:, 0] + places * (self.edges[:, 1] - self.edges[:, 0])


def posteriors(likelihood: Likelihood, y: Array, size: int) -> Posteriors:
    """For data sets of one true value, whose posteriors lie close together."""
    bounds, (rough, fine) = np.tile([-REACH, REACH], (size, 1)), CELLS[size]
    for _ in range(12):
        found = Posteriors.on_grid(likelihood, y[:20], bounds, rough)
        low, high = found.quantile(1e-5).min(axis=0), found.quantile(1 - 1e-5).max(axis=0)
        margin = 1.5 * (found.edges[:, 1] - found.edges[:, 0])
        before, bounds = bounds, np.clip(np.transpose([low - margin, high + margin]), -REACH, REACH)
        if np.all(np.abs(bounds - before) < 1.5 * margin[:, None]):
            break
    return Posteriors.on_grid(likelihood, y, bounds, fine)
