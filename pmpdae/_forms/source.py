"""Kernels for a form and its derivatives: scalar code if it is small, or else PyTensor's own."""

import math
import threading
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from hashlib import sha256
from itertools import count
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key
from pytensor.tensor import TensorVariable

from pmpdae._forms import primitives
from pmpdae._forms.derivatives import pullback
from pmpdae._forms.form import MODES, STATE, TIME, VECTORS, Form, Slot
from pmpdae._forms.unrolling import Stored, Unroller, is_by_row, text
from pmpdae._graphs.arrays import sizes
from pmpdae._graphs.entries import TAKING
from pmpdae._graphs.precision import double_precision
from pmpdae._kernels.linking import Kernel, Vector, straight, unborrowed
from pmpdae._kernels.problem import Captured
from pmpdae._types import Array

_VALUE, _PULLBACK = "out: Vector", "y: Vector, out: Vector"
_SCOPE = {"__name__": __name__, "np": np, "Vector": Vector, "Captured": Captured}
_SCOPE |= {"unborrowed": unborrowed}
_CALLABLE = {"np": np, "math": math, "abs": abs, "float": float}
_CALLABLE |= {name: getattr(primitives, name) for name in ("larger", "item", "add_item", "rank")}
_PRELUDE = [f"{name} = captured.{name}" for name in VECTORS]


class Result(NamedTuple):
    """A tensor, and the place in a vector that it is stored at or added to."""

    value: TensorVariable
    vector: str
    start: str
    adds: bool
    places: TensorVariable | None = None  # of its entries from `start` on, unless they are in a row


class Bound:
    """A form on fresh inputs, with y for the cotangent of its output."""

    def __init__(self, form: Form) -> None:
        self.t, self.u, *slots = inputs = [each.type() for each in form.graph.inputs]
        (self.output,) = form.graph.bind(inputs)
        self.form, self.y = form, self.output.type()
        self.slots = dict(zip(slots, form.slots, strict=True))

    def _arguments(self) -> list[Variable]:
        modes = [x for x, slot in self.slots.items() if slot.vector == MODES]
        return [self.t, self.u, *modes]

    def gradients(self, wrt: Sequence[Variable]) -> list[TensorVariable | None]:
        return pullback(self.output, self.y, wrt, self._arguments())

    def lookups(self, tables: Collection[Variable]) -> list[TensorVariable]:
        """The rows that the form takes from these slots, by an index that moves."""
        return [
            node.outputs[0]
            for node in toposort([self.output])
            if isinstance(node.op, TAKING)
            and node.inputs[0] in tables
            and is_by_row(node)
            and node.inputs[1].type.dtype != "bool"
        ]

    def gradients_with_rows(
        self, wrt: Sequence[Variable], rows: Sequence[TensorVariable]
    ) -> list[TensorVariable | None]:
        """Those of `wrt` and then of `rows`, which pass nothing on to their tables."""
        if not rows:
            return self.gradients(wrt)
        stand_ins = {each: each.type() for each in rows}
        output = clone_replace(self.output, stand_ins)
        arguments = [*self._arguments(), *stand_ins.values()]
        bars = pullback(output, self.y, [*wrt, *stand_ins.values()], arguments)
        back = {new: old for old, new in stand_ins.items()}
        return [None if bar is None else graph_replace(bar, back, strict=False) for bar in bars]

    def scalars(self, unroller: Unroller) -> dict[Variable, Array | Stored]:
        inputs: dict[Variable, Array | Stored] = {self.t: np.array("t", object)}
        inputs[self.u] = Stored("u", "0", self.u.type.shape)
        inputs[self.y] = Stored("y", "0", self.y.type.shape)
        for x, slot in self.slots.items():
            shape = [
                unroller.name(f"float(integers[{slot.header + 2 + k}])") if size is None else size
                for k, size in enumerate(x.type.shape)
            ]
            inputs[x] = Stored(VECTORS[slot.vector], _start(slot), tuple(shape))
        return inputs

    def arrays(self) -> dict[Variable, str]:
        texts = {self.t: "np.asarray(t)", self.u: "unborrowed(u)", self.y: "unborrowed(y)"}
        for x, slot in self.slots.items():
            stop, shape = f"integers[{slot.header + 1}]", list(map(str, x.type.shape))
            if slot.start is None:
                shape = [f"integers[{slot.header + 2 + k}]" for k in range(x.ndim)]
            else:
                stop = str(slot.start + math.prod(x.type.shape))
            reshape = "" if x.ndim == 1 else f".reshape(({''.join(f'{k},' for k in shape)}))"
            texts[x] = f"{VECTORS[slot.vector]}[{_start(slot)} : {stop}]{reshape}"
        return texts


def _start(slot: Slot) -> str:
    return f"integers[{slot.header}]" if slot.start is None else str(slot.start)


_KERNELS: dict[str, Kernel] = {}
_BUILDING = threading.RLock()


@contextmanager
def _building() -> Iterator[None]:
    """One thread at a time: NumPyro's chains ask for their kernels at once."""
    with _BUILDING, double_precision():
        yield


def _compiled(
    arguments: str, body: Sequence[str], function: object, key: str | None, *, allocates: bool
) -> Kernel:
    """`body` calls `function`, for which `key` stands. Forms with the same key share a kernel."""
    head = f"def form(t: float, u: Vector, captured: Captured, {arguments}) -> None:"
    source = "\n    ".join([head, *body, "return None"])
    digest = sha256(f"{source}{key}".encode()).hexdigest()[:24]
    if key is None or digest not in _KERNELS:
        scope = _SCOPE | {"_function": function}
        exec(source, scope)
        _KERNELS[digest] = Kernel(scope["form"], allocates=allocates, key=key and digest)
    return _KERNELS[digest]


def _unrolled(arguments: str, lines: Sequence[str]) -> Kernel:
    names = ["t", "u", "captured", *(x.partition(":")[0] for x in arguments.split(", "))]
    function = straight([*_PRELUDE, *lines], names, _CALLABLE)
    key = str([*lines, *(getattr(each, "link", "") for each in _CALLABLE.values())])
    return _compiled(
        arguments, [f"_function(({', '.join(names)}))"], function, key, allocates=False
    )


def _scalar_stores(result: Result, values: Array, places: Array | None = None) -> list[str]:
    stores = []
    for k, x in enumerate(values.flat):
        if result.adds and x == 0:
            continue
        if places is not None:
            where = f"{result.vector}, {result.start}, {text(places.flat[k])}"
            stores.append(f"_ = add_item({where}, {text(x)})")
        else:
            place = f"{result.vector}[{result.start} + {k}]" if result.start else result.vector
            stores.append(f"{place} {'+=' if result.adds else '='} {text(x)}")
    return stores


def _tensors(results: Sequence[Result]) -> list[TensorVariable]:
    """Their values, and then the places of those that have them."""
    places = [each.places for each in results if each.places is not None]
    return [*(each.value for each in results), *places]


def _general(bound: Bound, arguments: str, results: Sequence[Result]) -> Kernel:
    reached = set(ancestors(_tensors(results)))
    texts = {x: each for x, each in bound.arrays().items() if x in reached}
    outputs = [pytensor.Out(pt.atleast_1d(x).ravel(), borrow=True) for x in _tensors(results)]
    graph = pytensor.function(list(texts), outputs, mode="NUMBA").maker.fgraph
    function, key = numba_funcify_and_cache_key(graph, fgraph_name="form")
    body = [*_PRELUDE, f"r = _function({', '.join(texts.values())})"]
    scattered = count(len(results))
    for k, (_, vector, start, adds, places) in enumerate(results):
        if not start:
            body.append(f"{vector} += r[{k}][0]")
            continue
        if vector == "out":
            body.append(
                f"if r[{k}].size > out.size: raise ValueError('f returns too many values.')"
            )
        body.append(f"into, new = {vector}[{start} :], r[{k}]")
        place = "i" if places is None else f"r[{next(scattered)}][i]"
        body.append(f"for i in range(new.size): into[{place}] {'+=' if adds else '='} new[i]")
    key = f"{key}{pytensor.__version__}" if key and pytensor.config.numba__cache else None
    return _compiled(arguments, body, function, key, allocates=True)


def _kernel(bound: Bound, arguments: str, results: Sequence[Result]) -> Kernel:
    if bound.form.small:
        try:
            unroller = Unroller()
            arrays = unroller.run(_tensors(results), bound.scalars(unroller))
            places = iter(arrays[len(results) :])
            stores = []
            for result, values in zip(results, arrays, strict=False):
                own = None if result.places is None else next(places)
                stores += _scalar_stores(result, values, own)
            return _unrolled(arguments, unroller.lines(stores))
        except (NotImplementedError, IndexError):
            pass
    return _general(bound, arguments, results)


@_building()
@cache
def value_kernel(form: Form) -> Kernel:
    bound = Bound(form)
    return _kernel(bound, _VALUE, [Result(bound.output, "out", "0", False)])


@_building()
@cache
def state_pullback_kernel(form: Form) -> Kernel:
    """It overwrites its result."""
    bound = Bound(form)
    (bar,) = bound.gradients([bound.u])
    result = Result(bound.u.zeros_like() if bar is None else bar, "out", "0", False)
    return _kernel(bound, _PULLBACK, [result])


def _places(table: TensorVariable, index: TensorVariable) -> TensorVariable:
    """Where the entries of table[index] lie in the flattened table."""
    length, *row = sizes(table)
    width = math.prod(row)
    columns = np.arange(width) if isinstance(width, int) else pt.arange(width)
    return (pt.as_tensor(index).astype("int64") % length)[..., None] * width + columns


@_building()
@cache
def pullback_kernel(form: Form, wrt: frozenset[int]) -> Kernel | None:
    """It adds to the gradients of all that `wrt` names. None if the form reads none of it."""
    bound = Bound(form)
    places = {bound.u: ("out", "0")} if STATE in wrt else {}
    places |= {bound.t: ("captured.t_bar", "")} if TIME in wrt else {}
    for x, slot in bound.slots.items():
        if slot.vector in wrt:
            places[x] = f"captured.{VECTORS[slot.vector]}_bar", _start(slot)
    # The gradient of a whole table would cost its length at every call.
    rows = bound.lookups(places.keys() - {bound.t, bound.u})
    bars = bound.gradients_with_rows(list(places), rows)
    results = []
    for x, bar in zip([*places, *rows], bars, strict=True):
        if bar is not None and x in places:
            results.append(Result(bar, *places[x], adds=True))
        elif bar is not None:
            table, index = x.owner.inputs
            results.append(Result(bar, *places[table], adds=True, places=_places(table, index)))
    return _kernel(bound, _PULLBACK, results) if results else None


@_building()
@cache
def jacobian_kernel(form: Form) -> Kernel | None:
    """The rows of a small form's whole Jacobian, if it can be unrolled."""
    bound, unroller = Bound(form), Unroller()
    (bar,), n = bound.gradients([bound.u]), bound.u.type.shape[0]
    if bar is None or not form.small:
        return None
    try:
        inputs = bound.scalars(unroller)
        rows = [unroller.run([bar], inputs | {bound.y: y})[0] for y in np.eye(n)]
        stores = _scalar_stores(Result(bar, "out", "0", False), np.array(rows))
        return _unrolled(_VALUE, unroller.lines(stores))
    except (NotImplementedError, IndexError):
        return None
