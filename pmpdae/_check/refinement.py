"""A model's log density, with its solves as they were fitted or by another solver."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.type import RandomType

from pmpdae._bayes.density import FlatDensity, Layout
from pmpdae._bayes.posterior import draws_of
from pmpdae._check.solvers import Solver
from pmpdae._check.substitution import (
    all_solves,
    has_unlabelled_solve,
    replace_outer_solves,
    replace_solves,
)
from pmpdae._graphs.evaluation import evaluate, interpreter, is_fixed, unknowns
from pmpdae._kernels.linking import Matrix
from pmpdae._ops.label import Solve, find_solves
from pmpdae._ops.lean import lean_interpreter
from pmpdae._ops.rejection import rejecting
from pmpdae._problem.pdae import parts_of
from pmpdae._types import Array, Ints

type Draws = tuple[Ints, ...]  # chains, and the draws in them


def spread_draws(posterior: xr.Dataset, count: int) -> Draws:
    """So many, or all if there are fewer, evenly spread."""
    samples = posterior.sizes["chain"], posterior.sizes["draw"]
    total = math.prod(samples)
    return np.unravel_index(np.linspace(0, total - 1, min(count, total)).astype(int), samples)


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
    parts = replace(parts_of(solve.problem), noise=None)
    tensors = [each for each in parts.tensors if isinstance(each, TensorVariable)]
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
    layout : Layout
        Of the points.
    chains : array of shape (chain, draw, entry)
        All draws of the parameters, untransformed.
    terms : list of scalar tensors
        Those of `fitted`.
    """

    def __init__(
        self,
        model: pm.Model,
        posterior: xr.Dataset,
        chosen: Draws,
        tick: Callable[[], None] = lambda: None,
    ) -> None:
        """`tick` is called after each evaluation of a density."""
        self.tick = tick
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
        self.terms = [
            term
            for source, term in terms.items()
            if model.rvs_to_values.get(source) not in noise
            and (all_solves([term]) or noise.isdisjoint(unknowns([term])))
        ]

        inputs = [model.rvs_to_values[each] for each in self.parameters]
        draws = _transformed_draws(model, posterior, chosen)
        self._first = dict(zip(model.value_vars, draws[0], strict=True))
        self.layout = Layout({x: self._first[x] for x in inputs})
        self._untransform = interpreter(inputs, model.replace_rvs_by_values(self.parameters))
        own = [model.value_vars.index(each) for each in inputs]
        self.points = np.array([self.layout.join([draw[k] for k in own]) for draw in draws])
        values = draws_of(self.parameters, posterior, model)
        rows = [each.reshape(*each.shape[:2], -1) for each in values]
        self.chains = np.concatenate(rows, axis=2).astype(float)

        totals = [rejecting(pt.add(*each)) for each in (self.terms, terms.values())]
        sampled = lean_interpreter(model.value_vars, totals)
        self.fitted, self.whole = np.empty((2, len(draws)))
        for k, draw in enumerate(draws):
            self.fitted[k], self.whole[k] = sampled(*draw)
            tick()
        self._by_solver: dict[Solver, FlatDensity] = {}

    def untransformed(self, points: Matrix) -> Matrix:
        """The parameters as the user knows them, flattened side by side."""
        rows = [self._untransform(*self.layout.split(each)) for each in points]
        return np.array([self.layout.join(row) for row in rows])

    def at(self, solver: Solver) -> FlatDensity:
        """With this solver's result in the place of each solve's."""
        if solver not in self._by_solver:
            terms = replace_solves(self.terms, lambda solve: self._like(solve, solver(solve)))
            self._by_solver[solver] = FlatDensity(pt.add(*terms), self.layout, self.tick)
        return self._by_solver[solver]

    def _like(self, solve: Solve, new: TensorVariable) -> TensorVariable:
        """`new` in the shape of the old result, which must itself leave the graph."""
        shape = solve.value.type.shape
        if None in shape and set(unknowns([solve.value])) <= set(self._first):
            shape = evaluate([solve.value], self._first)[0].shape
        elif None in shape:  # inside a scan, where nothing has a value
            shape = pt.shape(new if new.ndim == len(shape) else solve.value.owner.inputs[0])
        return pt.broadcast_to(new, shape)


def _transformed_draws(model: pm.Model, posterior: xr.Dataset, chosen: Draws) -> list[list[Array]]:
    """For each chosen (chain, draw), the values of the model's value variables."""
    variables = model.free_RVs
    forward = [
        transform.forward(x, *x.owner.inputs) if (transform := model.rvs_to_transforms[x]) else x
        for x in variables
    ]
    function, draws = interpreter(variables, forward), draws_of(variables, posterior, model)
    return [function(*(each[index] for each in draws)) for index in zip(*chosen, strict=True)]
