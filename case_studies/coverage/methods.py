"""The models under study, and what they predict as functions of the parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

import pmpdae
from case_studies.coverage.cases import CASES, Array, Case
from case_studies.coverage.interpolant import Interpolant, axes_of
from case_studies.coverage.likelihoods import OfPoints
from case_studies.coverage.scenarios import FREEDOM, NOISE_RANGE, Design, Scenario, layout, read
from pmpdae._ops.estimate import estimate
from pmpdae._ops.integrate import solution
from pmpdae._ops.perturbation import LOCAL, PIECES, SHARED
from pmpdae._problem.times import read_times
from pmpdae._schemes.base import Scheme

SCHEMES: dict[str, Any] = {
    each.__name__: each
    for each in (
        pmpdae.ImplicitEuler,
        pmpdae.SemiImplicitEuler,
        pmpdae.ExponentialEuler,
        pmpdae.Midpoint,
        pmpdae.ExponentialRK2,
        pmpdae.Radau,
        pmpdae.DormandPrince,
    )
}
METHODS = {
    "deterministic": "deterministic",
    "paper": "the paper's noise, σ*",
    "paper_prior": "the paper's noise, σ with a prior",
    "mean": "extrapolated mean alone",
    "extrapolated": "extrapolated `Trajectory`, σ*",
    "extrapolated_prior": "extrapolated `Trajectory`, σ with a prior",
    "observed": "`Observed`",
}
# Nodes within the narrow prior and beyond it, by the number of parameters.
NODES = {1: (25, 24), 2: (9, 8)}
NOISE_NODES = {1: (7, 4), 2: (3, 3)}


def tabulated(case: Case, graph: Callable[[pmpdae.PDAE], TensorVariable]) -> OfPoints:
    x = pt.vector(shape=(len(case.centres),))
    return pytensor.function([x], graph(case.problem(*case.parameters(x))), "FAST_COMPILE")


def _root(rows: Array) -> Array:
    """The symmetric root of rows rowsᵀ. Unlike that product, it interpolates without more rank."""
    spectrum, axes = np.linalg.eigh(rows @ rows.mT)
    return axes * np.sqrt(np.maximum(spectrum, 0))[:, None] @ axes.mT


@dataclass(frozen=True)
class Setting:
    """A problem with a scheme, and a number of steps or else a tolerance."""

    case_name: str
    scheme_name: str
    steps: int = 0
    rtol: float = 0.0

    @property
    def case(self) -> Case:
        return CASES[self.case_name]

    @property
    def scheme(self) -> Scheme:
        if self.rtol:
            return SCHEMES[self.scheme_name](rtol=self.rtol, atol=self.rtol / 100)
        return SCHEMES[self.scheme_name](self.case.times[-1] / self.steps)

    @cached_property
    def problem(self) -> pmpdae.PDAE:
        return self.case.problem(*self.case.centres.values())

    def labels(self, scenario: Scenario, method: str) -> dict[str, str | float]:
        names = {"case": self.case_name, "scheme": self.scheme_name}
        solver = {"steps": self.steps, "rtol": self.rtol}
        return {**names, **solver, "scenario": scenario.name, "method": method}

    @cached_property
    def sigma_star(self) -> Callable[[bool], float]:
        """With extrapolation or without, at the centre. NaN if the step is refused."""

        @cache
        def calibrated(extrapolate: bool) -> float:
            arguments = self.problem, self.scheme, self.case.times[-1]
            try:
                return pmpdae.calibrate(
                    *arguments, extrapolate=extrapolate, draws=100, random_seed=0, progressbar=False
                ).sigma
            except pmpdae.SolverError:
                return np.nan
            except ValueError as error:
                if "already exact" not in str(error):
                    raise
                return 0.0

        return calibrated

    def model(self, scenario: Scenario, method: str, y: Array) -> pm.Model:
        case, scheme, noise_sd = self.case, self.scheme, scenario.noise_sd(self.case)
        rows, sensors = layout(case, scenario.design)
        times, y = case.all_times[rows], y.reshape(rows.size, -1)
        with pm.Model() as model:
            problem = case.problem(*case.parameters(pm.Uniform("x", *scenario.bounds(case).T)))
            if scenario.twist == "sampled noise":
                noise_sd = noise_sd * pt.exp(pm.Uniform("log_noise", *NOISE_RANGE))
            if method == "observed":
                pmpdae.Observed(
                    "y", problem, scheme, times, H=sensors, noise_sd=noise_sd, observed=y
                )
                return model
            extrapolate = method.startswith(("mean", "extrapolated"))
            sigma = 0.0 if method in ("deterministic", "mean") else self.sigma_star(extrapolate)
            if method.endswith("prior") and sigma:
                sigma = pm.LogNormal("sigma", np.log(sigma), 1)
            u = pmpdae.Trajectory("u", problem, scheme, times, sigma=sigma, extrapolate=extrapolate)
            if scenario.twist == "Student's t":
                pm.StudentT("y", FREEDOM, mu=u[:, sensors], sigma=noise_sd, observed=y)
            else:
                pm.Normal("y", u[:, sensors], noise_sd, observed=y)
        return model

    @cached_property
    def _solves(self) -> Interpolant:
        """(the plain solve, the mean, the error's shapes; time; state)"""
        case, times = self.case, self.case.all_times

        def graph(problem: pmpdae.PDAE) -> TensorVariable:
            found = estimate(problem, self.scheme, read_times(times))
            plain = pmpdae.integrate(problem, self.scheme, times)
            return pt.stack([plain, found.mean, *found.shapes])

        size = len(case.centres)
        return Interpolant.of(tabulated(case, graph), axes_of(size, *NODES[size]))

    @cached_property
    def _adaptive_solves(self) -> Callable[[Design], OfPoints]:
        """The same at one point. Their steps follow the readings, and jump with the parameters."""

        @cache
        def solves(design: Design) -> OfPoints:
            rows, sensors = layout(self.case, design)

            def graph(problem: pmpdae.PDAE) -> TensorVariable:
                found = estimate(problem, self.scheme, read_times(self.case.all_times[rows]))
                parts = [found.mean, found.mean, *found.shapes]
                return pt.stack([each[:, sensors].ravel() for each in parts])

            function = tabulated(self.case, graph)
            remembered = cache(lambda *x: function(np.array(x)))
            return lambda x: remembered(*x)

        return solves

    def _part(self, design: Design, part: int | slice) -> OfPoints:
        if self.rtol:
            return lambda points: np.array([self._adaptive_solves(design)(x)[part] for x in points])
        return self._solves.map(lambda values: read(self.case, design, values[:, part]))

    def plain(self, design: Design) -> OfPoints:
        return self._part(design, 0)

    def mean(self, design: Design) -> OfPoints:
        return self._part(design, 1)

    def allowance(self, design: Design, points: Array) -> Array:
        """The variance that `Observed` adds, (point, reading)."""
        shapes = self._part(design, slice(2, None))(points)
        return shapes.shape[2] * (shapes**2).sum(axis=1)

    def factor_covariance(self, design: Design) -> OfPoints:
        """Of the readings, under the factors of an extrapolated `Trajectory`."""
        rows, sensors = layout(self.case, design)
        pieces = PIECES * np.repeat(self.case.all_times[rows], len(sensors)) / self.case.times[-1]
        hats = LOCAL * np.maximum(1 - np.abs(pieces[:, None] - np.arange(PIECES + 1)), 0)
        local, parts = hats @ hats.T, self._part(design, slice(2, None))

        def covariance(points: Array) -> Array:
            shapes = parts(points)
            return shapes.mT @ (SHARED[:, None] ** 2 * shapes) + shapes.mT @ shapes * local

        return covariance

    def linearised(self, design: Design, extrapolate: bool, x: Array) -> dict[str, Array]:
        """The readings' derivatives by each latent variable of a `Trajectory`, at x and σ*."""
        rows, sensors = layout(self.case, design)
        count, problem = rows.size * len(sensors), self.case.problem(*self.case.parameters(x))
        sigma = np.full((count, 1, 1), self.sigma_star(extrapolate))  # a member for each reading
        with pm.Model() as model:
            arguments = problem, self.scheme, self.case.all_times[rows]
            u = pmpdae.Trajectory("u", *arguments, sigma=sigma, extrapolate=extrapolate)
        own, latents = u[..., sensors].reshape((count, count)).diagonal().sum(), model.free_RVs
        slopes = pytensor.function(latents, pytensor.grad(own, latents), "FAST_COMPILE")
        found = slopes(*(np.zeros(each.type.shape) for each in latents))
        return {each.name: slope for each, slope in zip(latents, found, strict=True)}

    def _sensitivity(self, design: Design, extrapolate: bool) -> OfPoints:
        """The readings' derivatives by xi, at σ = 1 and xi = 0: one adjoint for each reading."""
        rows, sensors = layout(self.case, design)
        count = rows.size * len(sensors)
        shape = count, self.steps, self.problem.n
        xi = pytensor.shared(np.zeros(shape), shape=shape)

        def graph(problem: pmpdae.PDAE) -> TensorVariable:
            times, degree = self.case.all_times[rows], 3 if extrapolate else 1
            u = solution(problem, self.scheme, read_times(times), xi, degree=degree)[0][
                ..., sensors
            ]
            own = (u.reshape((count, count)) * np.eye(count)).sum()
            return pytensor.grad(own, xi).reshape((count, -1))

        return tabulated(self.case, graph)

    @cached_property
    def noise_root(self) -> Callable[[Design, bool], OfPoints]:
        """A root of the readings' covariance under the paper's noise at σ*, linearised."""

        @cache
        def root(design: Design, extrapolate: bool) -> OfPoints:
            size, sigma = len(self.case.centres), self.sigma_star(extrapolate)
            rows = self._sensitivity(design, extrapolate)
            axes = axes_of(size, *NOISE_NODES[size])
            if design != "dense sensors":  # which alone has the vague prior
                axes[0] = axes_of(2, NOISE_NODES[size][0], 0)[1]
            # How a covariance far below the sensors' own changes does not matter.
            if np.linalg.norm(sigma * rows(np.zeros(size))) < 0.3 * min(self.case.noise_sds):
                axes = [np.zeros(1)] * size
            return Interpolant.of(lambda x: _root(np.nan_to_num(sigma * rows(x)[None]))[0], axes, 4)

        return root
