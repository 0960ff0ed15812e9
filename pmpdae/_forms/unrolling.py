"""A small graph as straight scalar code, which runs without allocating.

On two states, the arrays of a tensor graph cost ten times its arithmetic. Here each entry is a
number, or the text that names it. All are floats, truth values and indices too.
"""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pytensor.scalar as ps
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import CAReduce, Elemwise
from pytensor.tensor.extra_ops import CumOp, SearchsortedOp
from pytensor.tensor.shape import Shape, Shape_i

from pmpdae._forms.form import MOST_SCALARS
from pmpdae._graphs.entries import PUTTING, TAKING, is_product, moved_inputs, put_places, rearranged
from pmpdae._types import Array

type Scalar = str | float

MOST_LINES = 40_000

_FUNCTIONS = (
    "sign sqrt exp exp2 expm1 log log2 log10 log1p sin cos tan arcsin arccos arctan arctan2 sinh "
    "cosh tanh arcsinh arccosh arctanh floor ceil trunc"
)
_TEXTS: dict[type, str] = {
    ps.Add: "{} + {}",
    ps.Sub: "{} - {}",
    ps.Mul: "{} * {}",
    ps.TrueDiv: "{} / {}",
    ps.Pow: "{} ** {}",
    ps.Neg: "-{}",
    ps.Abs: "abs({})",
    ps.Sqr: "{0} * {0}",
    ps.Reciprocal: "1.0 / {}",
    ps.Maximum: "larger({}, {})",
    ps.Minimum: "-larger(-{}, -{})",
    ps.Clip: "-larger(-larger({}, {}), -{})",
    ps.Switch: "{1} if {0} else {2}",
    ps.LT: "1.0 * ({} < {})",
    ps.LE: "1.0 * ({} <= {})",
    ps.GT: "1.0 * ({} > {})",
    ps.GE: "1.0 * ({} >= {})",
    ps.EQ: "1.0 * ({} == {})",
    ps.NEQ: "1.0 * ({} != {})",
    ps.IsNan: "1.0 * ({0} != {0})",
    ps.IsInf: "1.0 * (abs({}) == math.inf)",
    ps.IntDiv: "np.floor({} / {})",
    ps.Mod: "{0} - {1} * np.floor({0} / {1})",
    ps.RoundHalfToEven: "np.rint({})",
    ps.Sigmoid: "1.0 / (1.0 + np.exp(-{}))",
    ps.Softplus: "larger({0}, 0.0) + np.log1p(np.exp(-abs({0})))",
    ps.Erf: "math.erf({})",
    ps.Erfc: "math.erfc({})",
}
_LOGIC: dict[type, str] = {
    ps.AND: "{} * {}",
    ps.OR: "larger({}, {})",
    ps.XOR: "abs({} - {})",
    ps.Invert: "1.0 - {}",
}


@dataclass(frozen=True)
class Stored:
    """An input that lies in a vector from `start` on, where a moving index can find its rows."""

    vector: str
    start: str
    shape: tuple[Scalar, ...]


def text(x: Scalar) -> str:
    if isinstance(x, str):
        return x
    return f"({float(x)!r})".replace("inf", "math.inf").replace("nan", "math.nan")


def _objects(x: object) -> Array:
    return np.asarray(x, object) if isinstance(x, str) else np.asarray(x).astype(object)


def _is_symbolic(x: Array) -> bool:
    return isinstance(x, np.ndarray) and x.dtype == object


def is_by_row(node: Apply) -> bool:
    first, *rest = node.op.idx_list
    return first == 0 and all(each == slice(None) for each in rest)


def _each(function: Callable[..., Scalar], *arrays: Array) -> Array:
    return _objects(np.frompyfunc(function, len(arrays), 1)(*map(_objects, arrays)))


class Unroller:
    """Collects statements. Its methods raise NotImplementedError for what it cannot write."""

    def __init__(self) -> None:
        self._names: dict[str, str] = {}

    def lines(self, stores: Sequence[str]) -> list[str]:
        """The statements that `stores` need, and then those."""
        needed, kept = set(re.findall(r"\bx\d+", " ".join(stores))), []
        for expression, name in reversed(self._names.items()):
            if name in needed:
                needed.update(re.findall(r"\bx\d+", expression))
                kept.append(f"{name} = {expression}")
        if len(kept) > MOST_LINES:
            raise NotImplementedError("it is too long")
        return [*reversed(kept), *stores]

    def name(self, expression: str) -> str:
        return self._names.setdefault(expression, f"x{len(self._names)}")

    def run(
        self, outputs: Sequence[Variable], inputs: Mapping[Variable, Array | Stored]
    ) -> list[Array]:
        self._stored = {x: each for x, each in inputs.items() if isinstance(each, Stored)}
        self._values = {x: each for x, each in inputs.items() if not isinstance(each, Stored)}
        for node in toposort(outputs):
            results = self._from_stored(node) or self._apply(node)
            if any(np.size(each) > MOST_SCALARS for each in results):
                raise NotImplementedError("an intermediate tensor is large")
            for x, each in zip(node.outputs, results, strict=True):
                settled = _is_symbolic(each) and not any(isinstance(y, str) for y in each.flat)
                self._values[x] = each.astype(x.type.dtype) if settled else each
        return [_objects(self._value(each)) for each in outputs]

    def _value(self, x: Variable) -> Array:
        if isinstance(x, Constant):
            return x.data
        if x not in self._values:
            stored, shape = self._stored[x], x.type.shape
            if None in shape or math.prod(shape) > MOST_SCALARS:
                raise NotImplementedError("an input is large, or of unknown size")
            places = [f"{stored.vector}[{stored.start} + {k}]" for k in range(math.prod(shape))]
            self._values[x] = np.array([self.name(p) for p in places], object).reshape(shape)
        return self._values[x]

    def _from_stored(self, node: Apply) -> list[Array] | None:
        """What reads a table without writing it out."""
        op, stored = node.op, self._stored.get(node.inputs[0]) if node.inputs else None
        if stored is None:
            return None
        if isinstance(op, Shape | Shape_i):
            return [np.array(stored.shape, object)[(op.i, ...) if isinstance(op, Shape_i) else ...]]
        where = f"{stored.vector}, {stored.start}, {text(stored.shape[0])}" if stored.shape else ""
        if isinstance(op, SearchsortedOp) and len(node.inputs) == 2:
            call = f"rank({where}, {{}}, {op.side == 'right'})"
            return [_each(lambda x: self.name(call.format(text(x))), self._value(node.inputs[1]))]
        row = node.inputs[0].type.shape[1:]
        by_rows = isinstance(op, TAKING) and is_by_row(node) and None not in row
        if by_rows and node.inputs[1].type.dtype != "bool" and "integers" not in stored.vector:
            index, width = _objects(self._value(node.inputs[1])), math.prod(row)
            found = _each(
                lambda k, column: self.name(f"item({where}, {text(k)}, {width}, {column})"),
                index[..., None],
                np.arange(width),
            )
            return [found.reshape((*index.shape, *row))]
        return None

    def _apply(self, node: Apply) -> list[Array]:
        op = node.op
        x, dtype = [self._value(each) for each in node.inputs], node.outputs[0].type.dtype
        if isinstance(op, Shape | Shape_i) or not any(map(_is_symbolic, x)):
            storage: list[list[Array]] = [[None] for _ in node.outputs]  # type: ignore[list-item]
            with np.errstate(all="ignore"):
                op.perform(node, x, storage)
            return [cell[0] for cell in storage]
        count = 2 if isinstance(op, PUTTING) else moved_inputs(node)
        if count and any(map(_is_symbolic, x[count:])):
            return [self._by_moving_index(node, x)]
        if isinstance(op, PUTTING):
            result, given = _objects(x[0]).flatten(), _objects(x[1])
            for k, j in zip(*put_places(node, x[0].shape, given.shape, x[2:]), strict=True):
                terms = [given.flat[j]] + [result[k]] * (not op.set_instead_of_inc)
                result[k] = self._scalar(ps.add, dtype, *terms)
            return [result.reshape(x[0].shape)]
        if count:
            return rearranged(node, [*map(_objects, x[:count]), *x[count:]])
        if isinstance(op, Elemwise) and len(node.outputs) == 1:
            return [_each(lambda *y: self._scalar(op.scalar_op, dtype, *y), *x)]
        if isinstance(op, CAReduce) and x[0].size:
            axes = range(x[0].ndim) if op.axis is None else op.axis
            return [self._reduce(op.scalar_op, dtype, x[0], axes)]
        if isinstance(op, CumOp):
            combine = ps.add if op.mode == "add" else ps.mul
            step = np.frompyfunc(lambda a, b: self._scalar(combine, dtype, a, b), 2, 1)
            return [step.accumulate(x[0], op.axis)]
        if is_product(node) and min(x[0].ndim, x[1].ndim) > 1:
            products = _each(
                lambda *y: self._scalar(ps.mul, dtype, *y), x[0][..., None], x[1][..., None, :, :]
            )
            return [self._reduce(ps.add, dtype, products, [products.ndim - 2])]
        raise NotImplementedError(op)

    def _by_moving_index(self, node: Apply, x: list[Array]) -> Array:
        """Take or put one row of a computed tensor, chosen among all of them."""
        if not (isinstance(node.op, TAKING + PUTTING) and is_by_row(node)):
            raise NotImplementedError("an index or a shape is not constant")
        if node.inputs[-1].type.ndim or len(x[0]) > 64:
            raise NotImplementedError("a long tensor is indexed")
        index, count, rows = x[-1].item(), len(x[0]), _objects(x[0]).copy()

        def each(op: ps.ScalarOp, *arrays: Array) -> Array:
            return _each(lambda *y: self._scalar(op, "float64", *y), *arrays)

        taken = _objects(math.nan)
        for k in range(count):
            hit = _objects(self.name(f"1.0 * (({index} == {k}) | ({index} == {k - count}))"))
            if isinstance(node.op, TAKING):
                taken = each(ps.switch, hit, rows[k, ...], taken)
            else:
                new = x[1] if node.op.set_instead_of_inc else each(ps.add, rows[k, ...], x[1])
                rows[k, ...] = each(ps.switch, hit, new, rows[k, ...])
        return taken if isinstance(node.op, TAKING) else rows

    def _reduce(self, op: ps.ScalarOp, dtype: str, x: Array, axes: Sequence[int]) -> Array:
        if isinstance(op, ps.AND | ps.OR):
            x = _each(lambda y: self._scalar(ps.neq, "bool", y, 0.0), x)
        combine = np.frompyfunc(lambda a, b: self._scalar(op, dtype, a, b), 2, 1).reduce
        return reduce(lambda y, axis: _objects(combine(y, axis)), sorted(axes)[::-1], _objects(x))

    def _scalar(self, op: ps.ScalarOp, dtype: str, *x: Scalar) -> Scalar:
        if isinstance(op, ps.Second | ps.Identity):
            return x[-1]
        if isinstance(op, ps.Switch) and (not isinstance(x[0], str) or x[1] == x[2]):
            return x[1] if x[0] else x[2]
        if isinstance(op, ps.Mul) and 0 in x:
            return 0.0
        if isinstance(op, ps.TrueDiv | ps.Neg) and x[0] == 0:
            return 0.0
        if isinstance(op, ps.Add | ps.Mul):
            x = tuple(each for each in x if each != op.identity) or (op.identity,)
            if len(x) != 2:
                return reduce(lambda a, b: self._scalar(op, dtype, a, b), x)
        if not any(isinstance(each, str) for each in x):
            numbers = [np.bool_(y) if type(op) in _LOGIC else np.float64(y) for y in x]
            with np.errstate(all="ignore"):
                return float(np.asarray(op.impl(*numbers), dtype if dtype == "bool" else float))
        return self._written(op, dtype, x)

    def _written(self, op: ps.ScalarOp, dtype: str, x: Sequence[Scalar]) -> Scalar:
        names, ufunc = [text(each) for each in x], (getattr(op, "nfunc_spec", None) or [""])[0]
        if isinstance(op, ps.Cast):
            if dtype.startswith("float"):
                return x[0]
            return self.name(f"1.0 * ({x[0]} != 0)" if dtype == "bool" else f"np.trunc({x[0]})")
        if isinstance(op, ps.Pow) and not isinstance(x[1], str) and x[1] in range(-8, 9):
            product = " * ".join(names[:1] * abs(int(x[1])) or ["1.0"])
            return self.name(product if x[1] >= 0 else f"1.0 / ({product})")
        if dtype == "bool" and isinstance(op, ps.Add):
            return self.name(_LOGIC[ps.OR].format(*names))
        if type(op) in _TEXTS or (dtype == "bool" and type(op) in _LOGIC):
            return self.name((_TEXTS | _LOGIC)[type(op)].format(*names))
        if ufunc in _FUNCTIONS.split():
            return self.name(f"np.{ufunc}({', '.join(names)})")
        raise NotImplementedError(op)
