"""The `when` of an event must be one number that changes sign. Others are refused."""

from collections.abc import Sequence

import pytensor.scalar as ps
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, applys_between
from pytensor.tensor import TensorVariable
from pytensor.tensor.basic import Join, MakeVector
from pytensor.tensor.elemwise import CAReduce, DimShuffle
from pytensor.tensor.shape import SpecifyShape

from pmpdae._analysis.roughness import may_switch
from pmpdae._forms.derivatives import fixed_exponent, scalar_op
from pmpdae._problem.tracing.axes import Origin, origins
from pmpdae._problem.tracing.entries import shape_at

_REMEDY = (
    "An event fires where when(t, u) changes sign: write u[0] - level, with direction if only one "
    "way counts. For given times, pass times in its place, as in Event(np.arange(0, 96, 24), ...)."
)


def require_crossing(x: TensorVariable, t: Variable, u: Variable) -> None:
    """Refuse a `when` that, by its form, only touches zero, or is true only at instants."""
    x = _unscaled(x, t, u)
    if _is_equality(x) or _holds_for_instants(x, t, u):
        raise ValueError(f"when(t, u) is an equality, which holds only for an instant. {_REMEDY}")
    if _keeps_its_sign(x, t, u):
        raise ValueError(f"when(t, u) may reach zero, but never changes sign. {_REMEDY}")


def require_one_entry(
    x: TensorVariable, t: Variable, u: Variable, others: Sequence[TensorVariable]
) -> None:
    """Any axis of x must be a batch's. `others` have the problem's batch, and one axis more."""
    if x.ndim == 0 or origins(x, [t, u])[-1] == Origin.CAPTURED:
        return
    size = shape_at(x, [t, u])[-1]
    listed = isinstance(getattr(_unscaled(x, t, u).owner, "op", None), Join | MakeVector)
    batches = [shape_at(each, [t, u])[-2] for each in others if each.ndim > 1]
    if size == 1 or (size in batches and not listed):
        return
    raise ValueError(
        f"when(t, u) must be one number, but has {size} entries. Give each threshold an Event of "
        "its own. For a batch, let the thresholds be an array, as in u[0] - levels."
    )


def _moves(x: Variable, *arguments: Variable) -> bool:
    return not set(arguments).isdisjoint(ancestors([x]))


def _unscaled(x: TensorVariable, t: Variable, u: Variable) -> TensorVariable:
    """Without the casts, signs and constant factors, which move none of its zeros."""
    while x.owner:
        op = scalar_op(x.owner)
        moving = [each for each in x.owner.inputs if _moves(each, t, u)]
        wraps = isinstance(x.owner.op, DimShuffle | SpecifyShape)
        scales = isinstance(op, ps.Mul | ps.Neg | ps.Cast) and len(moving) == 1
        divides = isinstance(op, ps.TrueDiv) and moving == x.owner.inputs[:1]
        listed_alone = isinstance(x.owner.op, Join | MakeVector) and len(x.owner.inputs) == 1
        if not (moving and (wraps or scales or divides or listed_alone)):
            break
        x = moving[0]
    return x


def _is_equality(x: TensorVariable) -> bool:
    """Of a quantity that varies continuously. `np.floor(t) == 5` holds for a while."""
    if not (x.owner and isinstance(scalar_op(x.owner), ps.EQ | ps.NEQ)):
        return False
    nodes = applys_between([], x.owner.inputs)
    return not any(may_switch(each) and not isinstance(scalar_op(each), ps.Mod) for each in nodes)


def _holds_for_instants(x: TensorVariable, t: Variable, u: Variable) -> bool:
    """Whether it hangs on an equality in t. One in u may ask about a state that events set."""
    op = scalar_op(x.owner) if x.owner else None
    if isinstance(op, ps.EQ):
        return _is_equality(x) and _moves(x, t) and not _moves(x, u)
    passes_on = isinstance(op, ps.AND | ps.OR | ps.Mul | ps.Cast)
    return passes_on and any(_holds_for_instants(each, t, u) for each in x.owner.inputs)


def _keeps_its_sign(x: TensorVariable, t: Variable, u: Variable) -> bool:
    """Whether it is a distance, or a remainder: positive at all but single moments."""
    if not (x.owner and _moves(x, t, u)):
        return False
    op = scalar_op(x.owner)
    inputs = x.owner.inputs
    if isinstance(x.owner.op, CAReduce):
        return isinstance(x.owner.op.scalar_op, ps.Add) and _keeps_its_sign(inputs[0], t, u)
    if isinstance(op, ps.Add | ps.Sqrt):
        return all(_keeps_its_sign(each, t, u) for each in inputs)
    if any(may_switch(each) for each in applys_between([], inputs)):
        return False  # its argument may rest at zero for a while, and leave it
    if isinstance(op, ps.Pow):
        return (fixed_exponent(x.owner) or 1) % 2 == 0
    return isinstance(op, ps.Abs | ps.Sqr | ps.Mod)
