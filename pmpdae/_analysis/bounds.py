"""Bounds on the parts of a formula, along a straight path from one (t, u) to another.

What is linear along the path, or monotone, lies between its two ends. For the rest this is interval
arithmetic (Moore, Interval Analysis, 1966), whose bounds are too wide where a variable occurs
twice, but close in as the path shortens. They only guide a search, so rounding is ignored, and an
Op without a rule here is taken for monotone.
"""

from collections.abc import Sequence
from enum import IntEnum
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable, equal_computations
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.shape import Shape, Shape_i

from pmpdae._forms.derivatives import fixed_exponent, scalar_op
from pmpdae._forms.hoisting import rebuild
from pmpdae._graphs.entries import PUTTING, is_product, moved_inputs

_ADDITIVE = (ps.Add, ps.Sub, ps.Neg, ps.Identity, ps.Second, ps.Cast)
_INCREASING = (ps.Add, ps.Maximum, ps.Minimum, ps.Clip, ps.Second)  # in every argument


class Course(IntEnum):
    """How each entry of a variable runs along the path."""

    LINEAR = 0
    MONOTONE = 1
    TURNING = 2


class Bounds(NamedTuple):
    near: TensorVariable  # the values at the two ends
    far: TensorVariable
    low: TensorVariable
    high: TensorVariable


type Courses = dict[Variable, Course]  # of the variables that move


def is_real(x: Variable) -> bool:
    return getattr(x.type, "dtype", "").startswith("float")


def is_linear(node: Apply, courses: Courses) -> bool:
    """In those of its inputs that move."""
    moving = [each in courses for each in node.inputs]
    op = scalar_op(node)
    if not is_real(node.outputs[0]):
        return False
    if isinstance(op, ps.Mul) or is_product(node):
        return sum(moving) == 1
    if isinstance(op, ps.TrueDiv):
        return not moving[1]
    if isinstance(op, ps.Switch):
        return not moving[0]
    if isinstance(node.op, CAReduce):
        return isinstance(node.op.scalar_op, ps.Add)
    count = 2 if isinstance(node.op, PUTTING) else moved_inputs(node)
    return isinstance(op, _ADDITIVE) or (count > 0 and not any(moving[count:]))


def _is_even(node: Apply) -> bool:
    """Whether it turns where its first input passes zero."""
    op = scalar_op(node)
    if isinstance(op, ps.Pow):
        return (fixed_exponent(node) or 1) % 2 == 0
    if isinstance(op, ps.Mul):
        return len(node.inputs) == 2 and equal_computations(node.inputs[:1], node.inputs[1:])
    return isinstance(op, ps.Sqr | ps.Abs | ps.Cosh)


def _unwrapped(x: Variable, courses: Courses) -> Variable:
    """The y for which x = a y + b."""
    while x.owner and scalar_op(x.owner) and is_linear(x.owner, courses):
        moving = [each for each in x.owner.inputs if each in courses]
        if len(moving) > 1:
            break
        x = moving[0]
    return x


def common_variable(node: Apply, courses: Courses) -> Variable | None:
    """The y of a quotient (a y + b) / (c y + d), which is monotone in it."""
    if not (isinstance(scalar_op(node), ps.TrueDiv) and all(x in courses for x in node.inputs)):
        return None
    above, below = (_unwrapped(each, courses) for each in node.inputs)
    return above if equal_computations([above], [below]) else None


def _at(x: Variable, y: TensorVariable, courses: Courses) -> TensorVariable:
    """The a y + b that x is, at another y."""
    if x not in courses:
        return x
    if _unwrapped(x, courses) is x:
        return y
    return x.owner.op(*(_at(each, y, courses) for each in x.owner.inputs))


def _course(node: Apply, courses: Courses) -> Course:
    moving = [each for each in node.inputs if each in courses]
    worst = max(courses[each] for each in moving)
    op = scalar_op(node)
    if is_linear(node, courses):
        sums = is_product(node) or isinstance(node.op, (CAReduce, *PUTTING))
        mixes = sums or (isinstance(op, ps.Add | ps.Sub) and len(moving) > 1)
        return Course.TURNING if mixes and worst > Course.LINEAR else worst
    if isinstance(op, ps.Sin | ps.Cos) or _is_even(node):
        return Course.TURNING
    if len(moving) == 1 or isinstance(op, ps.Switch) or common_variable(node, courses) is not None:
        return max(worst, Course.MONOTONE)
    return Course.TURNING


def courses_in(outputs: Sequence[Variable], arguments: Sequence[Variable]) -> Courses:
    courses = dict.fromkeys(arguments, Course.LINEAR)
    for node in toposort(outputs):
        if any(x in courses for x in node.inputs) and not isinstance(node.op, Shape | Shape_i):
            courses |= dict.fromkeys(node.outputs, _course(node, courses))
    return courses


def _known(x: Variable, found: dict[Variable, Bounds]) -> Bounds:
    return found.get(x) or Bounds(x, x, x, x)


def _hull(values: Sequence[TensorVariable]) -> tuple[TensorVariable, TensorVariable]:
    return reduce(pt.minimum, values), reduce(pt.maximum, values)


def _turning_points(node: Apply, x: Bounds) -> list[TensorVariable]:
    """The first ones of a function of x, or the nearest bound in place of one that lies outside."""
    op = scalar_op(node)
    points = []
    if _is_even(node):
        points = [pt.constant(np.float64(0))]
    elif isinstance(op, ps.Sin | ps.Cos):
        half_turn = np.float64(np.pi)
        crest = half_turn / 2 if isinstance(op, ps.Sin) else np.float64(0)
        first = crest + half_turn * pt.ceil((x.low - crest) / half_turn)
        points = [first, first + half_turn]
    return [pt.clip(each, x.low, x.high) for each in points]


def _elementwise(node: Apply, x: Sequence[Bounds]) -> tuple[TensorVariable, TensorVariable]:
    """The extremes lie at the corners of the inputs' box, or at a turning point of the first."""
    op = scalar_op(node)
    if isinstance(op, _INCREASING):
        return node.op(*(each.low for each in x)), node.op(*(each.high for each in x))
    if isinstance(op, ps.Sub):
        return x[0].low - x[1].high, x[0].high - x[1].low
    if isinstance(op, ps.Switch):
        conditions = dict.fromkeys([x[0].near, x[0].far])
        lows = [pt.switch(each, x[1].low, x[2].low) for each in conditions]
        highs = [pt.switch(each, x[1].high, x[2].high) for each in conditions]
        return _hull(lows)[0], _hull(highs)[1]
    corners = [list(dict.fromkeys([each.low, each.high])) for each in x]
    corners[0] += _turning_points(node, x[0])
    if isinstance(op, ps.Mul) and _is_even(node):
        return _hull([each * each for each in corners[0]])
    return _hull([node.op(*corner) for corner in product(*corners)])


def _extremes(
    node: Apply, found: dict[Variable, Bounds], courses: Courses
) -> tuple[TensorVariable, TensorVariable] | None:
    """Of its one output, which may turn; or None to take its ends."""
    x = [_known(each, found) for each in node.inputs]
    if (y := common_variable(node, courses)) is not None:
        limits = found[y].low, found[y].high
        return _hull([node.op(*(_at(z, each, courses) for z in node.inputs)) for each in limits])
    if scalar_op(node):
        return _elementwise(node, x)
    if not (is_linear(node, courses) or isinstance(node.op, CAReduce)):
        return None
    if is_product(node):
        centres = [(each.low + each.high) / 2 for each in x]
        radii = [
            (each.high - each.low) / 2 if given in courses else abs(each.near)
            for given, each in zip(node.inputs, x, strict=True)
        ]
        centre, radius = node.op(*centres), node.op(*radii)
        return centre - radius, centre + radius
    return rebuild(node, [each.low for each in x])[0], rebuild(node, [each.high for each in x])[0]


def bounds_of(
    outputs: Sequence[TensorVariable], ends: dict[Variable, tuple[TensorVariable, TensorVariable]]
) -> list[Bounds]:
    """While each of the arguments in `ends` runs from the first of its two values to the second."""
    courses = courses_in(outputs, list(ends))
    found = {x: Bounds(*pair, *_hull(pair)) for x, pair in ends.items()}
    for node in toposort(outputs):
        if not any(each in found for each in node.inputs):
            continue
        x = [_known(each, found) for each in node.inputs]
        nears = rebuild(node, [each.near for each in x])
        fars = rebuild(node, [each.far for each in x])
        for output, near, far in zip(node.outputs, nears, fars, strict=True):
            if output not in courses:
                found[output] = Bounds(near, near, near, near)
            elif not is_real(output):
                found[output] = Bounds(near, far, near, far)
            else:
                turns = courses[output] == Course.TURNING and len(node.outputs) == 1
                extremes = _extremes(node, found, courses) if turns else None
                found[output] = Bounds(near, far, *(extremes or _hull([near, far])))
    return [_known(each, found) for each in outputs]
