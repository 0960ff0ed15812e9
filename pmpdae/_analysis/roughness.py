"""Where a graph is not smooth, told from its Ops alone."""

from collections.abc import Iterator

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.extra_ops import SearchsortedOp
from pytensor.tensor.math import Argmax

from pmpdae._forms.derivatives import fixed_exponent, scalar_op

ONE, HALF = np.float64(1), np.float64(0.5)
COMPARISONS = (ps.LT, ps.LE, ps.GT, ps.GE)
# The ends of the interval on which a rounding gives k.
INTERVALS = {
    ps.Floor: lambda k: (k, k + ONE),
    ps.Ceil: lambda k: (k - ONE, k),
    ps.Trunc: lambda k: (k - (k <= 0), k + (k >= 0)),
    ps.RoundHalfToEven: lambda k: (k - HALF, k + HALF),
    ps.RoundHalfAwayFromZero: lambda k: (k - HALF, k + HALF),
}


def can_jump(node: Apply) -> bool:
    op = scalar_op(node)
    if isinstance(op, ps.Cast):
        whole = node.outputs[0].dtype.startswith(("int", "uint"))
        return whole and node.inputs[0].dtype.startswith("float")
    stepping = (*COMPARISONS, *INTERVALS, ps.Sign, ps.IntDiv, ps.Mod)
    return isinstance(op, stepping) or isinstance(node.op, SearchsortedOp | Argmax)


def may_switch(node: Apply) -> bool:
    return can_jump(node) or isinstance(scalar_op(node), ps.Abs | ps.Maximum | ps.Minimum | ps.Clip)


def unconditional_inputs(x: Variable) -> list[Variable]:
    if x.owner is None:
        return []
    return x.owner.inputs[: 1 if isinstance(scalar_op(x.owner), ps.Switch) else None]


def factors(x: TensorVariable) -> Iterator[TensorVariable]:
    """Those that change sign where x touches zero."""
    op = scalar_op(x.owner) if x.owner else None
    if isinstance(op, ps.Mul):
        for each in x.owner.inputs:
            yield from factors(each)
    elif isinstance(op, ps.Sqr | ps.Abs) or (
        isinstance(op, ps.Pow) and (fixed_exponent(x.owner) or 0) > 0
    ):
        yield from factors(x.owner.inputs[0])
    else:
        yield x


def nested_switches(output: Variable, arguments: set[Variable], watched: bool) -> set[Apply]:
    """The jumps and kinks that follow the arguments, and feed another or are fed by one."""
    moving, found = set(arguments), set()
    behind: dict[Variable, set[Apply]] = {}
    for node in toposort([output]):
        if not moving.isdisjoint(node.inputs):
            moving.update(node.outputs)
            earlier = set().union(*(behind.get(x, ()) for x in node.inputs))
            if may_switch(node):
                found |= {node, *earlier} if earlier or watched else set()
                earlier = {node}
            behind |= dict.fromkeys(node.outputs, earlier)
    return found
