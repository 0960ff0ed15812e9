"""A mark in the graph that says how a tensor was solved for.

PyMC clones graphs freely, in `pm.do` and `pm.observe` for one. The mark goes along, so that
`check_step` and `predict` can solve the same problem again. It is dropped before compilation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pmpdae._graphs.arrays import Size
from pmpdae._ops.sensors import Sensors
from pmpdae._problem.pdae import PDAE, parts_of, with_tensors
from pmpdae._schemes.base import Scheme
from pmpdae._types import Array, Storage

# "path" is a single solve, and "extrapolated" a random trajectory around the extrapolated one.
# "mean" and "error" are the results of `extrapolate`; an `Observed` has a "mean" too, and an
# "allowance": the number 1, by which it multiplies the solver's error. "rest" is a steady state,
# which has a mesh but no step, and so is no `Solve`.
type Role = Literal["path", "extrapolated", "mean", "error", "allowance", "rest"]


@dataclass(frozen=True, eq=False)
class Recipe:
    name: str | None  # of the `Trajectory` or `Observed`, if any
    template: PDAE
    scheme: Scheme
    sensors: Sensors | None = None  # of an `Observed`, without their tensors


class Label(Op):
    """(value, times, sigma, xi, *the problem's tensors, eta or the sensors' tensors) → value"""

    __props__ = ("role", "recipe")
    view_map = {0: [0]}  # noqa: RUF012

    def __init__(self, role: Role, recipe: Recipe) -> None:
        self.role, self.recipe = role, recipe

    def __str__(self) -> str:
        return f"Label{{{self.role}}}"

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [inputs[0].type()])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: Storage) -> None:
        outputs[0][0] = inputs[0]

    def infer_shape(self, node: Apply, shapes: Sequence[Sequence[Size]]) -> list[Sequence[Size]]:
        return [shapes[0]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[k == 0] for k in range(len(node.inputs))]

    def pullback(
        self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]
    ) -> list[Variable]:
        return [cotangents[0], *(DisconnectedType()() for _ in inputs[1:])]


@_vectorize_node.register(Label)
def _vectorize_label(op: Label, node: Apply, *inputs: Variable) -> list[Variable]:
    if inputs[0].ndim == node.inputs[0].ndim:
        return op.make_node(*inputs).outputs
    return [inputs[0]]


class Solve(NamedTuple):
    """A labelled tensor, and the arguments that made it, on the variables of its own graph."""

    value: TensorVariable
    role: Role
    name: str | None
    problem: PDAE
    scheme: Scheme
    times: TensorVariable
    sigma: TensorVariable
    xi: TensorVariable  # (*batch, steps, source), with no rows if there is no noise
    eta: TensorVariable | None = None  # the factors of an extrapolated trajectory
    sensors: Sensors | None = None  # of an `Observed`

    @property
    def noise(self) -> list[TensorVariable]:
        """All that an exact solve would be free of."""
        given = self.sigma, self.xi, self.eta, parts_of(self.problem).noise
        return [each for each in given if each is not None]


def recipe_of(name: str | None, problem: PDAE, scheme: Scheme) -> Recipe:
    return Recipe(
        name, with_tensors(problem, [each.type() for each in parts_of(problem).tensors]), scheme
    )


def labelled_rest(u: TensorVariable, problem: PDAE, scheme: Scheme) -> TensorVariable:
    return Label("rest", recipe_of(None, problem, scheme))(u, *parts_of(problem).tensors)


def find_recipes(outputs: Sequence[Variable]) -> list[Recipe]:
    """Of all solves and steady states, in an order that only depends on how they were built."""
    ops = [x.owner.op for x in ancestors(outputs) if x.owner]
    return list(dict.fromkeys(op.recipe for op in ops if isinstance(op, Label)))


def find_solves(outputs: Sequence[Variable]) -> list[Solve]:
    solves = []
    for value in ancestors(outputs):
        if value.owner and isinstance(op := value.owner.op, Label) and op.role != "rest":
            _, times, sigma, xi, *tensors = value.owner.inputs
            recipe, count = op.recipe, len(parts_of(op.recipe.template).tensors)
            problem = with_tensors(recipe.template, tensors[:count])
            solve = Solve(value, op.role, recipe.name, problem, recipe.scheme, times, sigma, xi)
            if recipe.sensors:
                solve = solve._replace(
                    sensors=replace(recipe.sensors, tensors=tuple(tensors[count:]))
                )
            elif tensors[count:]:
                solve = solve._replace(eta=tensors[count])
            solves.append(solve)
    return solves
