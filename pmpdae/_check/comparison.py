"""A fit beside a better posterior: how far its means would move, and its widths change."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from arviz_stats.base import array_stats

from pmpdae._bayes.density import FlatDensity
from pmpdae._check.refinement import Densities
from pmpdae._check.reweighting import Sample, best_sample
from pmpdae._kernels.linking import Stack, Vector

type Status = Literal["ok", "wide", "biased", "unreliable"]

# A shift of 0.3 leaves a 90 % interval with 88 %. A wider posterior has room for more.
TOLERANCE, WIDE_TOLERANCE = 0.3, 0.7
WIDE, NARROW = 1.25, 0.67
BEYOND_DOUBT = 2.0  # a shift that even a rough estimate proves


@dataclass(frozen=True)
class Comparison:
    """The fit beside a better posterior, for each entry of each parameter."""

    shift: Vector
    error: Vector  # the shift's Monte Carlo standard error
    width: Vector

    @property
    def excess(self) -> Vector:
        """Above 1 where a shift is both too large and more than chance."""
        tolerance = np.minimum(TOLERANCE * np.fmax(self.width, 1), WIDE_TOLERANCE)
        chance = math.sqrt(4 + 2 * math.log(self.shift.size)) * self.error
        return np.abs(self.shift) / np.maximum(tolerance, chance)

    @property
    def status(self) -> Status:
        if self.excess.max() > 1 or self.width.min() < NARROW:
            return "biased"
        if not (np.abs(self.shift) + 3 * self.error).max() < 1:
            return "unreliable"
        return "wide" if self.width.max() > WIDE else "ok"


def compare(densities: Densities, sample: Sample, chains: Stack) -> Comparison:
    """`chains` holds all draws of the untransformed parameters, as (chain, draw, entry)."""
    ess = array_stats.ess(chains, chain_axis=0, draw_axis=1, method="mean")
    fit = chains.reshape(-1, chains.shape[2])
    there, weights = densities.untransformed(sample.points), sample.weights
    # Paired draws share their Monte Carlo error, which then drops out.
    here = densities.untransformed(densities.points) if sample.paired else fit
    sd = np.where(np.ptp(fit, axis=0) > 0, fit.std(axis=0), np.inf)
    mean, count = weights @ there, len(weights)
    deviation = np.abs(there - mean)
    if sample.paired:
        changes = (weights - 1 / count)[:, None] ** 2
        variance = (changes * deviation**2).sum(axis=0) * np.maximum(1, count / ess) / sd**2
    else:
        variance = weights**2 @ deviation**2 / sd**2 + 1 / ess
    # Mean deviations, since a heavy tail makes the ratio of standard deviations erratic.
    ours, theirs = np.abs(here - here.mean(axis=0)).mean(axis=0), weights @ deviation
    width = np.divide(ours, theirs, out=np.ones_like(ours), where=np.isfinite(sd) & (theirs > 0))
    if sample.rough:
        width[:] = np.nan
    return Comparison((mean - here.mean(axis=0)) / sd, np.sqrt(variance), width)


class Better(NamedTuple):
    """An attempt at a better posterior. Both are None if it came to nothing."""

    sample: Sample | None
    comparison: Comparison | None

    @property
    def proven(self) -> bool:
        """Weights that fail their diagnostics can prove a large shift, but never pass a fit."""
        if self.sample is None or self.comparison is None:
            return False
        far = np.abs(self.comparison.shift).max() > BEYOND_DOUBT
        return self.sample.sound or bool(self.sample.rough and far)


def better_posterior(fit: Densities, density: FlatDensity, rng: np.random.Generator) -> Better:
    sample = best_sample(density, fit.points, fit.fitted, rng, marginal=fit.noisy)
    return Better(sample, compare(fit, sample, fit.chains) if sample else None)
