"""Kernels for a form and its derivatives: scalar code if it is small, or else PyTensor's own."""

import math
from collections.abc import Sequence
from functools import cache
from hashlib import sha256
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key
from pytensor.tensor import TensorVariable

from pmpdae._forms import primitives
from pmpdae._forms.derivatives import pullback
from pmpdae._forms.form import MODES, STATE, TIME, VECTORS, Form, Slot
from pmpdae._forms.unrolling import Stored, Unroller, text
from pmpdae._kernels.linking import Kernel, Vector, straight, unborrowed
from pmpdae._kernels.system import Captured
from pmpdae._types import Array

_VALUE, _PULLBACK = "out: Vector", "y: Vector, out: Vector"
_SCOPE = {"__name__": __name__, "np": np, "Vector": Vector, "Captured": Captured}
_SCOPE |= {"unborrowed": unborrowed}
_CALLABLE = {"np": np, "math": math, "abs": abs, "float": float}
_CALLABLE |= {name: getattr(primitives, name) for name in ("larger", "item", "rank")}
_PRELUDE = [f"{name} = captured.{name}" for name in VECTORS]


class Result(NamedTuple):
    """A tensor, and the place in a vector that it is stored at or added to."""

    value: TensorVariable
    vector: str
    start: str
    adds: bool


class Bound:
    """A form on fresh inputs, with y for the cotangent of its output."""

    def __init__(self, form: Form) -> None:
        self.t, self.u, *slots = inputs = [each.type() for each in form.graph.inputs]
        (self.output,) = form.graph.bind(inputs)
        self.form, self.y = form, self.output.type()
        self.slots = dict(zip(slots, form.slots, strict=True))

    def gradients(self, wrt: Sequence[Variable]) -> list[TensorVariable | None]:
        modes = [x for x, slot in self.slots.items() if slot.vector == MODES]
        return pullback(self.output, self.y, wrt, [self.t, self.u, *modes])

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


def _scalar_stores(results: Sequence[Result], values: Sequence[Array]) -> list[str]:
    stores = []
    for (_, vector, start, adds), array in zip(results, values, strict=True):
        for k, x in enumerate(array.flat):
            place = f"{vector}[{start} + {k}]" if start else vector
            stores += [f"{place} {'+=' if adds else '='} {text(x)}"] * (x != 0 or not adds)
    return stores


def _general(bound: Bound, arguments: str, results: Sequence[Result]) -> Kernel:
    reached = set(ancestors([each.value for each in results]))
    texts = {x: each for x, each in bound.arrays().items() if x in reached}
    with pytensor.config.change_flags(floatX="float64"):
        outputs = [pytensor.Out(pt.atleast_1d(x.value).ravel(), borrow=True) for x in results]
        graph = pytensor.function(list(texts), outputs, mode="NUMBA").maker.fgraph
    function, key = numba_funcify_and_cache_key(graph, fgraph_name="form")
    body = [*_PRELUDE, f"r = _function({', '.join(texts.values())})"]
    for k, (_, vector, start, adds) in enumerate(results):
        if not start:
            body.append(f"{vector} += r[{k}][0]")
            continue
        if vector == "out":
            body.append(
                f"if r[{k}].size > out.size: raise ValueError('f returns too many values.')"
            )
        body.append(f"into, new = {vector}[{start} :], r[{k}]")
        body.append(f"for i in range(new.size): into[i] {'+=' if adds else '='} new[i]")
    key = f"{key}{pytensor.__version__}" if key and pytensor.config.numba__cache else None
    return _compiled(arguments, body, function, key, allocates=True)


def _kernel(bound: Bound, arguments: str, results: Sequence[Result]) -> Kernel:
    if bound.form.small:
        try:
            unroller = Unroller()
            values = unroller.run([each.value for each in results], bound.scalars(unroller))
            return _unrolled(arguments, unroller.lines(_scalar_stores(results, values)))
        except (NotImplementedError, IndexError):
            pass
    return _general(bound, arguments, results)


@cache
def value_kernel(form: Form) -> Kernel:
    bound = Bound(form)
    return _kernel(bound, _VALUE, [Result(bound.output, "out", "0", False)])


@cache
def state_pullback_kernel(form: Form) -> Kernel:
    """It overwrites its result."""
    bound = Bound(form)
    (bar,) = bound.gradients([bound.u])
    result = Result(bound.u.zeros_like() if bar is None else bar, "out", "0", False)
    return _kernel(bound, _PULLBACK, [result])


@cache
def pullback_kernel(form: Form, wrt: frozenset[int]) -> Kernel | None:
    """It adds to the gradients of all that `wrt` names. None if the form reads none of it."""
    bound = Bound(form)
    places = {bound.u: ("out", "0")} if STATE in wrt else {}
    places |= {bound.t: ("captured.t_bar", "")} if TIME in wrt else {}
    for x, slot in bound.slots.items():
        if slot.vector in wrt:
            places[x] = f"captured.{VECTORS[slot.vector]}_bar", _start(slot)
    found = zip(bound.gradients(list(places)), places.values(), strict=True)
    results = [Result(bar, *place, True) for bar, place in found if bar is not None]
    return _kernel(bound, _PULLBACK, results) if results else None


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
        stores = _scalar_stores([Result(bar, "out", "0", False)], [np.array(rows)])
        return _unrolled(_VALUE, unroller.lines(stores))
    except (NotImplementedError, IndexError):
        return None
