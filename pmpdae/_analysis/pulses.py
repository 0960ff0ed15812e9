"""Smooth pulses in a formula, told from its Ops alone.

A pulse that is flat on both sides shows in no error estimate unless a stage falls on it. But it is
made from a part that varies slowly and passes zero there, as exp(−((t − c) / w)²) is from t − c.
A lone front, such as a sigmoid, needs no such help: the two ends of a step across it differ.
"""

from collections.abc import Hashable, Iterator
from itertools import combinations
from typing import NamedTuple

import pytensor.scalar as ps
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.subtensor import Subtensor

from pmpdae._analysis.roughness import is_even
from pmpdae._forms.derivatives import fixed_exponent, scalar_op


class _Makeup(NamedTuple):
    """What a variable reads, and each x that it holds in one of four forms."""

    reads: frozenset[Hashable] = frozenset()  # t, u, or entries of u
    evens: tuple[TensorVariable, ...] = ()  # x²
    dips: tuple[TensorVariable, ...] = ()  # 1 + x²
    exponents: tuple[TensorVariable, ...] = ()  # exp(x)
    fronts: tuple[TensorVariable, ...] = ()  # tanh(x), or 1 / (1 + exp(x))


def _joined(parts: list[_Makeup]) -> _Makeup:
    reads, *rest = zip(*parts, strict=True)
    return _Makeup(frozenset().union(*reads), *(tuple(dict.fromkeys(sum(x, ()))) for x in rest))


def _entry(node: Apply) -> Hashable:
    """One key for every mention of u[k]."""
    index = [x.data.tobytes() if isinstance(x, Constant) else x for x in node.inputs[1:]]
    return node.op, *index


def _divisor(node: Apply, parts: list[_Makeup]) -> _Makeup | None:
    op = scalar_op(node)
    if isinstance(op, ps.Pow) and (fixed_exponent(node) or 0) < 0:
        return parts[0]
    return parts[-1] if isinstance(op, ps.TrueDiv | ps.Reciprocal) else None


def _made(node: Apply, parts: list[_Makeup]) -> _Makeup:
    op, x, makeup = scalar_op(node), node.inputs[0], _joined(parts)
    if isinstance(node.op, Subtensor) and makeup.reads == {x}:
        return _Makeup(frozenset([_entry(node)]))
    if isinstance(op, ps.Sigmoid | ps.Tanh | ps.Erf | ps.Erfc | ps.ArcTan):
        return _Makeup(makeup.reads, fronts=(*makeup.fronts, x))
    if isinstance(op, ps.Exp):
        return _Makeup(makeup.reads, exponents=(x,), fronts=makeup.fronts)
    if isinstance(op, ps.Sub | ps.Neg):  # x / (1 − exp(x)) is no front, and is 0 / 0 at x = 0
        return makeup._replace(exponents=())
    if isinstance(op, ps.Add):
        return makeup._replace(dips=makeup.evens)
    if below := _divisor(node, parts):
        return makeup._replace(exponents=(), fronts=(*makeup.fronts, *below.exponents))
    if parts[0].reads and (is_even(node) or isinstance(op, ps.Abs)):
        return makeup._replace(evens=(*makeup.evens, x))
    return makeup


def _centres(node: Apply, known: dict[Variable, _Makeup], t: Variable) -> Iterator[TensorVariable]:
    op, parts = scalar_op(node), [known.get(each, _Makeup()) for each in node.inputs]
    if isinstance(op, ps.Exp):  # a Gaussian
        yield from parts[0].evens
    elif isinstance(op, ps.Cosh):  # 1 / cosh
        yield node.inputs[0]
    elif is_even(node):  # 1 − tanh²
        yield from parts[0].fronts
    if below := _divisor(node, parts):
        # A Lorentzian. One in the state is left to the guards, which follow every denominator.
        yield from (x for x in below.dips if known[x].reads == {t})
        yield from (x for each in below.evens for x in known[each].exponents)  # 1 / (1 + exp)²
        parts = [*parts[:-1], _Makeup(fronts=below.fronts + below.exponents)]
    if isinstance(op, ps.Add | ps.Sub | ps.Mul | ps.TrueDiv):  # up one front, and down another
        for one, other in combinations(parts, 2):
            pairs = ((x, y) for x in one.fronts for y in other.fronts)
            yield from (z for x, y in pairs if known[x].reads == known[y].reads for z in (x, y))


def pulse_centres(output: Variable, t: Variable, u: Variable) -> list[TensorVariable]:
    """What passes zero on each pulse in `output`, or at its two edges."""
    known = {x: _Makeup(frozenset([x])) for x in (t, u)}
    found: list[TensorVariable] = []
    for node in toposort([output]):
        if any(each in known for each in node.inputs):
            found += _centres(node, known, t)
            makeup = _made(node, [known.get(each, _Makeup()) for each in node.inputs])
            known |= dict.fromkeys(node.outputs, makeup)
    return list(dict.fromkeys(found))
