"""The value of a tensor at the point where priors and a likelihood fit the data best."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, cached_property

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import SharedVariable
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.type import DenseTensorType
from scipy.optimize import minimize

from pmpdae._graphs.evaluation import unknowns
from pmpdae._types import Floats

type Point = list[Floats]  # one array for each free variable, transformed as samplers see it
type Function = Callable[..., list[Floats]]

DRAWS = 32  # from the priors, to start from
DESCENTS = 3  # from the best of them, at most
ITERATIONS = 60  # of each: the point only has to lie near the posterior
_FAILURES = (ValueError, MemoryError, np.linalg.LinAlgError)


def _shared(graphs: Sequence[Variable], kind: type = object) -> list[Variable]:
    found = [each for each in ancestors(graphs) if isinstance(each, SharedVariable)]
    return [each for each in found if isinstance(each.type, kind)]


class BestFit:
    """A function from the readings and the values of `data` to `wanted` at the best fit.

    It depends on nothing else: its starts are seeded, and no search knows of an earlier one.

    Parameters
    ----------
    readings : tensor
        A free input of `likelihood`.
    likelihood, wanted : tensors
        Of the model's random variables.
    explored : tensor
        The variables behind it start from draws of their priors. The others, such as the size of
        the noise, would decide which start looks best, and so keep their initial values.
    """

    def __init__(
        self,
        model: pm.Model,
        readings: TensorVariable,
        likelihood: TensorVariable,
        wanted: TensorVariable,
        explored: TensorVariable,
    ) -> None:
        reached = set(ancestors([likelihood, wanted]))
        self._values = {x: model.rvs_to_values[x] for x in model.basic_RVs if x in reached}
        self._transforms = {x: model.rvs_to_transforms[x] for x in self._values}
        self._initial = {x: model.rvs_to_initial_values[x] for x in model.free_RVs if x in reached}
        self._explored = tuple(x for x in ancestors([explored]) if x in self._initial)
        self._readings, self._likelihood, self._wanted = readings, likelihood, wanted
        self._inputs = [self._values[each] for each in self._initial]
        self._real = [k for k, each in enumerate(self._inputs) if each.dtype.startswith("float")]
        self.data = _shared([likelihood, wanted, *self._values.values()], DenseTensorType)
        # Inputs that are no variables of the model have neither a prior nor a value.
        self.possible = (
            bool(self._initial) and unknowns([likelihood, wanted], [readings, *self._values]) == []
        )

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if not hasattr(BestFit, key)}

    def _function(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Function:
        """Of `inputs`, the readings and the data. Compiling would cost more than it saves."""
        # PyMC's clones of a shared variable keep its container.
        free = {id(each.container): each.type() for each in self.data}
        free |= {id(x.container): x.type() for x in inputs if isinstance(x, SharedVariable)}
        found = {x: free[id(x.container)] for x in _shared(outputs) if id(x.container) in free}
        outputs = graph_replace(list(outputs), found) if found else outputs
        arguments = [
            free[id(x.container)] if isinstance(x, SharedVariable) else x
            for x in (*inputs, self._readings, *self.data)
        ]
        options = {"on_unused_input": "ignore", "allow_input_downcast": True}
        return pm.pytensorf.compile(arguments, outputs, mode="FAST_COMPILE", **options)

    @cached_property
    def _graphs(self) -> list[TensorVariable]:
        """The log posterior and `wanted`, on the value variables."""
        maps = {"rvs_to_values": self._values, "rvs_to_transforms": self._transforms}
        priors = transformed_conditional_logp(list(self._initial), **maps)
        likelihood, wanted = replace_rvs_by_values([self._likelihood, self._wanted], **maps)
        return [
            pt.add(
                likelihood, *(pt.as_tensor(x.sum(), allow_xtensor_conversion=True) for x in priors)
            ),
            wanted,
        ]

    @cached_property
    def _density(self) -> Function:
        return self._function(self._inputs, self._graphs)

    @cached_property
    def _slope(self) -> Function | None:
        density, real = rewrite_pregrad(self._graphs[0]), [self._inputs[k] for k in self._real]
        try:
            slopes = pytensor.grad(density, real, disconnected_inputs="ignore")
        except (NotImplementedError, NullTypeGradError):
            return None
        return self._function(self._inputs, [density, *slopes])

    @cached_property
    def _sampler(self) -> Callable[[tuple[Variable, ...]], Callable[..., Point]]:
        @cache
        def sampler(drawn: tuple[Variable, ...]) -> Callable[..., Point]:
            point = make_initial_point_expression(
                free_rvs=list(self._initial),
                rvs_to_transforms=self._transforms,
                initval_strategies=self._initial | dict.fromkeys(drawn, "prior"),
                return_transformed=True,
            )
            streams = list({id(x.container): x for x in _shared(point, RandomType)}.values())
            function = self._function(streams, point)
            return lambda rng, *given: function(*rng.spawn(len(streams)), *given)

        return sampler

    def _starts(self, drawn: tuple[Variable, ...], given: Sequence[Floats]) -> list[Point]:
        """The model's initial point, and then others in which `drawn` come from their priors."""
        rng = np.random.default_rng(0)
        centre = self._sampler(())(rng, *given)
        try:
            return [centre, *(self._sampler(drawn)(rng, *given) for _ in range(DRAWS))]
        except NotImplementedError:  # an improper prior
            vector = self._joined(centre)
            moved = vector + rng.normal(size=(DRAWS, vector.size))
            return [centre, *(self._split(each, centre) for each in moved)]

    def _joined(self, point: Point) -> Floats:
        return np.concatenate([[], *(np.ravel(point[k]) for k in self._real)])

    def _split(self, vector: Floats, like: Point) -> Point:
        point, start = list(like), 0
        for k in self._real:
            point[k] = vector[start : (start := start + like[k].size)].reshape(like[k].shape)
        return point

    def _score(self, point: Point, given: Sequence[Floats]) -> float:
        with suppress(*_FAILURES):
            density, wanted = self._density(*point, *given)
            if np.isfinite(density) and np.isfinite(wanted).all():
                return float(density)
        return -math.inf

    def _descend(self, start: Point, scale: Floats, given: Sequence[Floats]) -> Point:
        origin, first = self._joined(start), -self._score(start, given)

        def moved(x: Floats) -> Point:
            return self._split(origin + scale * x, start)

        def cost(x: Floats) -> tuple[float, Floats]:
            with suppress(*_FAILURES):
                density, *slopes = self._slope(*moved(x), *given)  # type: ignore[misc]
                slope = np.concatenate([np.ravel(each) for each in slopes])
                if np.isfinite(density) and np.isfinite(slope).all():
                    return -float(density), -scale * slope
            return first + abs(first) + 1, np.zeros_like(x)  # a line search cannot handle inf

        zero = np.zeros_like(origin)
        if self._slope is None:
            options = {
                "maxfev": 10 * ITERATIONS,
                "initial_simplex": np.eye(zero.size + 1, zero.size, -1),
            }
            found = minimize(
                lambda x: -self._score(moved(x), given), zero, method="Nelder-Mead", options=options
            )
        else:
            options = {"maxiter": ITERATIONS, "maxfun": 2 * ITERATIONS, "ftol": 1e-6}
            found = minimize(cost, zero, method="L-BFGS-B", jac=True, options=options)
        return moved(found.x)

    def _search(self, given: Sequence[Floats]) -> Point | None:
        for drawn in self._explored, tuple(self._initial):
            starts = self._starts(drawn, given)
            if np.isfinite(scores := np.array([self._score(x, given) for x in starts])).any():
                break
        else:
            self._density(*starts[0], *given)  # if an error is the cause, let it be seen
            return None
        low, high = np.nanquantile([self._joined(each) for each in starts], [0.3, 0.7], axis=0)
        scale = np.where((high > low) & np.isfinite(high - low), high - low, 1.0) / 4
        # The initial point is always tried: the user may have chosen it.
        ranked = dict.fromkeys([int(scores.argmax()), 0, *np.argsort(-scores).tolist()])
        best, highest = None, -math.inf
        for k in [k for k in ranked if np.isfinite(scores[k])][:DESCENTS]:
            reached = self._descend(starts[k], scale, given) if self._real else starts[k]
            score = self._score(reached, given)
            if abs(score - highest) < 0.5:  # two descents agree
                break
            for point, value in (starts[k], scores[k]), (reached, score):
                best, highest = (point, value) if value > highest else (best, highest)
        return best

    def __call__(self, *given: Floats) -> Floats | None:
        """None if the density is zero at every start."""
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            best = self._search(given)
            return None if best is None else self._density(*best, *given)[1]
