"""The discontinuities of a problem's functions, found in their graphs and held on one branch.

Each comparison, sign, floor or table interval that moves becomes a mode: an input that the loop
sets. With the modes held, the functions are smooth. Beside each mode stands its interval: by how
much its argument is above the lower end and below the upper one, and the mode that it would take.

The same pass notes where f ends, for _kernels/nonlinear/guards.py.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort, walk
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.extra_ops import SearchsortedOp
from pytensor.tensor.math import Argmax
from pytensor.tensor.shape import Shape, Shape_i

from pmpdae._analysis.roughness import (
    COMPARISONS,
    INTERVALS,
    ONE,
    can_jump,
    factors,
    may_switch,
    nested_switches,
    unconditional_inputs,
)
from pmpdae._forms.derivatives import fixed_exponent, scalar_op
from pmpdae._forms.hoisting import rebuild
from pmpdae._graphs.arrays import Size, sizes
from pmpdae._graphs.entries import PUTTING, is_product, moved_inputs
from pmpdae._graphs.evaluation import fold
from pmpdae._graphs.lookup import Lookup
from pmpdae._graphs.sample import Sample, Unknowable

MOST_CUTS = 256  # a larger array of switches, among more states than this, is a field
ZERO = np.float64(0)
OUTSIDE = np.float64(np.inf)  # the mode of an argument that has left its table


class Unblendable(Exception):
    """A field's switch is used where a share of each branch has no meaning, as in an index."""


@dataclass(frozen=True)
class Switch:
    mode: TensorVariable
    shape: Sequence[Size]
    above: TensorVariable  # the lower end of its interval
    below: TensorVariable  # the upper end
    own: TensorVariable


@dataclass
class Switchboard:
    """Rewrites functions of t and u, and collects what it finds in them."""

    t: TensorVariable
    u: TensorVariable
    sample: Sample
    blends: bool  # whether large arrays of switches may be fields
    clocks: list[Switch] = field(default_factory=list)
    levels: list[Switch] = field(default_factory=list)
    fields: list[Switch] = field(default_factory=list)
    denominators: list[TensorVariable] = field(default_factory=list)
    bases: list[TensorVariable] = field(default_factory=list)
    table_margins: list[TensorVariable] = field(default_factory=list)
    knots: list[Size] = field(default_factory=list)  # of each table that cuts steps
    jumps: bool = False  # whether the last function has a switch that is no mere kink
    _new: dict[Variable, Variable] = field(default_factory=dict)
    _nested: set[Apply] = field(default_factory=set)
    _soft: set[Variable] = field(default_factory=set)

    def held(self, output: TensorVariable, *, watched: bool = False) -> TensorVariable:
        """`output` with modes in place of its switches. If `watched`, its own sign is one too."""
        new, moving, self.jumps = self._new, {self.t, self.u}, False
        always = set(walk([output], unconditional_inputs))
        self._nested |= nested_switches(output, moving, watched)
        for node in toposort([output]):
            if moving.isdisjoint(node.inputs):
                continue
            moving.update(node.outputs)
            self.jumps |= can_jump(node)
            if node.outputs[0] not in new:
                inputs = [new.get(each, each) for each in node.inputs]
                results = self._replace(node, inputs, node.outputs[0] in always)
                new.update(zip(node.outputs, results, strict=True))
        return new.get(output, output)

    def guarded(self, output: TensorVariable) -> TensorVariable:
        """`output` with its guards noted, and its switches left as they are.

        This is for the storage. Steps difference it, and a held branch would change what it holds.
        """
        new: dict[Variable, Variable] = {self.u: self.u}
        always = set(walk([output], unconditional_inputs))
        for node in toposort([output]):
            if new.keys().isdisjoint(node.inputs):
                continue
            x = [new.get(each, each) for each in node.inputs]
            if isinstance(node.op, Lookup):
                results = self._lookup(node.op, *x, cuts=False)
            else:
                results = rebuild(node, self._guarded(node, x, node.outputs[0] in always))
            new.update(zip(node.outputs, results, strict=True))
        return new.get(output, output)

    def add_triggers(self, functions: Sequence[TensorVariable]) -> None:
        """Watch the signs of the events' functions. These must come last."""
        self.levels += [self._comparison(x, x > 0) for x in functions]

    def reads(self, x: Variable) -> set[Variable]:
        """Those of t and u that x follows while the modes are held."""

        def parents(y: Variable) -> list[Variable]:
            return y.owner.inputs if y.owner and not isinstance(y.owner.op, Shape | Shape_i) else []

        return {self.t, self.u}.intersection(walk([x], parents))

    def size(self, x: Variable) -> int:
        try:
            return int(self.sample[x].size)
        except Unknowable:
            return 1

    def is_field(self, x: Variable) -> bool:
        return self.blends and min(self.size(x), self.u.type.shape[0]) > MOST_CUTS

    def _mode(self, own: TensorVariable) -> tuple[TensorVariable, list[Size]]:
        shape: list[Size | None] = list(own.type.shape)
        known = not any(isinstance(each, SharedVariable) for each in ancestors([own]))
        try:
            value = self.sample[own]
            shape = list(value.shape) if known else shape
        except Unknowable:
            value = None
        mode = pt.tensor(dtype="float64", shape=shape)
        if value is not None:
            self.sample.values[mode] = np.asarray(np.where(np.isfinite(value), value, 0), float)
        return mode, [own.shape[k] if size is None else size for k, size in enumerate(shape)]

    def _comparison(self, x: TensorVariable, own: TensorVariable) -> Switch:
        """Its mode is 1 where x is above zero."""
        mode, shape = self._mode(own)
        margins = pt.switch(mode, x, ONE), pt.switch(mode, ONE, -x)
        return Switch(mode, shape, *margins, own.astype("float64"))

    def _add(self, switch: Switch, x: Variable, *, blendable: bool = False) -> TensorVariable:
        on_state = {self.u, *(each.mode for each in self.levels + self.fields)}
        if blendable and self.is_field(x):
            self.fields.append(switch)
            self._soft.add(switch.mode)
        else:
            (self.clocks if on_state.isdisjoint(ancestors([x])) else self.levels).append(switch)
        return switch.mode

    def _exceeds(self, x: TensorVariable, own: TensorVariable) -> TensorVariable:
        return self._add(self._comparison(x, own), x, blendable=True)

    def _rounded(self, op: ps.ScalarOp, x: TensorVariable) -> TensorVariable:
        own = pt.elemwise.Elemwise(op)(x)
        mode, shape = self._mode(own)
        low, high = INTERVALS[type(op)](mode)
        return self._add(Switch(mode, shape, x - low, high - x, own), x)

    def _interval(
        self, ends: TensorVariable, x: TensorVariable, own: TensorVariable
    ) -> TensorVariable:
        """The k for which x lies between ends[k] and ends[k + 1]."""
        self.knots.append(sizes(ends)[0])
        mode, shape = self._mode(own)
        k = mode.astype("int64")
        self._add(Switch(mode, shape, x - ends[k], ends[k + 1] - x, own), x)
        return k

    def _lookup(
        self,
        op: Lookup,
        knots: TensorVariable,
        rows: TensorVariable,
        x: TensorVariable,
        *,
        cuts: bool = True,
    ) -> list[Variable]:
        if self.reads(knots) or self.reads(rows):
            raise TypeError("A table's times and values must not depend on t or u.")
        on_state = self.u in self.reads(x)
        slack = np.float64(op.rounding) * abs(knots).max() + on_state * 1e-7 * (
            knots[-1] - knots[0]
        )
        first, last = fold(knots[0] - slack), fold(knots[-1] + slack)
        k = pt.searchsorted(fold(knots[1:-1]), x, "right")
        if op.smooth or not cuts or (on_state and self.is_field(x)) or not self.reads(x):
            self.table_margins.append(pt.minimum(x - first, last - x))
        else:
            ends = fold(pt.concatenate([first[None], knots[1:-1], last[None]]))
            k = self._interval(ends, x, pt.switch((x >= first) & (x <= last), k, OUTSIDE))
        return table_row(knots, rows, x, k)

    def _replace(self, node: Apply, x: list[TensorVariable], always: bool) -> list[Variable]:
        if not self._soft.isdisjoint(x):
            return self._blended(node, x)
        if isinstance(node.op, Lookup):
            return self._lookup(node.op, *x)
        dtype = getattr(node.outputs[0].type, "dtype", "")
        reads = set().union(*map(self.reads, x)) if may_switch(node) else set()
        result = None
        if reads and any(each.dtype.startswith("float") for each in x):
            result = self._switched(node, x, self.u in reads)
        if result is None:
            return rebuild(node, self._guarded(node, x, always))
        return [result if result in self._soft else result.astype(dtype)]

    def _switched(
        self, node: Apply, x: list[TensorVariable], on_state: bool
    ) -> TensorVariable | None:
        op = scalar_op(node)
        if isinstance(op, COMPARISONS):
            gap = x[0] - x[1] if isinstance(op, ps.GT | ps.GE) else x[1] - x[0]
            return self._exceeds(gap, node.op(*x))
        if isinstance(op, ps.Sign):
            return self._exceeds(x[0], x[0] > 0) - self._exceeds(-x[0], x[0] < 0)
        if type(op) in INTERVALS or isinstance(op, ps.Cast):
            return self._rounded(ps.trunc if isinstance(op, ps.Cast) else op, x[0])
        if isinstance(op, ps.IntDiv | ps.Mod):
            k = self._rounded(ps.floor, x[0] / x[1])
            return k if isinstance(op, ps.IntDiv) else x[0] - x[1] * k
        if isinstance(node.op, SearchsortedOp) and len(x) == 2 and not self.reads(x[0]):
            far = pt.constant(np.array([1e150]))
            ends = fold(pt.concatenate([-far, x[0].astype("float64"), far]))
            return self._interval(ends, x[1], node.op(*x).astype("float64"))
        if isinstance(node.op, Argmax) and node.outputs[0].ndim == 0:
            entries = x[0].ravel()
            mode, shape = self._mode(own := pt.argmax(entries).astype("float64"))
            k = mode.astype("int64")
            lead = entries[k] - entries[k].set(-np.float64(1e150)).max()
            return self._add(Switch(mode, shape, lead, pt.constant(ONE), own), lead)
        # A lone kink in the state keeps the gradient right. Any other may be part of a pulse.
        if (on_state and node not in self._nested) or op is None or self.is_field(node.op(*x)):
            return None
        if isinstance(op, ps.Abs):
            return self._larger(x[0], -x[0])
        if isinstance(op, ps.Clip):
            return -self._larger(-self._larger(x[0], x[1]), -x[2])
        return self._larger(*x) if isinstance(op, ps.Maximum) else -self._larger(-x[0], -x[1])

    def _larger(self, a: TensorVariable, b: TensorVariable) -> TensorVariable:
        return pt.switch(self._exceeds(a - b, a > b), a, b)

    def _guarded(self, node: Apply, x: list[TensorVariable], always: bool) -> list[TensorVariable]:
        """Note a divisor or a base. A fractional power of an overshoot below zero is that of 0."""
        op = scalar_op(node)
        if not isinstance(op, ps.TrueDiv | ps.Reciprocal | ps.Log | ps.Pow | ps.Sqrt):
            return x
        argument = x[1] if isinstance(op, ps.TrueDiv) else x[0]
        if self.u not in self.reads(argument):
            return x
        exponent: float | None = 0.5 if isinstance(op, ps.Sqrt) else -1.0
        exponent = fixed_exponent(node) if isinstance(op, ps.Pow) else exponent
        if exponent is not None and exponent < 0:
            self.denominators += [each for each in factors(argument) if self.u in self.reads(each)]
        if exponent is not None and exponent % 1 == 0:
            return x
        base = argument if exponent else pt.switch(pt.eq(x[1], pt.floor(x[1])), ONE, argument)
        self.bases += [base] * always
        return [pt.switch(base < 0, ZERO, argument), *x[1:]]

    def _blended(self, node: Apply, x: list[TensorVariable]) -> list[Variable]:
        """A node with a truth value among its inputs that may be any share from 0 to 1."""
        op, soft = scalar_op(node), [each in self._soft for each in x]
        if isinstance(op, ps.Switch) and soft[0]:
            mixed = pt.switch(pt.eq(x[0], 0), x[2], x[2] + x[0] * (x[1] - x[2]))
            results = [pt.switch(pt.eq(x[0], 1), x[1], mixed)]
        elif isinstance(op, ps.AND | ps.OR):
            results = [x[0] * x[1] if isinstance(op, ps.AND) else x[0] + x[1] - x[0] * x[1]]
        elif isinstance(op, ps.Invert | ps.Cast):
            results = [ONE - x[0] if isinstance(op, ps.Invert) else x[0]]
        elif isinstance(op, ps.Add | ps.Sub | ps.Mul | ps.Neg | ps.TrueDiv | ps.Switch | ps.Second):
            results = [node.op(*x)]
        elif isinstance(node.op, CAReduce) and isinstance(node.op.scalar_op, ps.Add):
            results = [x[0].sum(node.op.axis)]
        elif is_product(node) or isinstance(node.op, Shape | Shape_i):
            return rebuild(node, x)
        elif not any(soft[2 if isinstance(node.op, PUTTING) else moved_inputs(node) :]):
            results = rebuild(node, x)
        else:
            raise Unblendable(node.op)
        pairs = zip(results, node.outputs, strict=True)
        self._soft.update(new for new, old in pairs if not old.dtype.startswith("float"))
        return results


def table_row(
    knots: TensorVariable, rows: TensorVariable, x: TensorVariable, k: TensorVariable
) -> list[Variable]:
    """The outputs of a `Lookup`, continued from interval k."""
    slope = fold((rows[1:] - rows[:-1]) / (knots[1:] - knots[:-1])[:, None])[k]
    return [rows[k] + (x - knots[k])[..., None] * slope, slope, k]


def unheld(output: TensorVariable) -> TensorVariable:
    """For a function that is only evaluated at a point. It is infinite outside a table."""
    new: dict[Variable, Variable] = {}
    for node in toposort([output]):
        x = [new.get(each, each) for each in node.inputs]
        if isinstance(node.op, Lookup):
            row, *rest = table_row(
                x[0], x[1], x[2], pt.searchsorted(fold(x[0][1:-1]), x[2], "right")
            )
            inside = ((x[2] >= x[0][0]) & (x[2] <= x[0][-1]))[..., None]
            new.update(zip(node.outputs, [pt.switch(inside, row, OUTSIDE), *rest], strict=True))
        elif any(each in new for each in node.inputs):
            new.update(zip(node.outputs, rebuild(node, x), strict=True))
    return new.get(output, output)


def count(switches: Sequence[Switch]) -> Size:
    return sum(math.prod(each.shape) for each in switches)


def margins(switches: Sequence[Switch]) -> TensorVariable:
    """What a `Watch` reads."""
    parts = [(x.above, x.mode) for x in switches] + [(x.below, x.mode) for x in switches]
    parts += [(x.own, x.mode) for x in switches]
    return pt.concatenate([pt.atleast_1d(pt.second(mode, x)).ravel() for x, mode in parts])
