"""Each method's likelihood for many data sets, with the solver's noise integrated out."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import solve_triangular

from case_studies.coverage.cases import Array
from case_studies.coverage.quadrature import Likelihood
from case_studies.coverage.scenarios import FREEDOM, NOISE_RANGE

type OfPoints = Callable[[Array], Array]

LOG_NOISES = np.linspace(*NOISE_RANGE, 61)  # log(noise_sd / the true one), with a uniform prior
LOG_SIGMAS = np.linspace(-4, 8, 37)  # log(σ / σ*), with a standard normal prior


def independent(mean: OfPoints, y: Array, noise_sds: Array, allowance: Array) -> Likelihood:
    """As in `Observed`. `allowance` is (set, reading), or (1, reading) for all sets."""
    variance = (noise_sds[:, None, None] ** 2 + allowance).swapaxes(0, 1)  # (set, scale, reading)
    weight, misfit = 1 / variance, y - y[0]  # so shifted, the expanded square does not cancel
    constant = np.log(variance).sum(axis=2) + np.vecdot(weight, (allowance + misfit**2)[:, None])
    weight = np.broadcast_to(weight, (len(y), *weight.shape[1:]))
    pull = weight * misfit[:, None]

    def likelihood(points: Array, sets: slice) -> Array:
        shifted = (mean(points) - y[0]).T
        cross = pull[sets] @ shifted - weight[sets] @ shifted**2 / 2
        return cross.mT - constant[sets, None] / 2

    return likelihood


def student(mean: OfPoints, y: Array, noise_sd: float) -> Likelihood:
    def likelihood(points: Array, sets: slice) -> Array:
        square = ((y[sets, None] - mean(points)) / noise_sd) ** 2
        return -(FREEDOM + 1) / 2 * np.log1p(square / FREEDOM).sum(axis=2, keepdims=True)

    return likelihood


def _whitened(covariance: Array, *arrays: Array) -> tuple[float, list[Array]]:
    """Half the log determinant, and each array with its rows whitened. NaN if a solve failed."""
    try:
        factor = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        return np.nan, [each.T for each in arrays]
    solved = [solve_triangular(factor, x.T, lower=True, check_finite=False) for x in arrays]
    return np.log(factor.diagonal()).sum(), solved


def gaussian(mean: OfPoints, covariance: OfPoints, y: Array) -> Likelihood:
    def likelihood(points: Array, sets: slice) -> Array:
        values = []
        for centre, matrix in zip(mean(points), covariance(points), strict=True):
            volume, (misfit,) = _whitened(matrix, y[sets] - centre)
            values.append(-(misfit**2).sum(axis=0) / 2 - volume)
        return np.transpose(values)[..., None]

    return likelihood


def scaled_gaussian(
    mean: OfPoints, fixed: OfPoints, root: OfPoints, y: Array, log_scales: Array, log_prior: Array
) -> Likelihood:
    """With the covariance fixed + scale² root rootᵀ, for each scale."""

    def at_point(centre: Array, matrix: Array, factor: Array, sets: slice) -> Array:
        volume, (misfit, factor) = _whitened(matrix, y[sets] - centre, factor.T)
        if not np.isfinite(volume + factor.sum()):
            return np.full((misfit.shape[1], log_scales.size), np.nan)
        spectrum, axes = np.linalg.eigh(factor @ factor.T)
        variance = 1 + np.maximum(spectrum, 0)[:, None] * np.exp(2 * log_scales)
        square = (misfit.T @ axes) ** 2 @ (1 / variance)
        return log_prior - volume - (square + np.log(variance).sum(axis=0)) / 2

    def likelihood(points: Array, sets: slice) -> Array:
        triples = zip(mean(points), fixed(points), root(points), strict=True)
        return np.stack([at_point(*each, sets) for each in triples], axis=1)

    return likelihood
