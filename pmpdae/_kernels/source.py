"""Kernels for the user's f and its pullbacks. All generated source text is here."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from hashlib import sha256
from typing import Any

import numpy as np
import pytensor
import pytensor.scalar as ps
from pytensor.gradient import NullTypeGradError, grad
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.fg import FrozenFunctionGraph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key

from pmpdae._kernels.jit import Kernel, Vector
from pmpdae._kernels.system import Captured
from pmpdae._kernels.vectors import add

# The vectors of `Captured`. Parameters depend on a model's variables, and data does not.
PARAMETERS, DATA, INTEGERS = range(3)
_VECTORS = ("captured.parameters", "captured.data", "captured.integers")


@dataclass(frozen=True)
class Form:
    """The graph of f, from t, u and slots. If `unrolled`, all are scalars, one for each entry."""

    graph: FrozenFunctionGraph
    slots: tuple[tuple[int, int], ...]  # the vector that holds each, and its number of dimensions
    unrolled: bool
    uses_state: bool


_UFUNCS = (
    "abs sign sqrt exp exp2 expm1 log log2 log10 log1p sin cos tan arcsin arccos arctan arctan2 "
    "sinh cosh tanh arcsinh arccosh arctanh floor ceil maximum minimum square negative subtract "
    "true_divide less less_equal greater greater_equal equal not_equal isnan isinf"
)
_EXPRESSIONS: dict[type, Any] = {
    ps.Add: lambda *terms: " + ".join(terms),
    ps.Mul: lambda *factors: " * ".join(factors),
    ps.Pow: lambda x, y: f"float({x}) ** {y.replace('.0)', ')')}",  # whole powers become products
    ps.AND: "{} & {}".format,
    ps.OR: "{} | {}".format,
    ps.Switch: "{1} if {0} else {2}".format,
    ps.Second: "{1}".format,
    ps.Identity: "{}".format,
    ps.Reciprocal: "1.0 / {}".format,
    ps.Sigmoid: "1.0 / (1.0 + np.exp(-{}))".format,
}


def _expression(node: Any, arguments: list[str]) -> str:
    op, dtype = node.op, node.outputs[0].dtype
    ufunc = (getattr(op, "nfunc_spec", None) or [None])[0]
    if isinstance(op, ps.Cast):
        text = arguments[0]
    elif type(op) in _EXPRESSIONS:
        text = _EXPRESSIONS[type(op)](*arguments)
    elif ufunc in _UFUNCS.split() and len(arguments) <= 2:
        text = f"np.{ufunc}({', '.join(arguments)})"
    else:
        raise NotImplementedError(op)
    return f"np.{'bool_' if dtype == 'bool' else dtype}({text})"


def _print(names: dict[Variable, str], targets: list[str], outputs: Sequence[Any]) -> list[str]:
    """Statements that compute scalar `outputs`, and store each in its target. None is zero."""
    outputs = [ps.constant(0.0) if each is None else each for each in outputs]
    names, numbers = dict(names), {}
    lines: list[str] = []

    def name(x: Variable) -> str:
        if isinstance(x, Constant):
            numbers[x] = np.asarray(x.data).item()
        if x in numbers:
            return f"({numbers[x]!r})".replace("inf", "np.inf").replace("nan", "np.nan")
        return names[x]

    for node in toposort(outputs):
        arguments = [name(each) for each in node.inputs]
        expression = _expression(node, arguments)
        if all(each in numbers for each in node.inputs):
            value = node.op.impl(*(numbers[each] for each in node.inputs))
            numbers[node.outputs[0]] = np.asarray(value, node.outputs[0].dtype).item()
        else:
            names[node.outputs[0]] = f"x{len(lines)}"
            lines.append(f"x{len(lines)} = {expression}")
    return lines + [f"{target} {name(x)}" for target, x in zip(targets, outputs, strict=True)]


def _pullback(outputs: Sequence[Any], cotangents: Sequence[Any], wrt: Sequence[Any]) -> list[Any]:
    seeds: dict[Any, Any] = {}
    for output, cotangent in zip(outputs, cotangents, strict=True):
        seeds[output] = seeds[output] + cotangent if output in seeds else cotangent
    with pytensor.config.change_flags(floatX="float64"):
        bars: Any = grad(
            None,
            list(wrt),
            known_grads=seeds,
            disconnected_inputs="ignore",
            return_disconnected="none",
        )
    return list(bars)


def is_printable(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> bool:
    """Whether a graph of scalars and its pullback can be written out as plain arithmetic."""
    cotangents = [ps.float64() for _ in outputs]
    try:
        results = [*outputs, *_pullback(outputs, cotangents, inputs)]
        _print(dict.fromkeys([*inputs, *cotangents], "x"), [""] * len(results), results)
    except (NotImplementedError, NullTypeGradError):
        return False
    return True


def _named(form: Form) -> tuple[dict[Variable, str], list[Any], list[Any]]:
    """The text that reads each input of an unrolled form, the inputs, and the outputs."""
    inputs = [each.type() for each in form.graph.inputs]
    outputs, groups = form.graph.bind(inputs), [group for group, _ in form.slots]
    slots = [f"{_VECTORS[group]}[{groups[:k].count(group)}]" for k, group in enumerate(groups)]
    texts = ["t", *(f"u[{i}]" for i in range(len(outputs))), *slots]
    return dict(zip(inputs, texts, strict=True)), inputs, outputs


def _unrolled_body(form: Form, wrt: frozenset[int] | None) -> list[str]:
    names, inputs, outputs = _named(form)
    n, y = len(outputs), [ps.float64() for _ in outputs]
    names |= {each: f"y[{i}]" for i, each in enumerate(y)}
    if wrt:
        pairs = zip(inputs[1 + n :], form.slots, strict=True)
        chosen = [slot for slot, (group, _) in pairs if group in wrt]
        targets = [f"{names[slot].replace('[', '_bar[')} +=" for slot in chosen]
        return _print(names, targets, _pullback(outputs, y, chosen))
    results = outputs if wrt is None else _pullback(outputs, y, inputs[1 : 1 + n])
    return _print(names, [f"out[{i}] =" for i in range(n)], results)


def _general_body(form: Form, wrt: frozenset[int] | None) -> tuple[list[str], Any, str | None]:
    """Statements that call PyTensor's compilation of the graph, that function, and its key."""
    t, u, *slots = inputs = [each.type() for each in form.graph.inputs]
    outputs = form.graph.bind(inputs)
    y = outputs[0].type()
    texts, bars, at = {t: "np.asarray(t)", u: "u", y: "y"}, {}, 0
    for slot, (group, ndim) in zip(slots, form.slots, strict=True):
        span, shape = f"[z[{at}] : z[{at + 1}]]", "".join(f"z[{at + 2 + k}]," for k in range(ndim))
        texts[slot] = _VECTORS[group] + span + ("" if ndim == 1 else f".reshape(({shape}))")
        if wrt and group in wrt:
            bars[slot] = f"{_VECTORS[group]}_bar{span}"
        at += 2 + ndim

    if wrt:
        found = zip(bars.values(), _pullback(outputs, [y], list(bars)), strict=True)
        targets = {target: bar for target, bar in found if bar is not None}
        outputs = list(targets.values())
        stores = [f"add(1.0, r[{k}].flatten(), {target})" for k, target in enumerate(targets)]
    else:
        if wrt is not None:
            (bar,) = _pullback(outputs, [y], [u])
            outputs = [u.zeros_like() if bar is None else bar]
        stores = [
            "if r[0].size != u.size: raise ValueError('f must return one value for each state.')",
            "for i in range(u.size): out[i] = r[0][i]",
        ]
    if not outputs:
        return [], None, ""
    reached = set(ancestors(outputs))
    used = [each for each in texts if each in reached]
    with pytensor.config.change_flags(floatX="float64"):
        borrowed = [pytensor.Out(each, borrow=True) for each in outputs]
        graph = pytensor.function(used, borrowed, mode="NUMBA").maker.fgraph
    function, key = numba_funcify_and_cache_key(graph, fgraph_name="force")
    call = f"r = function({', '.join(texts[each] for each in used)})"
    return ["z = captured.integers", call, *stores], function, key


def _kernel(arguments: str, body: list[str], function: Any = None, key: str | None = "") -> Kernel:
    head = f"def f(t: float, u: Vector, captured: Captured, {arguments}) -> None:"
    source = "\n    ".join([head, *body, "return None"])
    scope = {"__name__": __name__, "np": np, "Vector": Vector, "Captured": Captured}
    scope |= {"function": function, "add": add}
    exec(compile(source, "<uncached>" if key is None else "<string>", "exec"), scope)
    identity = f"{source}{uuid.uuid4() if key is None else key}{pytensor.__version__}"
    digest = sha256(identity.encode()).hexdigest()[:24]
    return Kernel(scope["f"], allocates=function is not None, key=digest)


@cache
def force_kernel(form: Form, wrt: frozenset[int] | None = None) -> Kernel:
    """f itself, its pullback to u if `wrt` is empty, or its pullback to the vectors in `wrt`."""
    arguments = "out: Vector" if wrt is None else "y: Vector, out: Vector"
    if form.unrolled:
        return _kernel(arguments, _unrolled_body(form, wrt))
    return _kernel(arguments, *_general_body(form, wrt))


@cache
def jacobian_kernel(form: Form) -> Kernel:
    """An unrolled f, followed by the rows of its Jacobian."""
    names, inputs, outputs = _named(form)
    one, u = ps.constant(np.float64(1)), inputs[1 : 1 + len(outputs)]
    entries = [*outputs, *(x for each in outputs for x in _pullback([each], [one], u))]
    return _kernel(
        "out: Vector", _print(names, [f"out[{k}] =" for k in range(len(entries))], entries)
    )
