"""The parts of a problem's functions that an error estimate cannot be trusted to see.

An estimate sees f at a few stages, and only as far as f moves the state. Two things escape it:

- A part that is flat at every stage, with a pulse between them. To be flat on both sides, it must
  come from a function that levels off, as an exponential, a sigmoid or a quotient does. These
  parts are *searched*: bounds on them over each step tell if anything lies between the stages.
- A part that follows t alone, times a factor that is nearly zero. It leaves no trace in the
  state, but is the whole of the factor's gradient. These parts are *resolved*, on their own scale.

Together they are the signals. _kernels/loops/signals.py follows them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import DimShuffle

from pmpdae._analysis.bounds import (
    Course,
    bounds_of,
    common_variable,
    courses_in,
    is_linear,
    is_real,
)
from pmpdae._analysis.switches import MOST_CUTS, Switchboard
from pmpdae._forms.derivatives import fixed_exponent, scalar_op
from pmpdae._forms.hoisting import join
from pmpdae._graphs.arrays import Size, sizes
from pmpdae._graphs.entries import is_product
from pmpdae._graphs.evaluation import is_fixed

HIGHEST_DEGREE = 8  # a higher power of a sine, say, is a pulse
_POLYNOMIAL = (ps.Add, ps.Sub, ps.Neg, ps.Mul, ps.Sqr, ps.Abs, ps.Switch, ps.Second, ps.Cast)
_NEVER_FLAT = (ps.Sin, ps.Cos, ps.Sinh, ps.Cosh, ps.Sqrt, ps.Log, ps.Log1p, ps.Log2, ps.Log10)
_KINKS = (ps.Maximum, ps.Minimum, ps.Clip)
_RANGES = {
    ps.Sigmoid: (0, 1),
    ps.Tanh: (-1, 1),
    ps.Erf: (-1, 1),
    ps.Erfc: (0, 2),
    ps.ArcTan: (-np.pi / 2, np.pi / 2),
}
# A search weighs a change against the signal's size. Lifted by this share of its range, a sigmoid
# has no tails or zeros that look like large changes.
_LIFT = np.float64(0.1)

type Gate = tuple[TensorVariable, bool]  # a function of the modes, and whether it must be nonzero


class _Use(NamedTuple):
    """How a variable enters the functions."""

    weighted: bool  # by a factor that may be zero, and have a gradient
    outer: bool  # by some way through no function that levels off
    gates: frozenset[Gate]  # only while all these hold

    def __or__(self, other: "_Use") -> "_Use":
        weighted = self.weighted or other.weighted
        return _Use(weighted, self.outer or other.outer, self.gates & other.gates)


@dataclass(frozen=True)
class Signals:
    """Vectors, in the kernels' order: those that are only searched, both, and only resolved."""

    in_switches: list[TensorVariable]  # searched with fixed steps too
    searched: list[TensorVariable]
    both: list[TensorVariable]
    resolved: list[TensorVariable]
    follow_state: bool

    def counts(self) -> list[Size]:
        """As _kernels/contract.py lists them."""
        groups = self.in_switches, self.searched, self.both, self.resolved
        in_switches, searched, both, resolved = (sum(sizes(x)[0] for x in each) for each in groups)
        first_resolved = in_switches + searched
        last_searched = first_resolved + both
        return [in_switches, last_searched, first_resolved, both + resolved, int(self.follow_state)]

    def values(self) -> TensorVariable | None:
        return join([*self.both, *self.resolved]) if self.both or self.resolved else None

    def all_searched(self) -> TensorVariable | None:
        pieces = [*self.in_switches, *self.searched, *self.both]
        return join(pieces) if pieces else None


def bounds_along(
    x: TensorVariable, t: TensorVariable, u: TensorVariable, path: TensorVariable
) -> TensorVariable:
    """Those of x from t to path[0]. If x follows the state, the rest of `path` holds both ends'."""
    n = u.type.shape[0]
    if path.type.shape == (1,):  # x may still ask for the state's shape
        states = (pt.zeros(n, "float64"),) * 2
    else:
        states = pt.specify_shape(path[1 : n + 1], (n,)), pt.specify_shape(path[n + 1 :], (n,))
    (found,) = bounds_of([x], {t: (t, path[0]), u: states})
    return pt.concatenate(list(found))


class _Finder:
    def __init__(self, board: Switchboard, outputs: Sequence[TensorVariable]) -> None:
        self.board = board
        self.outputs = outputs
        self.nodes = list(toposort(outputs))
        self.courses = courses_in(outputs, [board.t, board.u])
        self.of_state = courses_in(outputs, [board.u]).keys()
        self.modes = {each.mode for each in board.clocks + board.levels}

    def _is_polynomial(self, node: Apply) -> bool:
        op = scalar_op(node)
        if isinstance(op, ps.Pow):
            return fixed_exponent(node) in range(HIGHEST_DEGREE + 1)
        real = is_real(node.outputs[0])
        return not (op and real) or isinstance(op, _POLYNOMIAL) or is_linear(node, self.courses)

    def _levels_off(self, node: Apply) -> bool:
        op = scalar_op(node)
        if self._is_polynomial(node) or isinstance(op, _NEVER_FLAT):
            return False
        argument = node.inputs[1 if isinstance(op, ps.TrueDiv) else 0]
        if isinstance(op, _KINKS):
            return self.courses[node.outputs[0]] == Course.TURNING
        if isinstance(op, ps.TrueDiv | ps.Reciprocal | ps.Pow) and argument in self.of_state:
            # The guards follow a saturating rate to its pole, and a power alone is no front.
            turns = self.courses[argument] == Course.TURNING
            return turns if isinstance(op, ps.Pow) else self.courses[argument] > Course.LINEAR
        return True

    def _factors(self, x: TensorVariable) -> Iterator[TensorVariable]:
        op = scalar_op(x.owner) if x.owner else None
        if isinstance(op, ps.Mul | ps.Neg):
            for each in x.owner.inputs:
                yield from self._factors(each)
        elif isinstance(op, ps.TrueDiv) and x.owner.inputs[1] not in self.courses:
            yield from self._factors(x.owner.inputs[0])
        else:
            yield x

    def _is_mode(self, x: Variable) -> bool:
        """Or a truth value made of modes."""
        if x.owner is None or x in self.courses:
            return x in self.modes
        wraps = isinstance(x.owner.op, DimShuffle) or isinstance(scalar_op(x.owner), ps.Cast)
        return x.dtype == "bool" or (wraps and self._is_mode(x.owner.inputs[0]))

    def _passed_on(self, node: Apply, position: int, use: _Use) -> _Use:
        """The use of one input, from that of the node's result."""
        op = scalar_op(node)
        x = node.inputs[position]
        others = [each for k, each in enumerate(node.inputs) if k != position]
        gates = set(use.gates)
        if isinstance(op, ps.Switch) and position > 0 and node.inputs[0] not in self.courses:
            gates.add((node.inputs[0], position == 1))
        if isinstance(op, ps.Mul):
            factors = (factor for each in others for factor in self._factors(each))
            gates.update((each, True) for each in factors if self._is_mode(each))
        fitting = frozenset(gate for gate in gates if _fits(gate[0], x, elementwise=bool(op)))
        adds = isinstance(op, ps.Add | ps.Sub | ps.Switch) or not (op or is_product(node))
        weighs = not adds and any(is_real(each) and not is_fixed(each) for each in others)
        return _Use(use.weighted or weighs, use.outer and not self._levels_off(node), fitting)

    def uses(self) -> dict[Variable, _Use]:
        uses = dict.fromkeys(self.outputs, _Use(weighted=False, outer=True, gates=frozenset()))
        for node in reversed(self.nodes):
            use = next((uses[x] for x in node.outputs if x in uses and x in self.courses), None)
            for position, x in enumerate(node.inputs):
                if use is not None and x in self.courses:
                    new = self._passed_on(node, position, use)
                    uses[x] = uses[x] | new if x in uses else new
        return uses

    def _lone_fronts(self) -> set[Variable]:
        """Monotone functions of the state that meet no other. The ends of a step show those."""
        behind: dict[Variable, frozenset[Variable]] = {}
        lone: set[Variable] = set()
        for node in self.nodes:
            x = node.outputs[0]
            if x not in self.of_state:
                continue
            sources = [behind[each] for each in node.inputs if behind.get(each)]
            monotone = self.courses[x] < Course.TURNING
            behind[x] = frozenset().union(*sources)
            if monotone and self._levels_off(node):
                behind[x] = frozenset([x])
                lone.add(x)
            elif scalar_op(node) and not monotone:
                moving = sum(each in self.courses for each in node.inputs)
                if len(sources) > 1 or (moving == 1 and not is_linear(node, self.courses)):
                    lone -= behind[x]
        return lone

    def _product_in_time(self, node: Apply) -> TensorVariable | None:
        """Its factors that follow t alone, if they are several: t exp(−t) is a pulse too."""
        if not isinstance(scalar_op(node), ps.Mul):
            return None
        timed = [
            [x for x in self._factors(each) if x in self.courses and x not in self.of_state]
            for each in node.inputs
        ]
        factors = [x for each in timed for x in each]
        if sum(map(bool, timed)) < 2:
            return None
        inner = (each for each in toposort(factors) if each.outputs[0] in self.courses)
        return pt.mul(*factors) if any(map(self._levels_off, inner)) else None

    def _levelling_part(self, node: Apply) -> TensorVariable:
        """Of a quotient in the state, that is one over its divisor.

        A numerator has its own signals, and may be a balance of fluxes, whose bounds are far wider
        than its value. A saturating rate is bounded as a whole.
        """
        x = node.outputs[0]
        is_quotient = isinstance(scalar_op(node), ps.TrueDiv) and x in self.of_state
        if is_quotient and common_variable(node, self.courses) is None:
            return pt.reciprocal(node.inputs[1])
        return x

    def found(self) -> Iterator[tuple[TensorVariable, bool, bool]]:
        """Each signal, whether it is searched, and whether it is resolved."""
        uses = self.uses()
        lone = self._lone_fronts()
        for node in self.nodes:
            x = node.outputs[0]
            if x not in uses or x not in self.courses:
                continue
            use = uses[x]
            if (product := self._product_in_time(node)) is not None:
                yield _gated(product, use.gates), True, use.outer
            if isinstance(scalar_op(node), ps.Abs) and not use.outer:
                # No switch cuts a lone kink in the state, and this one may be a pulse's peak.
                yield _gated(pt.sign(node.inputs[0]), use.gates), True, False
            if self._is_polynomial(node):
                continue
            searched = self._levels_off(node) and x not in lone
            # Within a sigmoid, an exponential grows without bound and without effect.
            tame = type(scalar_op(node)) in _RANGES or self.courses[x] == Course.TURNING
            resolved = use.weighted and x not in self.of_state and (use.outer or tame)
            if searched or resolved:
                yield _gated(_lifted(self._levelling_part(node)), use.gates), searched, resolved


def _fits(condition: TensorVariable, x: Variable, *, elementwise: bool) -> bool:
    """Whether the condition says of each entry of x if it is used."""
    if all(condition.type.broadcastable):
        return True
    pairs = zip(condition.type.broadcastable, x.type.broadcastable, strict=False)
    return elementwise and condition.ndim == x.ndim and all(one or not own for one, own in pairs)


def _gated(x: TensorVariable, gates: frozenset[Gate]) -> TensorVariable:
    """Zero while a switch has it turned off, where it may overflow or be NaN."""
    for condition, holds in sorted(gates, key=lambda gate: int(gate[0].auto_name.split("_")[-1])):
        truth = condition.squeeze() if all(condition.type.broadcastable) else condition
        branches = (x, np.float64(0)) if holds else (np.float64(0), x)
        x = pt.switch(truth, *branches)
    return x


def _lifted(x: TensorVariable) -> TensorVariable:
    if (known := _RANGES.get(type(scalar_op(x.owner)))) is None:
        return x
    low, high = map(np.float64, known)
    return (x - low) / (high - low) + _LIFT


def find_signals(board: Switchboard, functions: Sequence[TensorVariable]) -> Signals:
    """In these held functions, and in the margins of the board's switches."""
    margins = [x for each in board.clocks + board.levels for x in (each.above, each.below)]
    kinds = "in_switches", "searched", "both", "resolved"
    groups: dict[str, list[TensorVariable]] = {kind: [] for kind in kinds}
    follow_state = False
    for in_switches, outputs in (True, margins), (False, functions):
        for x, searched, resolved in _Finder(board, outputs).found():
            of_state = board.u in board.reads(x)
            if (in_switches and not searched) or (of_state and board.is_field(x)):
                continue
            follow_state |= of_state
            kind = "both" if searched and resolved else "searched" if searched else "resolved"
            # A source that moves over a mesh is followed as a whole.
            whole = x.sum() if board.size(x) > MOST_CUTS else x
            flat = pt.atleast_1d(whole).ravel().astype("float64")
            groups["in_switches" if in_switches else kind].append(flat)
    return Signals(**groups, follow_state=follow_state)
