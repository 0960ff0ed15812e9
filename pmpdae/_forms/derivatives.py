"""Reverse differentiation of a form.

At zero, √x has an infinite slope and x⁻² an infinite value, though what is built of them is often
smooth enough: a tank that stays empty, a Hill term at rest. The chain rule then meets 0 · ∞, as it
does in a branch that a switch has dropped. So here a zero divisor is made tiny, which gives the
limit, and a term of the chain rule that is still not finite counts as zero.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.null_type import NullType
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import Elemwise

from pmpdae._graphs.evaluation import current_value, is_fixed
from pmpdae._graphs.precision import double_precision

TINY = np.float64(1e-30)
_TAME = (  # finite, with finite slopes, wherever their arguments are
    *(ps.Add, ps.Sub, ps.Mul, ps.Neg, ps.Sqr, ps.Abs, ps.Sin, ps.Cos, ps.Tanh, ps.Cast, ps.Sigmoid),
    *(ps.Switch, ps.Second, ps.Maximum, ps.Minimum, ps.Clip, ps.Identity, ps.LogicalComparison),
    *(ps.AND, ps.OR, ps.Invert),
)


def scalar_op(node: Apply) -> ps.ScalarOp | None:
    return node.op.scalar_op if isinstance(node.op, Elemwise) else None


def fixed_exponent(node: Apply) -> float | None:
    """Of a power, if it is one number that never changes."""
    value = current_value(node.inputs[1]) if is_fixed(node.inputs[1]) else None
    return None if value is None or value.size != 1 else float(value.item())


def _is_tame(node: Apply) -> bool:
    if isinstance(op := scalar_op(node), ps.Pow):
        exponent = fixed_exponent(node)
        return exponent is not None and exponent >= 1 and exponent % 1 == 0
    return op is None or isinstance(op, _TAME)


def _is_real(x: Variable) -> bool:
    return getattr(x.type, "dtype", "").startswith("float")


def _away_from_zero(output: Variable, moving: set[Variable]) -> Variable:
    new: dict[Variable, Variable] = {}
    for node in toposort([output]):
        inputs, op = [new.get(each, each) for each in node.inputs], scalar_op(node)
        k = 1 if isinstance(op, ps.TrueDiv) else 0
        if node.inputs and node.inputs[k] in moving:
            zero = pt.eq(inputs[k], 0) if op else None
            if isinstance(op, ps.TrueDiv | ps.Reciprocal):
                inputs[k] = pt.switch(zero, TINY, inputs[k])
            elif isinstance(op, ps.Pow) and (fixed_exponent(node) or -1) < 0:
                inputs[k] = pt.switch(zero & (inputs[1] < 0), TINY, inputs[k])
        if any(a is not b for a, b in zip(inputs, node.inputs, strict=True)):
            new.update(zip(node.outputs, node.op.make_node(*inputs).outputs, strict=True))
    return new.get(output, output)


def _downstream(output: Variable, sources: Sequence[Variable]) -> set[Variable]:
    found = set(sources)
    for node in toposort([output]):
        if not found.isdisjoint(node.inputs):
            found.update(filter(_is_real, node.outputs))
    return found


def _finite_terms(node: Apply, bars: list[Variable]) -> list[Variable]:
    """The pullback of an elementwise node, masked before it is summed over what was broadcast."""
    output = node.outputs[0]
    whole = [
        x if x.type.broadcastable == output.type.broadcastable else pt.second(bars[0], x)
        for x in node.inputs
    ]
    terms = node.op.pullback(whole, node.outputs, bars)
    for k, (x, term) in enumerate(zip(node.inputs, terms, strict=True)):
        if isinstance(term, TensorVariable):
            term = pt.switch(abs(term) < np.inf, term, np.float64(0))
            axes = [j for j, size in enumerate(x.type.shape) if size == 1 != term.type.shape[j]]
            terms[k] = term.sum(axes, keepdims=True) if axes else term
    return list(terms)


def pullback(
    output: TensorVariable,
    cotangent: TensorVariable,
    wrt: Sequence[Variable],
    arguments: Sequence[Variable] | None,
) -> list[TensorVariable | None]:
    """The gradients of `wrt`, with None for zero. `arguments` are what varies along a solve.

    Without them it is the plain chain rule, which adds no switches to the graph.
    """
    with double_precision():
        output = _away_from_zero(output, _downstream(output, arguments or ()))
        nodes, reached = list(toposort([output])), _downstream(output, wrt)
        wild: set[Variable] = set()
        for node in () if arguments is None else nodes:
            if not (_is_tame(node) and wild.isdisjoint(node.inputs)):
                wild.update(node.outputs)
        bars = {output: cotangent}
        for node in reversed(nodes):
            if reached.isdisjoint(node.inputs) or not any(x in bars for x in node.outputs):
                continue
            given = [bars.get(x, DisconnectedType()()) for x in node.outputs]
            op = scalar_op(node)
            if op and node.outputs[0] in wild and not isinstance(op, ps.Add | ps.Sub | ps.Switch):
                terms = _finite_terms(node, given)
            else:
                terms = node.op.pullback(node.inputs, node.outputs, given)
            for x, term in zip(node.inputs, terms, strict=True):
                if x in reached and isinstance(term.type, NullType):
                    raise NotImplementedError(
                        f"{node.op} has no derivative, and the solver needs one: "
                        f"{term.type.why_null}"
                    )
                if x in reached and not isinstance(term.type, DisconnectedType):
                    bars[x] = bars[x] + term if x in bars else term
    return [bars.get(each) for each in wrt]


def pushforward(
    output: TensorVariable,
    wrt: Sequence[TensorVariable],
    tangents: Sequence[TensorVariable],
    *,
    plain: bool = False,
) -> TensorVariable:
    """The derivative along `tangents`: a pullback is linear, so its own pullback transposes it."""
    weight = output.type()
    bars = pullback(output, weight, wrt, None if plain else wrt)
    terms = [(x * v).sum() for x, v in zip(bars, tangents, strict=True) if x is not None]
    if not terms:
        return output.zeros_like()
    (found,) = pullback(pt.add(*terms), pt.constant(np.float64(1)), [weight], None if plain else [])
    if found is None:
        return output.zeros_like()
    return graph_replace(found, {weight: output.ones_like()}, strict=False)
