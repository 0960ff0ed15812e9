"""Numbers from graphs, without compiling: for early checks, and for `solve`."""

import difflib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pymc.distributions.distribution import support_point
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile import SharedVariable
from pytensor.compile.mode import Mode
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.traversal import ancestors, toposort, walk
from pytensor.graph.utils import MissingInputError
from pytensor.tensor import TensorVariable

from pmpdae._types import Array, Storage

INTERPRETED = Mode("py", None)


def is_random(variable: Variable) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, MeasurableOp)


def unknowns(tensors: Sequence[Variable], given: Sequence[Variable] = ()) -> list[Variable]:
    """The nearest random variables and the free inputs that `tensors` depend on."""
    known = set(given)

    def parents(variable: Variable) -> list[Variable]:
        stop = variable.owner is None or variable in known or is_random(variable)
        return [] if stop else variable.owner.inputs

    return [
        each
        for each in walk(tensors, parents)
        if each not in known
        and (is_random(each) or not (each.owner or isinstance(each, Constant | SharedVariable)))
    ]


def runner(node: Apply) -> Callable[[list[Array]], list[Array]]:
    if (
        isinstance(node.op, HasInnerGraph)
        or type(node.op).perform is Op.perform
        or hasattr(node.op, "n_outs")
    ):
        inputs = [each.type() for each in node.inputs]
        outputs = node.clone_with_new_inputs(inputs).outputs
        function = pytensor.function(inputs, outputs, INTERPRETED, on_unused_input="ignore")
        return lambda values: list(function(*values))

    def perform(values: list[Array]) -> list[Array]:
        storage: Storage = [[None] for _ in node.outputs]
        node.op.perform(node, values, storage)
        return [cell[0] for cell in storage]

    return perform


def interpreter(
    inputs: Sequence[Variable], outputs: Sequence[Variable]
) -> Callable[..., list[Array]]:
    """A function that runs the graph node by node. `inputs` may be any of its variables."""
    nodes = [(node, runner(node)) for node in toposort(outputs, blockers=inputs)]
    roots = [each for each in ancestors(outputs, inputs) if not each.owner and each not in inputs]
    known = {x: x.data if isinstance(x, Constant) else x.get_value(borrow=True) for x in roots}

    def run(*arguments: ArrayLike) -> list[Array]:
        given = {
            x: x.type.filter(value, allow_downcast=True)
            for x, value in zip(inputs, arguments, strict=True)
        }
        values = known | given
        with np.errstate(all="ignore"):
            for node, runner in nodes:
                values.update(
                    zip(node.outputs, runner([values[x] for x in node.inputs]), strict=True)
                )
                values.update((x, given[x]) for x in node.outputs if x in given)
        return [values[each] for each in outputs]

    return run


def evaluate(
    tensors: Sequence[Variable], values: Mapping[Variable, ArrayLike] | None = None
) -> list[Array]:
    values = values or {}
    return list(interpreter(list(values), tensors)(*values.values()))


def current_value(tensor: Variable) -> Any:
    """The value of a tensor made of constants and data alone, and otherwise None."""
    return None if unknowns([tensor]) else evaluate([tensor])[0]


def is_fixed(tensor: Variable) -> bool:
    return all(each.owner or isinstance(each, Constant) for each in ancestors([tensor]))


def fold(tensor: TensorVariable) -> TensorVariable:
    """A constant in place of a graph that holds nothing but constants."""
    if tensor.owner and is_fixed(tensor):
        return pt.constant(np.array(evaluate([tensor])[0], order="C"))
    return tensor


def probe(tensors: Sequence[Variable], first_seed: int = 0) -> list[Array] | None:
    """Typical values, from one seeded draw of the priors. None if some input has no value."""
    free = unknowns(tensors)
    if not all(map(is_random, free)):
        return None
    values = {}
    for seed, variable in enumerate(free, first_seed):
        try:
            values[variable] = pm.draw(variable, mode=INTERPRETED, random_seed=seed)
        except NotImplementedError:  # an improper prior
            centre = probe([support_point(variable)])
            if centre is None:
                return None
            values[variable] = centre[0] + np.random.default_rng(seed).random(centre[0].shape)
        except MissingInputError:
            return None
    return evaluate(tensors, values)


def shape_of(tensor: TensorVariable) -> tuple[int | None, ...]:
    """The static shape, completed from the present data and priors where they tell."""
    if None not in tensor.type.shape:
        return tuple(tensor.type.shape)
    values = probe([tensor])
    return tuple(values[0].shape if values else tensor.type.shape)


def read_point(
    tensors: Sequence[Variable], point: Mapping[str, ArrayLike] | None
) -> dict[Variable, Array]:
    """Match the names in `point` to the variables that `tensors` depend on."""
    point = {} if point is None else {str(name): value for name, value in point.items()}
    named = [each for each in ancestors(tensors) if each.name and not isinstance(each, Constant)]
    values: dict[Variable, Array] = {}
    unused = []
    for name, value in point.items():
        # Inside a nested model, its prefix may be left out.
        matches = [each for each in named if each.name == name] or [
            each for each in named if each.name.endswith(f"::{name}") and each.name not in point
        ]
        if len({each.name for each in matches}) > 1:
            raise ValueError(f"point['{name}'] could mean any of {matches}. Give the full name.")
        values |= {each: point_value(name, value, each) for each in matches}
        unused += [] if matches else [name]

    missing = unknowns(tensors, list(values))
    if missing:
        names = [each.name or f"<unnamed {each}>" for each in missing]
        example = ", ".join(f"'{name}': ..." for name in names)
        raise ValueError(
            f"The problem depends on {', '.join(names)}, with no value in `point`. Pass "
            f"point={{{example}}}, by name and untransformed."
        )
    # A misspelt name of data would otherwise leave the old data in force, unnoticed.
    data = [each.name for each in named if isinstance(each, SharedVariable) and each not in values]
    for name in unused:
        for close in difflib.get_close_matches(name, data, 1, 0.85):
            raise ValueError(f"point names '{name}', which the problem lacks. Is it '{close}'?")
    return values


def point_value(name: str, value: ArrayLike, variable: Variable, argument: str = "point") -> Array:
    """A value for the variable, checked. `argument` is the dict that it came in."""
    array = np.asarray(value, dtype=float)
    expected = variable.type.shape
    if array.ndim == 0 and None not in expected:
        array = np.broadcast_to(array, expected)
    if array.ndim != len(expected) or any(
        size not in (None, found) for size, found in zip(expected, array.shape, strict=True)
    ):
        raise ValueError(
            f"{argument}['{name}'] has shape {array.shape}, but {name} has {expected}."
        )
    if not np.isfinite(array).all():
        raise ValueError(f"{argument}['{name}'] holds NaN or inf. Give finite values.")
    typed = array.astype(variable.type.dtype)
    if typed.dtype.kind != "f" and (typed != array).any():
        raise ValueError(f"{argument}['{name}'] is {value!s}, but {name} holds whole numbers.")
    return typed
