"""Two Ops: a whole time loop, and its adjoint. Both take `Inputs` with exactly one batch axis."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import Op
from pytensor.graph.replace import _vectorize_node
from pytensor.link.c.type import Generic
from pytensor.tensor import TensorVariable

from pmpdae._graphs.arrays import Size, batch_shape, sizes
from pmpdae._kernels import contract as c
from pmpdae._kernels.contract import CORE_NDIMS, FIRST_REAL, REAL, SHARED, Inputs
from pmpdae._kernels.loops import batch
from pmpdae._kernels.loops.run import Run
from pmpdae._ops.tangent import second_derivative, tangent
from pmpdae._solver.paths import RAISING, failure, writable
from pmpdae._solver.program import Program
from pmpdae._types import Array, Storage

type Shapes = Sequence[Sequence[Size]]


def _forward(program: Program, inputs: Sequence[Array]) -> tuple[Array, Array, Run, Array]:
    arrays = tuple(map(writable, inputs))
    np.broadcast_shapes(*(len(each) for each in arrays[SHARED:]))
    u, outcomes, tape = batch.forward(program.cells(), arrays, program.width)
    failures = outcomes[outcomes[:, c.STATUS] != 0]
    if RAISING.get() and len(failures):
        raise failure(failures[0], c.setting(Inputs(*arrays).settings, "t0"))
    return u, outcomes[:, c.RESIDUAL].copy(), tape, outcomes


def keeping_records(settings: Array) -> Array:
    return c.with_settings({"keeps_records": True}, settings)


class Integrate(Op):
    """Inputs → u (batch, time, state), the constraint residual (batch,), a tape and the outcomes.

    A member that fails gives NaN in the first two. The tape holds what `Adjoint` needs.
    """

    __props__ = ("program",)

    def __init__(self, program: Program) -> None:
        self.program = program

    def __str__(self) -> str:
        return f"Integrate{{{self.program.scheme.__name__}}}"

    def make_node(self, *inputs: TensorVariable) -> Apply:
        x = Inputs(*inputs)
        (size,) = (each if isinstance(each, int) else None for each in batch_shape(x, CORE_NDIMS))
        shapes = (size, x.times.type.shape[1], self.program.width), (size,), (size, c.OUTCOMES)
        u, residual, outcomes = (pt.tensor(dtype="float64", shape=each) for each in shapes)
        return Apply(self, list(x), [u, residual, Generic()(), outcomes])

    def perform(self, node: Apply | None, inputs: Sequence[Array], outputs: Storage) -> None:
        for output, value in zip(outputs, _forward(self.program, inputs), strict=False):
            output[0] = value

    def infer_shape(self, node: Apply, shapes: Shapes) -> list[Sequence[Size] | None]:
        pairs = zip(shapes[SHARED:], node.inputs[SHARED:], strict=True)
        size = next((shape[0] for shape, x in pairs if not x.type.broadcastable[0]), 1)
        times = Inputs(*shapes).times[1]
        return [(size, times, self.program.width), (size,), None, (size, c.OUTCOMES)]

    def do_constant_folding(self, fgraph: FunctionGraph, node: Apply) -> bool:
        return False

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[name in REAL, False, False, False] for name in Inputs._fields]

    def pullback(
        self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]
    ) -> list[Variable]:
        bars = Adjoint(self.program)(*inputs, cotangents[0].astype("float64"))
        return [*(DisconnectedType()() for _ in range(FIRST_REAL)), *bars]


class Adjoint(Op):
    """Inputs, the cotangent of u and perhaps a tape → the gradients of the inputs from A on.

    Without a tape it repeats the forward loop. Gradients that are not `wanted` are left empty.
    """

    __props__ = ("program", "wanted")

    def __init__(self, program: Program, wanted: frozenset[str] = frozenset(REAL)) -> None:
        self.program, self.wanted = program, wanted

    def __str__(self) -> str:
        return f"Adjoint{{{self.program.scheme.__name__}}}"

    @property
    def flags(self) -> Array:
        return np.array([name in self.wanted for name in REAL], np.int64)

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, list(inputs), [x.type() for x in inputs[FIRST_REAL:][: len(REAL)]])

    def perform(self, node: Apply | None, inputs: Sequence[Any], outputs: Storage) -> None:
        x, (u_bar, *given) = Inputs(*inputs[: len(Inputs._fields)]), inputs[len(Inputs._fields) :]
        tape = given[0] if given else _forward(self.program, [keeping_records(x[0]), *x[1:]])[2]
        cells = self.program.cells(self.wanted)
        moves_nodes = self.program.moves_nodes(self.wanted)
        arrays = tuple(map(writable, x))
        bars = batch.backward(cells, arrays, tape, self.flags, moves_nodes, writable(u_bar))
        for output, bar in zip(outputs, bars, strict=True):
            output[0] = bar

    def infer_shape(self, node: Apply, shapes: Shapes) -> Shapes:
        return list(shapes[FIRST_REAL:][: len(REAL)])

    def do_constant_folding(self, fgraph: FunctionGraph, node: Apply) -> bool:
        return False

    def pullback(
        self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]
    ) -> list[Variable]:
        """It is linear in the cotangent of u, and all else would be a second derivative."""
        count = len(Inputs._fields)
        bars = [second_derivative() for _ in inputs]
        bars[count] = tangent(self, inputs[:count], inputs[count], cotangents)
        return bars


def _flatten(x: TensorVariable, core: int, shape: list[Size], *, share: bool) -> TensorVariable:
    """Give x one batch axis. With `share`, one that all members have in common stays single."""
    if share and all(x.type.broadcastable[: x.ndim - core]):
        return x.dimshuffle("x", *range(x.ndim - core, x.ndim))
    tail = sizes(x)[x.ndim - core :]
    if len(shape) == 1 and x.ndim == core + 1 and not x.type.broadcastable[0]:
        return pt.specify_shape(x, (shape[0], ...))
    return pt.broadcast_to(x, (*shape, *tail)).reshape((math.prod(shape), *tail))


def _unflatten(x: TensorVariable, shape: list[Size]) -> TensorVariable:
    if len(shape) > 1:
        return x.reshape((*shape, *sizes(x)[1:]))
    return x if shape else x.squeeze(0)


def apply_batched(program: Program, inputs: Inputs[TensorVariable]) -> list[TensorVariable]:
    """u, the residual and the outcomes, for inputs with any batch dimensions."""
    shape = batch_shape(inputs, CORE_NDIMS)
    flat = [
        _flatten(x, core, shape, share=True)
        for x, core in zip(inputs[SHARED:], CORE_NDIMS[SHARED:], strict=True)
    ]
    u, residual, _, outcomes = Integrate(program).make_node(*inputs[:SHARED], *flat).outputs
    return [_unflatten(each, shape) for each in (u, residual, outcomes)]


@_vectorize_node.register(Integrate)
def _vectorize_integrate(op: Integrate, node: Apply, *inputs: TensorVariable) -> list[Variable]:
    u, residual, outcomes = apply_batched(op.program, Inputs(*inputs))
    return [u, residual, node.outputs[2], outcomes]


@_vectorize_node.register(Adjoint)
def _vectorize_adjoint(op: Adjoint, node: Apply, *inputs: TensorVariable) -> list[Variable]:
    # Each new member needs a gradient of its own, also of an input that they all share.
    own, cores = inputs[SHARED : len(CORE_NDIMS) + 1], (*CORE_NDIMS[SHARED:], 2)
    shape = batch_shape(own, cores)
    flat = [_flatten(x, core, shape, share=False) for x, core in zip(own, cores, strict=True)]
    bars = [_unflatten(x, shape) for x in op.make_node(*inputs[:SHARED], *flat).outputs]
    return [
        bar.sum(len(shape) - 1, keepdims=True) if old.type.broadcastable[0] else bar
        for bar, old in zip(bars, node.outputs, strict=True)
    ]
