"""The user's `f` and `g`, called once on symbols and parted from what they capture."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

import pytensor
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.fg import FrozenFunctionGraph
from pytensor.graph.traversal import truncated_graph_inputs
from pytensor.tensor import TensorVariable

from pmpdae._problem.arrays import as_tensor

# What PyTensor, NumPy and SciPy say when a tensor is used as a number, and the remedy.
_ADVICE = {
    ("bool", "truth value"): "Python's `if`, `and`, `max` and `min` cannot see a symbol's value. "
    "Use pt.switch(condition, a, b), pt.maximum or pt.minimum",
    ("real number", "python float", "array element", "as an integer", "numpy array", "ufunc"): (
        "Functions of `math` or SciPy, and assignment into NumPy arrays, need numbers. Use "
        "pytensor.tensor, as in pt.sin(t), return a list, and use pmpdae.interpolate for a table"
    ),
    ("sparse", "matmul"): "Apply a sparse matrix S as pmpdae.Operator(S) @ u",
    ("item assignment",): "Return a list, or use x = x[i].set(value)",
}


# NumPy takes a tensor for one opaque number, so these would quietly give something else.
_MISREAD = (
    "dot vdot inner outer kron cross tensordot einsum convolve correlate norm where select "
    "roll flip sort median average tile append hstack vstack"
)


def _array_function(_: Any, function: Any, types: Any, arguments: Any, options: Any) -> Any:
    if function.__name__ in _MISREAD.split():
        raise TypeError(
            f"NumPy's {function.__name__} does not understand a tensor. Use its counterpart in "
            "pytensor.tensor, or the operator @."
        )
    return function._implementation(*arguments, **options)


def trace(name: str, function: Any, *arguments: TensorVariable) -> TensorVariable:
    """The graph of function(*arguments), in double precision. A non-callable is a constant."""
    if isinstance(function, Variable) or not callable(function):
        return as_tensor(name, function)
    call = f"{name}({', '.join(str(each.name) for each in arguments)})"
    with pytensor.config.change_flags(floatX="float64"):
        try:
            with patch.object(TensorVariable, "__array_function__", _array_function, create=True):
                result = function(*arguments)
        except (TypeError, ValueError, NotImplementedError) as error:
            text = str(error).lower()
            advice = [tip for signs, tip in _ADVICE.items() if any(s in text for s in signs)]
            kind = ValueError if isinstance(error, ValueError) and not advice else TypeError
            raise kind(
                f"{call} is called once, with PyTensor symbols, and failed: {error}"
                + "".join(f"\n{tip}." for tip in advice)
            ) from error
        if result is None:
            raise TypeError(f"{call} returned None. Is a `return` missing?")
        return as_tensor(f"The result of {call}", result)


@dataclass(frozen=True, eq=False)
class Closure:
    """A function of time whose captured variables can be exchanged."""

    graph: FrozenFunctionGraph
    captured: tuple[Variable, ...]

    @classmethod
    def of(cls, t: Variable, outputs: Sequence[Variable]) -> "Closure":
        inputs = truncated_graph_inputs(outputs, [t])
        captured = [each for each in inputs if each is not t and not isinstance(each, Constant)]
        return cls(FrozenFunctionGraph.from_io([t, *captured], outputs), tuple(captured))

    def __call__(self, t: Variable) -> list[Any]:
        return self.graph.bind([t, *self.captured])
