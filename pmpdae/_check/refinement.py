"""A model's log density, with its solves as they were fitted or by another solver."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from pmpdae._bayes.posterior import draws_of
from pmpdae._check.reweighting import Density, Slope
from pmpdae._check.solvers import Solver
from pmpdae._check.substitution import (
    all_solves,
    has_unlabelled_solve,
    replace_outer_solves,
    replace_solves,
)
from pmpdae._graphs.evaluation import evaluate, interpreter, is_fixed, unknowns
from pmpdae._kernels.linking import Matrix, Vector
from pmpdae._ops.label import Solve, find_solves
from pmpdae._ops.rejection import rejecting
from pmpdae._ops.rewrites import DropLabels, ShareTape
from pmpdae._problem.pdae import parts_of
from pmpdae._types import Array, Ints

type Draws = tuple[Ints, ...]  # chains, and the draws in them


def _lean(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Callable[..., list[Array]]:
    """An interpreter that does each piece of work once. Compiling would cost more than it saves."""
    graph = FunctionGraph(list(inputs), list(outputs))
    DropLabels().apply(graph)
    varying = set(graph.inputs)
    for node in graph.toposort():
        if not varying.isdisjoint(node.inputs):
            varying.update(node.outputs)
    used = {x: None for each in varying if each.owner for x in each.owner.inputs}
    fixed = [x for x in used if x.owner and x not in varying and isinstance(x, TensorVariable)]
    for old, value in zip(fixed, evaluate(fixed), strict=True):
        if old in graph.variables:
            graph.replace(old, old.type.make_constant(np.array(value, old.dtype)))
    MergeOptimizer().rewrite(graph)
    ShareTape().apply(graph)
    return interpreter(graph.inputs, graph.outputs)


def _with_data_fixed(terms: list[Variable], inputs: Sequence[Variable]) -> list[Variable]:
    data = [x for x in ancestors(terms) if not x.owner and x not in inputs and not is_fixed(x)]
    if any(isinstance(each.type, RandomType) for each in data):
        raise ValueError(
            "The model's log density is itself random, as with pm.Minibatch or pm.Simulator, so "
            "draws cannot be reweighted. Check a model with the full likelihood."
        )
    values = {x: x.type.make_constant(x.get_value()) for x in data}
    return graph_replace(terms, values) if values else terms


def _noise_variables(model: pm.Model, terms: dict[Variable, Variable]) -> set[Variable]:
    """The value variables that act only through σ and xi, which an exact solve is free of."""
    solves = find_solves(list(terms.values()))
    noise = set(unknowns([x for each in solves for x in each.noise]))
    if not noise:
        return noise
    exact = replace_outer_solves(list(terms.values()), _stand_in)
    inputs = {x: set(unknowns([term])) for x, term in zip(terms, exact, strict=True)}
    for variable in reversed(model.free_RVs):  # children first, to reach their hyperpriors
        if model.rvs_to_values[variable] in noise:
            noise |= inputs[variable]
    for _ in range(len(noise)):
        for variable, found in inputs.items():
            is_prior = variable in model.potentials and found <= noise
            if not is_prior and model.rvs_to_values.get(variable) not in noise:
                noise -= found
    return noise


def _stand_in(solve: Solve) -> Variable:
    """A tensor that depends on all that the solve does, but for its noise."""
    tensors = [each for each in parts_of(solve.problem).tensors if isinstance(each, TensorVariable)]
    return pt.add(solve.value.type(), *(each.sum() for each in [solve.times, *tensors]))


class Densities:
    """Log densities over points: rows that hold the parameters, transformed as samplers see them.

    Attributes
    ----------
    parameters : list of random variables
        All free ones but those of the solver's noise.
    noisy : bool
        Whether there are such others.
    points : array of shape (draw, size)
        The chosen posterior draws.
    fitted : array of shape (draw,)
        The log density that was sampled, there, without the prior of the noise.
    whole : array of shape (draw,)
        The same with that prior, as a sampler records it.
    solves : list of Solve
        Those that the density rests on.
    hidden : bool
        Whether it rests on others too, which cannot be repeated.
    continuous : boolean array of shape (size,)
    """

    def __init__(self, model: pm.Model, posterior: xr.Dataset, chosen: Draws) -> None:
        sources = [*model.basic_RVs, *model.potentials]
        sums = [each.astype("float64").sum() for each in model.logp(sources, sum=False)]
        terms = dict(zip(sources, _with_data_fixed(sums, model.value_vars), strict=True))
        noise = _noise_variables(model, terms)
        self.noisy = bool(noise)
        self.solves, self.hidden = all_solves(sums), has_unlabelled_solve(sums)
        self.parameters = [x for x in model.free_RVs if model.rvs_to_values[x] not in noise]
        if not self.parameters:
            raise ValueError(
                "The model infers nothing but the solver's noise, so it has no parameter to check."
            )
        self._inputs = [model.rvs_to_values[each] for each in self.parameters]
        self._terms = [
            term
            for source, term in terms.items()
            if model.rvs_to_values.get(source) not in noise
            and (all_solves([term]) or noise.isdisjoint(unknowns([term])))
        ]
        self._untransform = interpreter(self._inputs, model.replace_rvs_by_values(self.parameters))

        draws = _transformed_draws(model, posterior, chosen)
        self._first = dict(zip(model.value_vars, draws[0], strict=True))
        self._sizes = [np.size(self._first[each]) for each in self._inputs]
        kinds = [each.dtype.startswith("float") for each in self._inputs]
        self.continuous = np.repeat(np.array(kinds, bool), self._sizes)
        own = [model.value_vars.index(each) for each in self._inputs]
        self.points = np.array(
            [[x for k in own for x in np.ravel(draw[k])] for draw in draws], float
        )
        totals = [rejecting(pt.add(*each)) for each in (self._terms, terms.values())]
        fitted = _lean(model.value_vars, totals)
        self.fitted, self.whole = np.transpose([fitted(*draw) for draw in draws])
        self.at = cache(self._at)

    def _split(self, point: Vector) -> list[Array]:
        parts = np.split(point, np.cumsum(self._sizes)[:-1])
        return [
            part.reshape(np.shape(self._first[x])).astype(x.dtype)
            for x, part in zip(self._inputs, parts, strict=True)
        ]

    def untransformed(self, points: Matrix) -> Matrix:
        """The parameters as the user knows them, flattened side by side."""
        rows = [self._untransform(*self._split(each)) for each in points]
        return np.array([np.concatenate([np.ravel(x) for x in row]) for row in rows], float)

    def _graph(self, solver: Solver) -> Variable:
        def again(solve: Solve) -> Variable:
            return self._like(solve, solver(solve))

        return rejecting(pt.add(*replace_solves(self._terms, again)))

    def _like(self, solve: Solve, new: TensorVariable) -> TensorVariable:
        """`new` in the shape of the old result, which must itself leave the graph."""
        shape = solve.value.type.shape
        if None in shape and set(unknowns([solve.value])) <= set(self._first):
            shape = evaluate([solve.value], self._first)[0].shape
        elif None in shape:  # inside a scan, where nothing has a value
            shape = pt.shape(new if new.ndim == len(shape) else solve.value.owner.inputs[0])
        return pt.broadcast_to(new, shape)

    def _density(self, graph: Variable) -> Density:
        function = _lean(self._inputs, [graph])

        def value(point: Vector) -> float:
            try:
                return float(function(*self._split(point))[0])
            except (ValueError, np.linalg.LinAlgError):  # as for a parameter outside its domain
                return -np.inf

        return lambda points: np.fmax([value(each) for each in points], -np.inf)

    def _at(self, solver: Solver) -> Density:
        """With this solver's result in the place of each solve's."""
        return self._density(self._graph(solver))

    def slope(self, solver: Solver) -> Slope | None:
        """The same at one point with its gradient, or None if the model has none."""
        graph = self._graph(solver)
        try:
            slopes = pytensor.grad(graph, self._inputs, disconnected_inputs="ignore")
        except (NotImplementedError, NullTypeGradError):
            return None
        function = _lean(self._inputs, [graph, pt.concatenate([each.ravel() for each in slopes])])

        def value_and_slope(point: Vector) -> tuple[float, Vector]:
            try:
                value, slope = function(*self._split(point))
            except (ValueError, np.linalg.LinAlgError):
                return -np.inf, np.zeros_like(point)
            return float(np.fmax(value, -np.inf)), np.nan_to_num(slope)

        return value_and_slope


def _transformed_draws(model: pm.Model, posterior: xr.Dataset, chosen: Draws) -> list[list[Array]]:
    """For each chosen (chain, draw), the values of the model's value variables."""
    variables = model.free_RVs
    forward = [
        transform.forward(x, *x.owner.inputs) if (transform := model.rvs_to_transforms[x]) else x
        for x in variables
    ]
    function, draws = interpreter(variables, forward), draws_of(variables, posterior, model)
    return [function(*(each[index] for each in draws)) for index in zip(*chosen, strict=True)]
