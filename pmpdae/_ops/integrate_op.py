"""Two Ops: a whole time loop, and its adjoint. Both take `Inputs` with exactly one batch axis."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.replace import _vectorize_node
from pytensor.link.c.type import Generic
from pytensor.tensor import TensorVariable

from pmpdae._kernels import batch, loop
from pmpdae._kernels.source import DATA, PARAMETERS
from pmpdae._problem.arrays import batch_shape, sizes
from pmpdae._solver.inputs import CORE_NDIMS, SHARED, Inputs, Program
from pmpdae._solver.paths import writable

FIRST_REAL = Inputs._fields.index("A")  # gradients reach the inputs from here on
REAL = Inputs._fields[FIRST_REAL:]
ALWAYS_FILLED = ("u0", "g", "slopes")


def _forward(program: Program, inputs: Sequence[Any]) -> tuple[Any, Any, Any]:
    x = Inputs(*map(writable, inputs))
    size = max(len(each) for each in x[SHARED:])
    u, outcomes = np.empty((size, x.positions.size, x.u0.shape[1])), np.zeros((size, 3))
    tape = batch.forward(program.addresses(), *x, u, outcomes)
    return u, outcomes[:, loop.RESIDUAL].copy(), tape


class Integrate(Op):
    """Inputs → u (batch, time, state), the constraint residual (batch,) and a tape.

    A member that fails gives NaN. The tape holds the states and factors for `Adjoint`.
    """

    __props__ = ("program",)

    def __init__(self, program: Program) -> None:
        self.program = program

    def __str__(self) -> str:
        return f"Integrate{{{self.program.scheme.__name__}}}"

    def make_node(self, *inputs: Any) -> Apply:
        x = Inputs(*inputs)
        (size,) = (each if isinstance(each, int) else None for each in batch_shape(x, CORE_NDIMS))
        u = pt.tensor(dtype="float64", shape=(size, *x.positions.type.shape, x.u0.type.shape[1]))
        return Apply(self, list(x), [u, pt.tensor(dtype="float64", shape=(size,)), Generic()()])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        outputs[0][0], outputs[1][0], outputs[2][0] = _forward(self.program, inputs)

    def infer_shape(self, node: Apply, shapes: Any) -> list[Any]:
        x = Inputs(*shapes)
        sizes = [
            s[0]
            for s, each in zip(x[SHARED:], node.inputs[SHARED:], strict=True)
            if not each.type.broadcastable[0]
        ]
        size = [*sizes, 1][0]
        return [(size, x.positions[0], x.u0[1]), (size,), None]

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[name in (*REAL, "positions"), False, False] for name in Inputs._fields]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        bars: Any = Adjoint(self.program)(*inputs, cotangents[0].astype("float64"))
        times = grad_not_implemented(
            self, 2, inputs[2], "times cannot be inferred; rescale A and f."
        )
        none = DisconnectedType()
        return [none(), none(), times, none(), *bars]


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
    def captured(self) -> frozenset[int]:
        groups = {"parameters": PARAMETERS, "data": DATA}
        return frozenset(group for name, group in groups.items() if name in self.wanted)

    @property
    def filled(self) -> tuple[int, ...]:
        return tuple(int(name in self.wanted or name in ALWAYS_FILLED) for name in REAL)

    def make_node(self, *inputs: Any) -> Apply:
        return Apply(self, list(inputs), [x.type() for x in inputs[FIRST_REAL:][: len(REAL)]])

    def perform(self, node: Apply, inputs: Any, outputs: Any) -> None:
        x, (u_bar, *given) = Inputs(*inputs[: len(Inputs._fields)]), inputs[len(Inputs._fields) :]
        tape = given[0] if given else _forward(self.program, x)[2]
        bars = [
            np.zeros((len(each), each.shape[1] * filled, *each.shape[2:]))
            for each, filled in zip(x[FIRST_REAL:], self.filled, strict=True)
        ]
        shared = map(writable, (x.settings, x.positions, u_bar))
        batch.backward(tape, self.program.addresses(self.captured), *shared, *bars)
        for output, bar in zip(outputs, bars, strict=True):
            output[0] = bar

    def infer_shape(self, node: Apply, shapes: Any) -> list[Any]:
        return list(shapes[FIRST_REAL:][: len(REAL)])

    def do_constant_folding(self, fgraph: Any, node: Apply) -> bool:
        return False

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        raise NotImplementedError("pmpdae gives first derivatives of a solve, but no second ones.")


def _flatten(x: TensorVariable, core: int, shape: list[Any], *, share: bool) -> TensorVariable:
    """Give x one batch axis. With `share`, one that all members have in common stays single."""
    if share and all(x.type.broadcastable[: x.ndim - core]):
        return x.dimshuffle("x", *range(x.ndim - core, x.ndim))
    tail = sizes(x)[x.ndim - core :]
    if len(shape) == 1 and x.ndim == core + 1 and not x.type.broadcastable[0]:
        return pt.specify_shape(x, (shape[0], ...))
    return pt.broadcast_to(x, (*shape, *tail)).reshape((math.prod(shape), *tail))


def _unflatten(x: TensorVariable, shape: list[Any]) -> TensorVariable:
    if len(shape) > 1:
        return x.reshape((*shape, *sizes(x)[1:]))
    return x if shape else x.squeeze(0)


def apply_batched(program: Program, inputs: Inputs) -> tuple[TensorVariable, TensorVariable]:
    """u and the residual, for inputs with any batch dimensions."""
    if any(each.ndim > 1 for each in inputs[:SHARED]):
        raise ValueError("All members of a batch must share the same times.")
    shape = batch_shape(inputs, CORE_NDIMS)
    flat = [
        _flatten(x, core, shape, share=True)
        for x, core in zip(inputs[SHARED:], CORE_NDIMS[SHARED:], strict=True)
    ]
    u, residual, _ = Integrate(program).make_node(*inputs[:SHARED], *flat).outputs
    return _unflatten(u, shape), _unflatten(residual, shape)


@_vectorize_node.register(Integrate)
def _vectorize_integrate(op: Integrate, node: Apply, *inputs: Any) -> list[Any]:
    return [*apply_batched(op.program, Inputs(*inputs)), node.outputs[2]]


@_vectorize_node.register(Adjoint)
def _vectorize_adjoint(op: Adjoint, node: Apply, *inputs: Any) -> list[Any]:
    # Each new member needs a gradient of its own, also of an input that they all share.
    own, cores = inputs[SHARED : len(CORE_NDIMS) + 1], (*CORE_NDIMS[SHARED:], 2)
    shape = batch_shape(own, cores)
    flat = [_flatten(x, core, shape, share=False) for x, core in zip(own, cores, strict=True)]
    bars = [_unflatten(x, shape) for x in op.make_node(*inputs[:SHARED], *flat).outputs]
    return [
        bar.sum(len(shape) - 1, keepdims=True) if old.type.broadcastable[0] else bar
        for bar, old in zip(bars, node.outputs, strict=True)
    ]
