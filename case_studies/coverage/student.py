"""Posteriors of one parameter, with a random trajectory under Student's t.

The solver's noise no longer integrates out. But a t is a normal whose precision λ is random, and
given λ it does. So Gibbs' sampler alternates between λ and the rest, for all data sets at once.
Given λ, the parameter is taken as normal, with the score and information at its last value, and
the posterior is the average of those normals.
"""

import numpy as np

from case_studies.coverage.cases import Array
from case_studies.coverage.likelihoods import OfPoints
from case_studies.coverage.quadrature import Posteriors
from case_studies.coverage.scenarios import FREEDOM

CELLS, WARM_UP, SWEEPS = 120, 6, 24


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def student_posteriors(
    mean: OfPoints, covariance: OfPoints, y: Array, noise_sd: float, guide: Posteriors
) -> Posteriors:
    """`covariance` is the solver's alone. `guide` tells the range, and where to start."""
    rng, (sets, size) = np.random.default_rng(0), y.shape
    edges = np.linspace(guide.quantile(1e-4).min(), guide.quantile(1 - 1e-4).max(), CELLS + 1)
    x = (edges[1:] + edges[:-1]) / 2
    means, covariances = mean(x[:, None]), covariance(x[:, None])
    slopes, changes = (np.gradient(each, x, axis=0) for each in (means, covariances))
    spectra, axes = np.linalg.eigh(covariances)
    roots = axes * np.sqrt(np.maximum(spectra, 0))[:, None]

    cell = np.abs(x - guide.moments()[0]).argmin(axis=1)
    variance, mass = np.full(y.shape, noise_sd**2), np.zeros((sets, CELLS))
    for sweep in range(WARM_UP + SWEEPS):
        precision = np.linalg.inv(covariances[cell] + variance[:, None] * np.eye(size))
        misfit, slope = _times(precision, y - means[cell]), slopes[cell]
        change = precision @ changes[cell]
        spread = np.vecdot(misfit, _times(changes[cell], misfit)) - np.linalg.trace(change)
        score = np.vecdot(slope, misfit) + spread / 2
        information = np.vecdot(slope, _times(precision, slope))
        information += (change * change.mT).sum(axis=(1, 2)) / 2
        offset = x - x[cell, None]
        density = offset * (score[:, None] - information[:, None] * offset / 2)
        density = np.exp(np.maximum(density - density.max(axis=1, keepdims=True), -60))
        density /= density.sum(axis=1, keepdims=True)
        mass += density * (sweep >= WARM_UP) / SWEEPS
        cell = (density.cumsum(axis=1)[:, :-1] < rng.random((sets, 1))).sum(axis=1)

        # The sensors' errors given all else, by correcting a draw from their prior; and then λ.
        errors = np.sqrt(variance) * rng.standard_normal(y.shape)
        left = y - means[cell] - errors - _times(roots[cell], rng.standard_normal(y.shape))
        matrices = covariances[cell] + variance[:, None] * np.eye(size)
        errors += variance * np.linalg.solve(matrices, left[..., None])[..., 0]
        variance = (FREEDOM * noise_sd**2 + errors**2) / rng.chisquare(FREEDOM + 1, y.shape)
    return Posteriors([edges], mass)
