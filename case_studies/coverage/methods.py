"""The models under study, and what they predict as smooth functions of the parameters."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.polynomial.chebyshev import chebpts1, chebvander

import pmpdae
from case_studies.coverage.cases import CASES, REACH, Array, Case

SCHEMES = {
    each.__name__: each
    for each in (
        pmpdae.ImplicitEuler,
        pmpdae.SemiImplicitEuler,
        pmpdae.ExponentialEuler,
        pmpdae.Midpoint,
        pmpdae.ExponentialRK2,
    )
}
METHODS = ("deterministic", "sigma_star", "sigma_prior", "observed")
NODES = {1: 25, 2: 10}  # on each axis, by the number of parameters


class Table:
    """A function of x, solved for at Chebyshev nodes. All data sets share these solves."""

    def __init__(self, function: Callable[[Array], Any], size: int) -> None:
        nodes = chebpts1(NODES[size])
        self._inverse = np.linalg.inv(chebvander(nodes, nodes.size - 1))
        self._values = np.array([function(REACH * np.array(x)) for x in product(*[nodes] * size)])

    def __call__(self, points: Array) -> Array:
        weights = np.ones((len(points), 1))
        for x in points.T:
            axis = chebvander(x / REACH, len(self._inverse) - 1) @ self._inverse
            weights = (weights[:, :, None] * axis[:, None]).reshape(len(points), -1)
        return np.tensordot(weights, self._values, 1)

    def map(self, function: Callable[[Array], Array]) -> "Table":
        other = object.__new__(Table)
        other._inverse, other._values = self._inverse, function(self._values)
        return other


@dataclass(frozen=True)
class Setting:
    """A problem with a scheme and a step."""

    case_name: str
    scheme_name: str
    steps: int

    @property
    def case(self) -> Case:
        return CASES[self.case_name]

    @property
    def scheme(self) -> Any:
        return SCHEMES[self.scheme_name](self.case.times[-1] / self.steps)

    @cached_property
    def problem(self) -> pmpdae.PDAE:
        return self.case.problem(*self.case.centres.values())

    @cached_property
    def sigma_star(self) -> float:
        options: dict[str, Any] = {"draws": 200, "random_seed": 0, "progressbar": False}
        return pmpdae.calibrate(self.problem, self.scheme, self.case.times[-1], **options).sigma

    def labels(self, method: str, noise_sd: float) -> dict[str, Any]:
        names = {"case": self.case_name, "scheme": self.scheme_name}
        return names | {"steps": self.steps, "noise_sd": noise_sd, "method": method}

    def model(self, method: str, noise_sd: float, y: Array | None) -> pm.Model:
        case, scheme = self.case, self.scheme
        y = None if y is None else y.reshape(case.times.size, -1)
        with pm.Model() as model:
            x = pm.Uniform("x", -REACH, REACH, shape=len(case.centres))
            problem = case.problem(*case.parameters(x))
            if method == "observed":
                pmpdae.Observed(
                    "y", problem, scheme, case.times, H=case.sensors, noise_sd=noise_sd, observed=y
                )
                return model
            sigma = 0.0 if method == "deterministic" else self.sigma_star
            if method == "sigma_prior":
                sigma = pm.LogNormal("sigma", np.log(sigma), 1)
            u = pmpdae.Trajectory("u", problem, scheme, case.times, sigma=sigma)
            pm.Normal("y", u[:, case.sensors], noise_sd, observed=y)
        return model

    def _table(self, x: Any, output: Any) -> Table:
        return Table(pytensor.function([x], output, "FAST_COMPILE"), len(self.case.centres))

    @cached_property
    def plain(self) -> Table:
        """The deterministic scheme's readings."""
        model = self.model("deterministic", 1.0, None)
        return self._table(model["x"], model["u"][:, self.case.sensors].ravel())

    @cached_property
    def extrapolated(self) -> Table:
        """The mean of an `Observed`, and the variance of its error."""
        model = self.model("observed", 1.0, None)
        both = pt.stack([model["y_mean"].ravel(), model["y_error"].ravel() ** 2])
        return self._table(model["x"], both)

    @cached_property
    def sensitivity(self) -> Table:
        """The readings' derivatives by xi, at σ = 1 and xi = 0: one adjoint for each reading."""
        case, count = self.case, self.case.times.size * len(self.case.sensors)
        x, shape = pt.vector(shape=(len(case.centres),)), (count, self.steps, self.problem.n)
        xi = pytensor.shared(np.zeros(shape), shape=shape)
        problem = case.problem(*case.parameters(x))
        u = pmpdae.integrate(problem, self.scheme, case.times, sigma=1.0, xi=xi)
        own = (u[..., case.sensors].reshape((count, count)) * np.eye(count)).sum()
        return self._table(x, pytensor.grad(own, xi).reshape((count, -1)))

    @cached_property
    def covariance(self) -> Table:
        """Of the readings, under the paper's noise with σ = 1, linearised."""
        return self.sensitivity.map(lambda each: each @ each.mT)
