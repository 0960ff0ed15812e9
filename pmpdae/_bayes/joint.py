"""A model's posterior with no allowance for the solver's error: the density of a best fit."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform
from pymc.initial_point import make_initial_point_expression
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pymc.pytensorf import rewrite_pregrad
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from pmpdae._bayes.anchor import Anchor, Found
from pmpdae._bayes.density import OUT_OF_DOMAIN, FlatDensity, Layout
from pmpdae._bayes.readings import anchor_of, parameters_of
from pmpdae._bayes.snapshot import Snapshot
from pmpdae._graphs.evaluation import interpreter, unknowns
from pmpdae._kernels.linking import Matrix, Vector
from pmpdae._types import Array


class State(NamedTuple):
    """An `Observed` at one point."""

    found: Found
    mean: Array
    readings: Array


class _Watched(NamedTuple):
    """What a search wants to know of an `Observed`, as graphs of the point."""

    allowance: Variable
    noise_sd: Variable
    mean: Variable
    readings: Variable
    residuals: Variable
    values: dict[str, Variable]


def anchors_of(snapshot: Snapshot) -> dict[Anchor, Variable]:
    """With their variables. One that has no readings counts only if it is corrected."""
    variables = sorted([*snapshot.observed, *snapshot.free], key=lambda each: each.name)
    anchors = {anchor: x for x in variables if (anchor := anchor_of(x))}
    return {anchor: x for anchor, x in anchors.items() if x in snapshot.observed or anchor.corrects}


def _is_random(term: Variable) -> bool:
    """As with `pm.Minibatch` or `pm.Simulator`."""
    return any(isinstance(x.type, RandomType) for x in ancestors([term]))


class Joint:
    """Over points: the free variables that the data bear on, transformed as samplers see them.

    Parameters
    ----------
    constants : dict
        What to put in the place of data, and of the variables that are held fixed.
    tick : function
        It is called after each evaluation of the density.

    Attributes
    ----------
    density : FlatDensity
    centre : vector
        The model's initial point.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        constants: Mapping[Variable, Variable],
        tick: Callable[[], None] = lambda: None,
    ) -> None:
        anchors = anchors_of(snapshot)
        named = {name: snapshot.named.get(name) for each in anchors for name in each.shapes}
        named = {name: x for name, x in named.items() if x is not None}
        old = [*snapshot.graphs, *named.values()]
        new = dict(zip(old, graph_replace(old, constants, strict=False), strict=True))
        new |= constants

        observed = {new[x]: new[value] for x, value in snapshot.observed.items()}
        potentials = [new[x] for x in snapshot.potentials]
        variables = {anchor: new[x] for anchor, x in anchors.items()}
        named = {name: new[x] for name, x in named.items()}
        parents = [y for x in variables.values() for y in x.owner.inputs]
        reached = set(ancestors([*observed, *potentials, *parents, *named.values()]))
        free = {new[x]: x for x in snapshot.free if x not in constants and new[x] in reached}

        self.names = [x.name for x in free.values()]
        self._initial = {x: snapshot.initial[own] for x, own in free.items()}
        # A copy that has lost its transforms is to find the same point as its original.
        self._transforms = {
            x: snapshot.transforms[own] or _default_transform(x.owner.op, x)
            for x, own in free.items()
        }
        self._forward = [
            transform.forward(x, *x.owner.inputs) if transform else x
            for x, transform in self._transforms.items()
        ]
        inputs = [each.type() for each in self._forward]
        maps = {
            "rvs_to_values": dict(zip(free, inputs, strict=True)) | observed,
            "rvs_to_transforms": self._transforms,
        }
        example = self._drawing([])(np.random.default_rng(0))
        self.layout = Layout(dict(zip(inputs, example, strict=True)))
        self.centre = self.layout.join(example)

        terms = transformed_conditional_logp([*free, *observed], **maps, without_allowance=True)
        terms += replace_rvs_by_values(potentials, **maps) if potentials else []
        usable = [x for x in terms if not (_is_random(x) or unknowns([x], inputs))]
        sums = [pt.as_tensor(x, allow_xtensor_conversion=True).sum() for x in usable]
        total = pt.add(pt.constant(np.float64(0)), *sums)
        self.density = FlatDensity(rewrite_pregrad(total), self.layout, tick)

        # The others, such as the size of the noise, would decide which start looks best.
        self._explored = [x for x in ancestors(named.values()) if x in free]
        self._watched: dict[Anchor, _Watched] = {}
        for anchor, x in variables.items():
            own = {name: named[name] for name in anchor.shapes if name in named}
            tables = _tables(x, observed.get(x))
            graphs = replace_rvs_by_values([*tables, *own.values()], **maps)
            values = dict(zip(own, graphs[len(tables) :], strict=True))
            self._watched[anchor] = _Watched._make([*graphs[: len(tables)], values])
        self._functions: dict[Anchor, Callable[[Vector], list[Array]]] = {}

    def _drawing(self, drawn: Sequence[Variable]) -> Callable[[np.random.Generator], list[Array]]:
        """Initial values, in which `drawn` come from their priors."""
        if not self._initial:
            return lambda rng: []
        point = make_initial_point_expression(
            free_rvs=list(self._initial),
            rvs_to_transforms=self._transforms,
            initval_strategies=self._initial | dict.fromkeys(drawn, "prior"),
            return_transformed=True,
        )
        streams = [x for x in ancestors(point) if not x.owner and isinstance(x.type, RandomType)]
        function = interpreter(streams, point)
        return lambda rng: function(*rng.spawn(len(streams)))

    def starts(self, count: int, *, everything: bool = False) -> Matrix:
        """The initial point, and seeded draws of the solves' unknowns, or else of `everything`."""
        rng = np.random.default_rng(0)
        try:
            draw = self._drawing(list(self._initial) if everything else self._explored)
            drawn = [self.layout.join(draw(rng)) for _ in range(count)]
        except NotImplementedError:  # an improper prior
            moves = rng.normal(size=(count, self.centre.size)) * self.layout.continuous
            drawn = list(self.centre + moves)
        return np.array([self.centre, *drawn])

    def points(self, draws: Sequence[Sequence[Array]]) -> Matrix:
        """Each draw has an untransformed value for each of `names`."""
        forward = interpreter(list(self._initial), self._forward)
        return np.array([self.layout.join(forward(*each)) for each in draws])

    def is_fixed(self, anchor: Anchor) -> bool:
        """Whether no search could change its allowance or its values."""
        watched = self._watched[anchor]
        return not unknowns([watched.allowance, *watched.values.values()])

    def has_unknown_noise(self, anchor: Anchor) -> bool:
        return bool(unknowns([self._watched[anchor].noise_sd]))

    def state(self, anchor: Anchor, point: Vector) -> State | None:
        """None if a solve fails there."""
        *tables, named = self._watched[anchor]
        if anchor not in self._functions:
            self._functions[anchor] = self.layout.function([*tables, *named.values()])
        try:
            allowance, sd, mean, readings, residuals, *values = self._functions[anchor](point)
        except OUT_OF_DOMAIN:
            return None
        if not (np.isfinite(allowance).all() and np.isfinite(mean).all()):
            return None
        misfit = float(np.sqrt(np.mean((residuals / sd) ** 2)))
        found = Found(dict(zip(named, map(np.array, values), strict=True)), allowance, sd, misfit)
        return State(found, mean, readings)


def _tables(variable: Variable, readings: Variable | None) -> list[Variable]:
    """The allowance, the noise, the mean, the readings and their residuals."""
    allowance, law = parameters_of(variable)
    readings = law.mean if readings is None else readings
    return [allowance, law.sd, law.mean, readings, law.new_part(readings - law.mean)]
