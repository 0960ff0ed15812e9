"""The graph of a user's function, or the reason why it has none."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pmpdae._graphs.arrays import as_tensor, is_symbolic
from pmpdae._graphs.precision import double_precision
from pmpdae._problem.tracing.axes import is_batch, require_states_last
from pmpdae._problem.tracing.entries import holds_scalars, put_together
from pmpdae._problem.tracing.symbol import symbol_class
from pmpdae._problem.tracing.watch import Watch

_FAILURES = (TypeError, ValueError, RuntimeError, LookupError, AttributeError)

# What PyTensor, NumPy and SciPy say when a tensor is used as a number, and the remedy.
_ADVICE = {
    ("python bool", "truth value"): "Python's `if`, `and`, `max` and `min`, and NumPy's searches "
    "and sorts, cannot see a symbol's value. Use pt.switch(condition, a, b), pt.maximum or "
    "pt.minimum",
    ("real number", "python float", "array element", "numpy array", "ufunc", "cast"): (
        "Functions of `math` or SciPy, and arrays of floats, need numbers. Use pytensor.tensor, as "
        "in pt.sin(t), return a list or fill np.zeros_like(u), and use pmpdae.interpolate for a "
        "table"
    ),
    ("python integer", "as an integer", "valid indices", "as indices"): (
        "A list or an array cannot be indexed by a symbol. Use pt.as_tensor(values)[index]"
    ),
    ("sparse", "matmul", "supported conversion", "unsupported data types"): (
        "Apply a sparse matrix S as pmpdae.Operator(S) @ u"
    ),
    ("item assignment", "read-only"): "Return a list, or use x = x[i].set(value)",
}


def trace(name: str, function: object, *arguments: TensorVariable) -> TensorVariable:
    """The graph of function(*arguments), in double precision. A non-callable is a constant."""
    if isinstance(function, Variable) or not callable(function):
        return as_tensor(name, function)
    call = f"{name}({', '.join(str(each.name) for each in arguments)})"
    with double_precision():
        try:
            result = _result(function, arguments)
        except _FAILURES as error:
            raise _explained(call, error, arguments) from error
        if result is None:
            raise TypeError(f"{call} returned None. Is a `return` missing?")
        graph = as_tensor(f"The result of {call}", result)
    require_states_last(call, graph, arguments)
    return graph


def _result(function: Callable[..., object], arguments: Sequence[TensorVariable]) -> object:
    watch = Watch(arguments, symbol_class)
    try:
        result = watch.run(function)
    except _FAILURES:
        if (items := _listed_batch(function, watch)) is None:
            raise
        return items
    if not (isinstance(result, np.ndarray) and is_symbolic(result)):
        return result
    array = np.asarray(result)
    if array.ndim == 0:
        return array.item()
    if array.ndim > 1 and (items := _listed_batch(function, watch)) is not None:
        return items
    return put_together(array, watch) if watch.opened and holds_scalars(array) else array


def _listed_batch(function: Callable[..., object], first: Watch) -> object:
    """`np.array([rates * u[0], u[1]])` stands for the list, with a batch in its items.

    NumPy makes a matrix of it, or fails. So the function runs again, with batches kept whole.
    """
    arguments = first.arguments
    if any(is_batch(each, arguments) for each in first.opened):
        watch = Watch(arguments, symbol_class)
        watch.keep_whole = lambda x: is_batch(x, arguments)
        with suppress(*_FAILURES):
            result = watch.run(function)
            if isinstance(result, np.ndarray) and result.ndim == 1:
                return result
    return None


def _explained(call: str, error: Exception, arguments: Sequence[TensorVariable]) -> Exception:
    text = str(error).lower()
    advice = [tip for signs, tip in _ADVICE.items() if any(sign in text for sign in signs)]
    kind = ValueError if isinstance(error, ValueError | LookupError) and not advice else TypeError
    if not advice:
        shapes = " and ".join(f"{x.name} has shape {x.type.shape}" for x in arguments)
        advice = [f"Here {shapes}. Where NumPy needs their values, use pytensor.tensor"]
    return kind(
        f"{call} is called with PyTensor symbols, and failed with {type(error).__name__}: {error}"
        + "".join(f"\n{tip}." for tip in advice)
    )
