"""Whatever a user passes as numbers, read into double precision."""

import datetime
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor import TensorVariable

from pmpdae._graphs.evaluation import current_value, fold, probe, unknowns
from pmpdae._types import Floats

type Numbers = ArrayLike | Variable | Sequence[Any]
type Size = int | TensorVariable

_CALENDAR = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)


def is_symbolic(value: object) -> bool:
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        return any(map(is_symbolic, value.flat if isinstance(value, np.ndarray) else value))
    return isinstance(value, Variable)


def is_single(value: object) -> bool:
    """Whether `value` comes in single precision, and so is rounded more coarsely."""
    if isinstance(value, list | tuple):
        return any(map(is_single, value))
    return str(getattr(value, "dtype", "")) == "float32"


def as_array(name: str, value: Any, *, gaps: bool = False) -> Floats:
    """A fresh array of finite numbers, or with `gaps` of finite numbers and NaN."""
    if sp.issparse(value):
        value = value.toarray()
    try:
        array = np.asanyarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    if array.dtype.kind in "mM" or (array.size and isinstance(array.flat[0], _CALENDAR)):
        raise TypeError(
            f"{name} holds dates or time deltas. Convert them to numbers in the unit of your "
            "coefficients: (dates - dates[0]) / pd.Timedelta(hours=1), or "
            "deltas / pd.Timedelta(hours=1)."
        )
    if array.dtype.kind not in "biufO" or value is None:
        found = "complex numbers" if array.dtype.kind == "c" else f"{value!r:.60}"
        raise TypeError(f"{name} must hold real numbers, but holds {found}.")
    try:
        array = np.array(np.ma.filled(array.astype(np.float64), np.nan), order="C")
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold real numbers, but is {value!r:.60}.") from None
    require_finite(name, np.where(np.isnan(array), 0.0, array) if gaps else array)
    return array


def require_finite(name: str, array: Floats) -> None:
    bad = np.argwhere(~np.isfinite(np.atleast_1d(array)))
    if len(bad):
        found = np.atleast_1d(array)[tuple(bad[0])]
        place = f" at index {', '.join(map(str, bad[0]))}" if array.ndim else ""
        raise ValueError(
            f"{name} must be finite, but holds {'NaN' if np.isnan(found) else found}{place}. "
            "Correct or remove that entry."
        )


def require_positive(name: str, tensor: TensorVariable) -> None:
    """As far as its value is known now."""
    if (present := current_value(tensor)) is not None and np.any(present <= 0):
        raise ValueError(f"{name} must be positive, but holds {present.min():g}.")


def as_tensor(name: str, value: Any, *, gaps: bool = False) -> TensorVariable:
    """A float64 tensor. The items of a symbolic list are stacked after any batch dimensions."""
    if not is_symbolic(value):
        return pt.constant(as_array(name, value, gaps=gaps))
    if isinstance(value, Variable):
        tensor = pt.as_tensor(getattr(value, "values", value))  # `values` strips named dims
        if tensor.dtype.startswith("complex"):
            raise TypeError(f"{name} must hold real numbers, but has type {tensor.dtype}.")
        tensor = tensor.astype("float64")
        if (present := current_value(tensor)) is not None:
            require_finite(name, np.where(np.isnan(present), 0.0, present) if gaps else present)
        return tensor
    items = _broadcast([as_tensor(name, item, gaps=gaps) for item in value])
    return fold(pt.stack(items, axis=-_depth(value)))


def _broadcast(items: Sequence[TensorVariable]) -> list[TensorVariable]:
    """As `pt.broadcast_arrays`, which makes a node for every pair."""
    kinds = {each.type: each for each in items}
    if len(kinds) == 1:
        return list(items)
    whole = pt.broadcast_arrays(*kinds.values())[0]
    return [each if each.type == whole.type else pt.second(whole, each) for each in items]


def with_inert_padding(x: TensorVariable) -> TensorVariable:
    """The same, but where NaN pads the data that x is made of, it cannot spoil a gradient."""
    free, fillers = unknowns([x]), {}
    for leaf in ancestors([x], free) if free else ():
        real = isinstance(leaf.type, pt.TensorType) and leaf.dtype.startswith("float") and leaf.ndim
        if real and not leaf.owner and leaf not in free and np.isnan(current_value(leaf)).any():
            fillers[leaf] = pt.switch(pt.isnan(leaf), pt.ones_like(leaf), leaf)
    reached = set(fillers)
    for node in toposort([x], free) if fillers else ():
        reached.update(() if reached.isdisjoint(node.inputs) else node.outputs)
    if not fillers or any(getattr(each.type, "dtype", "") == "bool" for each in reached):
        return x  # it looks at the gaps itself
    # The gaps are found at fixed values of the variables: even a zero gradient would meet the NaN.
    drawn = probe(free)
    typical = (
        graph_replace(x, dict(zip(free, map(pt.constant, drawn), strict=True))) if drawn else x
    )
    return pt.switch(fold(pt.isnan(typical)), np.float64("nan"), graph_replace(x, fillers))


def _depth(value: object) -> int:
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0):
        return 1 + max(map(_depth, value))
    return 0


def sizes(tensor: TensorVariable) -> list[Size]:
    """The shape, with plain integers wherever it is static."""
    static = tensor.type.shape
    return [tensor.shape[axis] if size is None else size for axis, size in enumerate(static)]


def batch_shape(tensors: Sequence[TensorVariable], core_ndims: Sequence[int]) -> list[Size]:
    """The broadcast shape of all that comes before each tensor's core dimensions."""
    shapes = [sizes(x)[: x.ndim - core] for x, core in zip(tensors, core_ndims, strict=True)]
    result = []
    for axis in range(-max(map(len, shapes), default=0), 0):
        found = [shape[axis] for shape in shapes if len(shape) >= -axis]
        static = {size for size in found if isinstance(size, int)} - {1}
        if len(static) > 1:
            batches = ", ".join(str(tuple(shape)) for shape in shapes if shape)
            raise ValueError(f"The batch dimensions {batches} do not broadcast together.")
        symbolic = [size for size in found if not isinstance(size, int)]
        result.append([*static, *symbolic, 1][0])
    return result


def require_count(name: str, count: object, least: int) -> None:
    if not isinstance(count, Integral) or isinstance(count, bool) or count < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, but is {count!r}.")
