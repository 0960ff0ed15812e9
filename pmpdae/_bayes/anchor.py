"""The point at which an `Observed` freezes its allowance: what the user says of it, and its place
in the trace."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.model.core import BaseModel
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pmpdae._bayes.density import Layout
from pmpdae._bayes.snapshot import data_behind
from pmpdae._graphs.evaluation import point_value, shape_of, unknowns
from pmpdae._kernels.linking import Vector
from pmpdae._ops.frozen import frozen
from pmpdae._solver.arguments import Point
from pmpdae._types import Array, Floats

type Evaluate = Callable[[Vector], list[Array]]
type Correction = Callable[[Evaluate, Vector], Floats]

REMEMBERED = 8  # searches, for copies of a model and for data that come back


class Found(NamedTuple):
    """What a search found for one `Observed`."""

    values: dict[str, Array]  # the anchor; empty if none was needed, or none was found
    allowance: Floats  # the variance for the solver's error, in the shape of the readings
    noise_sd: Floats
    misfit: float  # the residuals' root mean square, in units of the noise


class Anchor:
    """All copies of a model share it, so it knows their variables by name.

    Parameters
    ----------
    name : str
        Of the `Observed`, without the prefix of a nested model.
    graphs : list of tensors
        The anchor has a value for each unknown behind them.
    given : dict or None
        The user's `anchor`.
    find : function
        Seeks it, where a frozen tensor is needed before any log density.
    adaptive : bool
        Whether the scheme has tolerances, which may leave no error to allow for.
    states : int
        Their number in one solve, which tells how much a search costs.

    Attributes
    ----------
    variables : list
        Those unknowns.
    position : vector
        Their entries, untransformed and side by side.
    values : vector
        The same at the anchor, as data of the model. NaN until it is found, or if none is needed.
    """

    def __init__(
        self,
        name: str,
        graphs: Sequence[Variable],
        given: Point,
        find: Callable[["Anchor"], Vector | None],
        *,
        adaptive: bool,
        states: int,
    ) -> None:
        model = pm.modelcontext(None)
        self.name = model.name_for(name)
        self.home = model.root
        self.adaptive = adaptive
        self.states = states
        self.given = _read_anchor(model, given, graphs)
        self.variables = _nearest(self.home, graphs, self.given)
        self.position = _side_by_side(self.variables)
        self.shapes = {x.name: _shape(x) for x in self.variables}
        self.size = len(_labels(self.shapes))
        self.values = pytensor.shared(np.full(self.size, np.nan), f"{self.name}_anchor")
        self.passed: set[str] | None = None  # the deterministics behind any frozen tensors
        self.meshes: Any = None  # the `Meshes` that correct the readings here, if any
        self.memory: dict[int, Found] = {}
        self._find = find

    @property
    def dim(self) -> str:
        return f"{self.name}_anchor_entry"

    @property
    def corrects(self) -> bool:
        """Whether more than the allowance is frozen here."""
        return self.passed is not None

    def register(self) -> dict[str, str]:
        """Give it a place in the model's data, and return the record's entry on it."""
        if not self.variables:
            return {}
        model = pm.modelcontext(None)
        model.add_coord(self.dim, _labels(self.shapes))
        model.register_data_var(self.values, dims=(self.dim,))
        return {"anchor": self.values.name}

    def remember(self, fingerprint: int, found: Found) -> None:
        self.memory[fingerprint] = found
        self.memory = dict(list(self.memory.items())[-REMEMBERED:])

    def _entries(self, found: Found) -> dict[str, float]:
        values = {
            name: found.values.get(name, np.full(shape, np.nan))
            for name, shape in self.shapes.items()
        }
        labels = _labels({name: each.shape for name, each in values.items()})
        return dict(zip(labels, (x for each in values.values() for x in each.flat), strict=True))

    def flat(self, found: Found) -> Vector:
        return np.array(list(self._entries(found).values()), float)

    def store(self, model: BaseModel, found: Found) -> None:
        """PyMC copies a model's data into the trace after sampling."""
        data, entries = model.named_vars.get(self.values.name), self._entries(found)
        if isinstance(data, SharedVariable):
            data.set_value(self.flat(found))
            if tuple(entries) != model.coords[self.dim]:  # new data have resized a variable
                model.set_dim(self.dim, len(entries), list(entries))
        elif data is not None:  # `freeze_dims_and_data` has made it a constant
            data.data = np.array([entries.get(x, np.nan) for x in model.coords[self.dim]])

    def frozen(
        self,
        tensors: Sequence[TensorVariable],
        shape: Sequence[int | TensorVariable],
        compute: Correction,
    ) -> TensorVariable:
        """compute(evaluate, the anchor's values), as a tensor that has no gradient.

        `evaluate` gives the values of `tensors` at any `position`. The result is computed again
        when the data or the anchor change. A search takes it for zero at first, and then fits
        again with it.
        """
        if others := unknowns(tensors, self.variables):
            raise ValueError(
                f"{self.name} is corrected by a problem that depends on {others[0]}, and its own "
                "does not. Build both from the same variables."
            )
        behind = set(ancestors(tensors, self.variables)) - set(self.variables)
        self.passed = {
            *(self.passed or ()),
            *(x.name for x in self.home.deterministics if x in behind),
        }
        data = data_behind([*tensors, *(x.shape for x in self.variables)])
        function = partial(self._corrected, list(tensors), compute, data)
        return frozen(f"{self.name}_correction", function, [self.values, *data], shape)

    def _corrected(
        self,
        tensors: list[TensorVariable],
        compute: Correction,
        data: list[Variable],
        stored: Vector,
        *numbers: Array,
    ) -> Floats | None:
        # Predictive draws may come before any log density.
        values = self._find(self) if np.isnan(stored).any() else stored
        if values is None or np.isnan(values).any():
            return None
        constants = {x: constant_like(x, value) for x, value in zip(data, numbers, strict=True)}
        resized = graph_replace(self.variables, constants, strict=False)
        inputs = {x: x.type() for x in self.variables}
        example = (np.zeros(_shape(x)) for x in resized)
        layout = Layout(dict(zip(inputs.values(), example, strict=True)))
        graphs = graph_replace(tensors, inputs, strict=False)
        return compute(layout.function(graph_replace(graphs, constants, strict=False)), values)


def constant_like(variable: Variable, value: Array) -> Variable:
    return variable.type.make_constant(np.asarray(value, variable.dtype))


def _as_tensor(variable: Variable) -> TensorVariable:
    return pt.as_tensor(variable, allow_xtensor_conversion=True)


def _shape(variable: Variable) -> tuple[int, ...]:
    return tuple(size or 0 for size in shape_of(_as_tensor(variable)))


def _side_by_side(variables: Sequence[Variable]) -> TensorVariable:
    parts = [_as_tensor(x).ravel().astype("float64") for x in variables]
    return pt.concatenate([pt.constant(np.empty(0)), *parts])


def _labels(shapes: Mapping[str, tuple[int, ...]]) -> list[str]:
    return [
        f"{name}{list(index) or ''}"
        for name, shape in shapes.items()
        for index in np.ndindex(shape)
    ]


def _nearest(
    model: BaseModel, graphs: Sequence[Variable], given: Mapping[str, Array]
) -> list[Variable]:
    """The free variables behind the graphs, or the deterministics that are given in their place."""
    candidates = [*model.free_RVs, *(x for x in model.deterministics if x.name in given)]
    behind = set(ancestors(graphs, candidates))
    return [x for x in candidates if x in behind]


def _read_anchor(model: BaseModel, anchor: Point, graphs: Sequence[Variable]) -> dict[str, Array]:
    """By full name. Only what bears on the graphs is kept, so that any whole point can be given."""
    if anchor is None:
        return {}
    if not hasattr(anchor, "items"):
        raise TypeError(f"anchor must map names to values, but is {anchor!r:.60}.")
    root, given, strangers = model.root, {}, []
    behind = set(ancestors(graphs))
    for key, value in anchor.items():
        variable = root.named_vars.get(model.name_for(str(key)), root.named_vars.get(str(key)))
        if variable is None:
            strangers.append(str(key))
        elif variable in behind and not unknowns([variable]):
            raise ValueError(f"anchor names '{key}', which is no unknown. Use pm.set_data for it.")
        elif variable in behind:
            given[variable.name] = point_value(str(key), value, variable, "anchor")
    needed = [x.name for x in _nearest(root, graphs, given)]
    if strangers and not set(needed) <= set(given):
        raise ValueError(
            f"anchor names '{strangers[0]}', which the model lacks. Give any of {needed}, by name "
            "and untransformed."
        )
    return {name: given[name] for name in needed if name in given}
