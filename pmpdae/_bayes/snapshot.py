"""A model as it is sampled: with all its likelihoods and potentials, and after any `pm.do`."""

import inspect
import pickle
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pymc as pm
from pymc.model.core import BaseModel
from pytensor.compile import SharedVariable, ViewOp
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.type import DenseTensorType

from pmpdae._types import Array


def models_at_work() -> Iterator[BaseModel]:
    """Those whose log density is being built, and then the one in context.

    PyMC tells a variable's log density nothing of the model that asks for it, and copies of a
    model share their Ops. The calls that are under way are the only place to learn it from.
    """
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_code is BaseModel.logp.__code__:
            yield frame.f_locals["self"].root
    if model := pm.Model.get_context(error_if_none=False, allow_block_model_access=True):
        yield model.root


def data_behind(graphs: Sequence[Variable], given: Sequence[Variable] = ()) -> list[Variable]:
    """The arrays that `pm.set_data` can change, as far back as `given`."""
    shared = [x for x in ancestors(graphs, given) if isinstance(x, SharedVariable)]
    return [x for x in shared if isinstance(x.type, DenseTensorType)]


class Snapshot:
    """What decides a model's posterior. Variables that are added to it later are left out.

    Parameters
    ----------
    readings : dict
        Values for some variables, in place of the model's own.

    Attributes
    ----------
    observed : dict
        Each observed variable's values.
    named : dict
        All variables, by name.
    """

    def __init__(self, model: BaseModel, readings: Mapping[Variable, Variable]) -> None:
        self.model = model
        self.observed = {x: model.rvs_to_values[x] for x in model.observed_RVs} | dict(readings)
        self.potentials = list(model.potentials)
        self.deterministics = list(model.deterministics)
        self.named = dict(model.named_vars)
        # The order of a copy's variables may differ, and that of their names does not.
        free = [x for x in model.free_RVs if x not in self.observed]
        self.free = sorted(free, key=lambda each: each.name)
        self.transforms = {x: model.rvs_to_transforms[x] for x in self.free}
        self.initial = {x: model.rvs_to_initial_values[x] for x in self.free}

    @property
    def graphs(self) -> list[Variable]:
        return [*self.free, *self.observed, *self.observed.values(), *self.potentials]

    def fingerprint(self, data: Mapping[Variable, Array | None]) -> int:
        """Equal for the copies that PyMC makes, as without transforms for `az.loo`.

        `data` holds values to use in place of those of shared variables.
        """
        marks: dict[Variable, int] = {}
        for x in ancestors(self.graphs):
            if x.owner is None:
                marks[x] = _mark(data[x] if x in data else _content(x))
        random = {*self.free, *self.observed}
        for node in toposort(self.graphs):
            inputs = tuple(marks[x] for x in node.inputs)
            for k, x in enumerate(node.outputs):
                own = hash((node.op, inputs, k, x.name if x in random else None))
                marks[x] = inputs[0] if isinstance(node.op, ViewOp) else own
        terms = [(marks[x], _mark(self.initial[x])) for x in self.free]
        terms += [(marks[x], marks[value]) for x, value in self.observed.items()]
        terms += [(marks[x], 0) for x in self.potentials]
        return hash(tuple(sorted(terms)))


def _content(root: Variable) -> object:
    if isinstance(root, Constant):
        return root.data
    if isinstance(root, SharedVariable) and not isinstance(root.type, RandomType):
        return root.get_value(borrow=True)
    return None


def _mark(value: object) -> int:
    if isinstance(value, np.ndarray | np.generic):
        return hash((value.shape, value.dtype.str, value.tobytes()))
    return hash(pickle.dumps(value))
