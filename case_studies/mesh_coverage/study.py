"""The cells of the study, each fitted to many data sets with the package's own formulas."""

from collections.abc import Iterator, Mapping
from copy import copy
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import norm

from case_studies.mesh_coverage.cases import PRIOR_SD, Case, exactly, on_mesh
from case_studies.mesh_coverage.posteriors import Gaussian, Quadratic, gauss_newton, interpolating
from pmpdae._check.comparison import Comparison
from pmpdae._check.mesh_limit import Cloud, MeshOutcome, beyond_correction, beyond_finest
from pmpdae._mesh.correction import SHAPES, Correction, correction, extrapolated
from pmpdae._types import Floats

UNKNOWNS = 1, PRIOR_SD.size
NOISES = 0.02, 0.002  # as a share of the readings' rms
CELLS = 8, 16  # along a side of the mesh that is sampled on
# For the check, further cells bring shifts that are small enough to pass.
CHECKED_NOISES = 0.1, *NOISES
CHECKED_CELLS = *CELLS, 32
SETS, CHECKED_SETS = 1000, 10
DRAWS = 200
CORRECTIONS = 2  # each is followed by a new fit


@cache
def readings_on(case: Case, cells: int | None) -> Quadratic:
    """With None, on an exact mesh."""
    discretised = exactly(case) if cells is None else on_mesh(case, cells)
    return interpolating(discretised.readings, PRIOR_SD)


class Cell:
    """Data sets from an exact mesh, each at its own draw of the prior, and the meshes to fit on."""

    def __init__(
        self, case: Case, unknowns: int, noise: float, cells: int, finer: int, sets: int
    ) -> None:
        self.rng = np.random.default_rng(0)
        self.prior_sd = PRIOR_SD[:unknowns]
        self.meshes = [readings_on(case, cells << k).of_first(unknowns) for k in range(finer + 1)]
        self.times = case.steps
        self.refinements = [2.0] * finer
        exact = readings_on(case, None).of_first(unknowns)
        self.sd = np.full_like(exact.value, noise * np.sqrt(np.mean(exact.value**2)))
        self.truth = self.prior_sd * self.rng.normal(size=(sets, unknowns))
        self.data = self.rng.normal(exact(self.truth), self.sd)
        self.exact = self.fit(exact)

    def fit(self, mesh: Quadratic) -> Gaussian:
        return gauss_newton(mesh, self.data, self.sd**2, self.prior_sd)

    def only(self, k: int) -> "Cell":
        """To fit data set k alone."""
        single = copy(self)
        single.data = self.data[k : k + 1]
        return single

    def log_density(self, readings: Floats, x: Floats, k: int, rough: Floats | float = 0) -> Floats:
        """Of data set k. `x` holds the unknowns, and then any factors."""
        prior_sd = np.r_[self.prior_sd, np.ones(x.shape[1] - self.prior_sd.size)]
        misfit = (self.data[k] - readings) ** 2 / (self.sd**2 + rough**2)
        return -(misfit.sum(axis=1) + ((x / prior_sd) ** 2).sum(axis=1)) / 2

    def draws(self, posterior: Gaussian, k: int) -> Floats:
        return self.rng.multivariate_normal(posterior.mean[k], posterior.covariance[k], DRAWS)


class Corrected(NamedTuple):
    """A fit as by `Observed(..., finer=)`. Its unknowns end with the factors."""

    posterior: Gaussian
    correction: Correction


def _with_factors(cell: Cell, model: Quadratic, found: Correction) -> Gaussian:
    shapes = found.shapes.mT
    slope = np.broadcast_to(model.slope, (*shapes.shape[:-1], cell.prior_sd.size))
    curvature = np.pad(model.curvature, [(0, 0), (0, SHAPES), (0, SHAPES)])
    return gauss_newton(
        Quadratic(model.value, np.concatenate([slope, shapes], axis=-1), curvature),
        cell.data,
        cell.sd**2 + found.rough**2,
        np.r_[cell.prior_sd, np.ones(SHAPES)],
    )


def corrected_fit(cell: Cell) -> Corrected:
    coarse = cell.meshes[0]
    posterior = cell.fit(coarse)
    for _ in range(CORRECTIONS):
        anchor = posterior.mean[:, : cell.prior_sd.size]
        readings = [mesh(anchor) for mesh in cell.meshes]
        slopes = [mesh.jacobian(anchor).mT for mesh in cell.meshes]
        found = correction(readings, slopes, cell.sd, cell.refinements, cell.times)
        value = coarse.value + found.offset - (anchor[:, None] @ found.slopes)[:, 0]
        model = Quadratic(value, coarse.slope + found.slopes.mT, coarse.curvature)
        posterior = _with_factors(cell, model, found)
    return Corrected(posterior, found)


def _comparison(fit: Gaussian, better: Gaussian, k: int, count: int) -> Comparison:
    """With no Monte Carlo error."""
    sd = fit.sd[k, :count]
    shift = (better.mean - fit.mean)[k, :count] / sd
    return Comparison(shift, np.zeros(count), sd / better.sd[k, :count])


def check_plain(cell: Cell, fit: Gaussian) -> Iterator[MeshOutcome]:
    finest = cell.fit(cell.meshes[-1])
    for k in range(len(cell.data)):
        x = cell.draws(finest, k)
        densities = np.array([cell.log_density(mesh(x), x, k) for mesh in cell.meshes])
        cloud = Cloud(x / fit.sd[k], np.full(DRAWS, 1 / DRAWS))
        comparison = _comparison(fit, finest, k, cell.prior_sd.size)
        yield beyond_finest(comparison, cloud, densities, cell.refinements)


def check_corrected(cell: Cell, fit: Corrected, sets: int) -> Iterator[MeshOutcome]:
    count, found = cell.prior_sd.size, fit.correction
    for k in range(sets):
        limit = Quadratic(*map(extrapolated, *cell.meshes[-2:], [found.share[k]] * 3))
        one = Correction(*(each[k : k + 1] for each in found))
        live = _with_factors(cell.only(k), limit, one)
        x = cell.draws(live, 0)
        unknowns, allowed = x[:, :count], x[:, count:] @ found.shapes[k]
        beyond, finest = (
            cell.log_density(mesh(unknowns) + allowed, x, k, found.rough[k])
            for mesh in (limit, cell.meshes[-1])
        )
        own = Gaussian(*(each[k : k + 1] for each in fit.posterior))
        cloud = Cloud(unknowns / own.sd[0, :count], np.full(DRAWS, 1 / DRAWS))
        comparison = _comparison(own, live, 0, count)
        yield beyond_correction(comparison, cloud.response(beyond - finest)[0], found.order[k, 0])


def passes(outcome: MeshOutcome) -> bool:
    assert outcome.comparison is not None
    return outcome.doubt is None and outcome.comparison.status in ("ok", "wide")


def _scores(cell: Cell, fit: Gaussian) -> dict[str, float]:
    """The lowest coverage of any unknown, and the median width over that of an exact mesh."""
    count = cell.prior_sd.size
    mean, sd = fit.mean[:, :count], fit.sd[:, :count]
    covered = np.abs(mean - cell.truth) < norm.ppf(0.95) * sd
    return {"coverage": covered.mean(axis=0).min(), "width": np.median(sd / cell.exact.sd)}


def coverage(cases: Mapping[str, Case], sets: int = SETS) -> pd.DataFrame:
    """A row for each cell and method."""
    rows = []
    for name, unknowns, noise, cells in product(cases, UNKNOWNS, NOISES, CELLS):
        key = {"problem": name, "unknowns": unknowns, "noise": noise, "cells": cells}
        for finer, method in (1, "one finer mesh"), (2, "two finer meshes"):
            cell = Cell(cases[name], unknowns, noise, cells, finer, sets)
            fit = corrected_fit(cell)
            passed = np.mean([*map(passes, check_corrected(cell, fit, CHECKED_SETS))])
            rows.append(key | {"method": method, **_scores(cell, fit.posterior), "passed": passed})
        for method, posterior in {
            "exact mesh": cell.exact,
            "coarse mesh": cell.fit(cell.meshes[0]),
            "finest mesh": cell.fit(cell.meshes[-1]),
        }.items():
            rows.append(key | {"method": method, **_scores(cell, posterior)})
    return pd.DataFrame(rows)


def checks(cases: Mapping[str, Case], sets: int = CHECKED_SETS) -> pd.DataFrame:
    """A row for each fit on a coarse mesh alone: its largest shift, and the check's verdict."""
    rows = []
    settings = product(cases, UNKNOWNS, CHECKED_NOISES, CHECKED_CELLS, (1, 2))
    for name, unknowns, noise, cells, finer in settings:
        key = {"unknowns": unknowns, "noise": noise, "cells": cells, "finer": finer}
        cell = Cell(cases[name], unknowns, noise, cells, finer, sets)
        fit = cell.fit(cell.meshes[0])
        shifts = np.abs((cell.exact.mean - fit.mean) / fit.sd).max(axis=1)
        for shift, outcome in zip(shifts, check_plain(cell, fit), strict=True):
            assert outcome.comparison is not None
            found = {
                "shift": shift,
                "estimate": np.abs(outcome.comparison.shift).max(),
                "order": outcome.order,
                "passed": passes(outcome),
            }
            rows.append({"problem": name} | key | found)
    return pd.DataFrame(rows)
