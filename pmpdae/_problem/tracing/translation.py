"""NumPy's functions on symbols. The common ones act on whole tensors, and the rest on entries.

A translation takes only the arguments whose meaning it shares with NumPy. A call with any other
goes to NumPy's own code, so these tables decide how small a graph is, and never what it computes.
"""

import inspect
import math
from collections.abc import Mapping, Sequence
from functools import partial, reduce

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike, NDArray
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pmpdae._graphs.arrays import is_symbolic
from pmpdae._problem.table import interpolate
from pmpdae._problem.tracing.entries import as_operand, holds_scalars, known_shape, take_apart
from pmpdae._problem.tracing.ufuncs import Translation, as_real, as_truth, widened
from pmpdae._problem.tracing.watch import as_user, current, variables_in

type Axis = int | tuple[int, ...] | None


def _reduction(function: Translation, read: Translation = widened) -> Translation:
    def reduction(a: object, axis: Axis = None, *, keepdims: bool = False) -> object:
        return function(read(a), axis=axis, keepdims=keepdims)

    return reduction


def _mean(x: TensorVariable, axis: Axis, keepdims: bool, ddof: float = 0) -> TensorVariable:
    axes = np.arange(x.ndim) if axis is None else np.atleast_1d(axis)
    count = math.prod(x.type.shape[k] or x.shape[k] for k in axes.tolist())
    return x.sum(axis, keepdims=keepdims) / as_real(count - ddof)


def _variance(
    a: object, axis: Axis = None, *, ddof: float = 0, keepdims: bool = False
) -> TensorVariable:
    x = as_real(a)
    return _mean((x - _mean(x, axis, True)) ** 2, axis, keepdims, ddof)


def _deviation(
    a: object, axis: Axis = None, *, ddof: float = 0, keepdims: bool = False
) -> TensorVariable:
    return pt.sqrt(_variance(a, axis, ddof=ddof, keepdims=keepdims))


def _sum_of_known(x: TensorVariable, axis: Axis, keepdims: bool) -> TensorVariable:
    return pt.switch(pt.isnan(x), 0.0, x).sum(axis, keepdims=keepdims)


def _mean_of_known(x: TensorVariable, axis: Axis, keepdims: bool) -> TensorVariable:
    return _sum_of_known(x, axis, keepdims) / (~pt.isnan(x)).sum(axis, keepdims=keepdims)


def _norm(x: object, ord: float | None = None, axis: Axis = None) -> object:
    size = pt.abs(as_real(x))
    if ord is not None and not (size.ndim == 1 or isinstance(axis, int)):
        return NotImplemented
    if ord is None or ord == 2:
        return pt.sqrt((as_real(x) ** 2).sum(axis))
    if ord == np.inf:
        return size.max(axis)
    return (size**ord).sum(axis) ** (1 / ord) if ord > 0 else NotImplemented


def _clip(a: object, a_min: object = None, a_max: object = None, **named: object) -> object:
    low, high, x = named.pop("min", a_min), named.pop("max", a_max), widened(a)
    x = x if low is None else pt.maximum(x, widened(low))
    return NotImplemented if named else x if high is None else pt.minimum(x, widened(high))


def _round(a: object, decimals: int = 0) -> TensorVariable:
    scale = np.float64(10) ** decimals
    return pt.round_half_to_even(as_real(a) * scale) / scale


def _select(
    condlist: Sequence[object], choicelist: Sequence[object], default: object = 0
) -> object:
    result = widened(default)
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        result = pt.switch(as_truth(condition), widened(choice), result)
    return result


def _isin(element: object, test_elements: object) -> TensorVariable:
    return pt.eq(widened(element)[..., None], widened(test_elements).ravel()).any(-1)


def _dot(a: object, b: object) -> object:
    x, y = widened(a), widened(b)
    return x * y if 0 in (x.ndim, y.ndim) else x @ y if y.ndim <= 2 else NotImplemented


def _concatenate(arrays: Sequence[object], axis: int | None = 0) -> TensorVariable:
    parts = [widened(each) for each in arrays]
    return pt.concatenate([x.ravel() for x in parts] if axis is None else parts, axis or 0)


def _hstack(tup: Sequence[object]) -> TensorVariable:
    parts = [pt.atleast_1d(widened(each)) for each in tup]
    return pt.concatenate(parts, 0 if parts[0].ndim == 1 else 1)


def _diff(a: object, n: int = 1, axis: int = -1, **ends: object) -> object:
    x = widened(a)
    if x.dtype == "bool" or n < 1 or (ends and x.ndim != 1):
        return NotImplemented
    x = _hstack([ends.pop("prepend", []), x, ends.pop("append", [])]) if ends else x
    return NotImplemented if ends else pt.diff(x, n, axis)


def _gradient(f: object, step: ArrayLike = 1.0) -> object:
    x, h = as_real(f), as_real(step)
    if x.ndim != 1 or h.ndim:
        return NotImplemented
    return pt.concatenate([x[1:2] - x[:1], (x[2:] - x[:-2]) / 2, x[-1:] - x[-2:-1]]) / h


def _interp(x: object, xp: object, fp: object, left: object = None, right: object = None) -> object:
    at, knots = as_real(x), as_real(xp)
    value = interpolate(knots, as_real(fp))(pt.minimum(pt.maximum(at, knots[0]), knots[-1]))
    value = value if left is None else pt.switch(at < knots[0], as_real(left), value)
    return value if right is None else pt.switch(at > knots[-1], as_real(right), value)


def _polyval(p: object, x: object) -> TensorVariable:
    at = widened(x)
    return reduce(lambda value, each: value * at + each, widened(p), pt.zeros_like(at))


class _Reals(np.ndarray):
    """An array of objects that, like one of floats, stores a truth value as a number."""

    def __setitem__(self, index: object, value: object) -> None:
        value = as_real(value) if isinstance(value, Variable) else value
        current().adopt(variables_in([value]))
        as_user(super().__setitem__, index, value)


def _blank(a: object) -> object:
    """An array that takes symbols, so that `du = np.zeros_like(u)` can be filled by assignment."""
    shape = known_shape(as_operand(a))
    return np.full(shape, 0.0, object).view(_Reals) if shape else np.float64(0)


def _rearranged(
    function: Translation, a: object, /, *arguments: object, **options: object
) -> object:
    """Let NumPy move the entries' numbers about, and fetch the entries. It fills gaps with 0."""
    if is_symbolic([*arguments, *options.values()]):
        return NotImplemented
    x = as_operand(a)
    shape = known_shape(x)
    moved = function(np.arange(1, math.prod(shape) + 1).reshape(shape), *arguments, **options)

    def fetch(numbers: NDArray[np.int64]) -> TensorVariable:
        if numbers.all():
            return x.ravel()[numbers - 1]
        return pt.concatenate([np.zeros(1, x.dtype), x.ravel()])[numbers]

    return [fetch(each) for each in moved] if isinstance(moved, list) else fetch(np.asarray(moved))


def _pad(array: object, pad_width: object, mode: str = "constant") -> object:
    copies = mode in ("constant", "edge", "reflect", "symmetric", "wrap")
    return _rearranged(np.pad, array, pad_width, mode) if copies else NotImplemented


_REARRANGING = """
    array_split delete diag diagflat diagonal flip fliplr flipud repeat resize roll rot90 split take
    tile tril triu
"""
FUNCTIONS: dict[Translation, Translation] = {
    **{getattr(np, x): partial(_rearranged, getattr(np, x)) for x in _REARRANGING.split()},
    np.pad: _pad,
    np.sum: _reduction(pt.sum),
    np.prod: _reduction(pt.prod),
    np.max: _reduction(pt.max),
    np.amax: _reduction(pt.max),
    np.min: _reduction(pt.min),
    np.amin: _reduction(pt.min),
    np.ptp: _reduction(lambda x, **along: x.max(**along) - x.min(**along)),
    np.any: _reduction(pt.any, as_truth),
    np.all: _reduction(pt.all, as_truth),
    np.count_nonzero: _reduction(pt.sum, as_truth),
    np.mean: _reduction(_mean, as_real),
    np.nansum: _reduction(_sum_of_known, as_real),
    np.nanmean: _reduction(_mean_of_known, as_real),
    np.var: _variance,
    np.std: _deviation,
    np.linalg.norm: _norm,
    np.cumsum: lambda a, axis=None: pt.cumsum(widened(a) + np.int64(0), axis),
    np.where: lambda c, x, y, /: pt.switch(as_truth(c), widened(x), widened(y)),
    np.select: _select,
    np.clip: _clip,
    np.round: _round,
    np.around: _round,
    np.isin: _isin,
    np.dot: _dot,
    np.outer: lambda a, b: widened(a).ravel()[:, None] * widened(b).ravel(),
    np.concatenate: _concatenate,
    np.append: lambda arr, values, axis=None: _concatenate([arr, values], axis),
    np.stack: lambda arrays, axis=0: pt.stack([widened(each) for each in arrays], axis),
    np.hstack: _hstack,
    np.vstack: lambda tup: pt.concatenate([pt.atleast_2d(widened(each)) for each in tup]),
    np.diff: _diff,
    np.gradient: _gradient,
    np.interp: _interp,
    np.polyval: _polyval,
    np.reshape: lambda a, /, shape: pt.reshape(as_operand(a), shape),
    np.ravel: lambda a: as_operand(a).ravel(),
    np.transpose: lambda a, axes=None: pt.transpose(as_operand(a), axes),
    np.squeeze: lambda a, axis=None: pt.squeeze(as_operand(a), axis),
    np.expand_dims: lambda a, axis: pt.expand_dims(as_operand(a), axis),
    np.atleast_1d: lambda a, /: pt.atleast_1d(as_operand(a)),
    np.broadcast_to: lambda array, shape: pt.broadcast_to(as_operand(array), shape),
    np.copy: lambda a: pt.identity(as_operand(a)),
    np.real: lambda val: pt.real(val) if val.dtype.startswith("complex") else val,
    np.zeros_like: _blank,
    np.empty_like: _blank,
    np.ones_like: lambda a: pt.ones_like(widened(a)),
    np.full_like: lambda a, fill_value: pt.full_like(a, widened(fill_value), a.dtype),
    np.shape: lambda a: known_shape(a),
    np.ndim: lambda a: a.ndim,
    np.size: lambda a: math.prod(known_shape(a)),
}


def call(
    function: Translation, arguments: Sequence[object], options: Mapping[str, object]
) -> object:
    """function(*arguments, **options), where some of the arguments are symbols."""
    if function in FUNCTIONS and _takes(FUNCTIONS[function], arguments, options):
        result = FUNCTIONS[function](*arguments, **options)
        if result is not NotImplemented:
            return result
    return on_entries(getattr(function, "_implementation", function), arguments, options)


def _takes(
    function: Translation, arguments: Sequence[object], options: Mapping[str, object]
) -> bool:
    try:
        inspect.signature(function).bind(*arguments, **options)
    except TypeError:
        return False
    return True


def on_entries(
    function: Translation, arguments: Sequence[object], options: Mapping[str, object]
) -> object:
    """Run NumPy's own code on arrays of scalar symbols."""
    named = {name: _apart(value) for name, value in options.items()}
    return _together(as_user(function, *map(_apart, arguments), **named))


def _apart(value: object) -> object:
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_apart, value))
    return take_apart(value) if isinstance(value, Variable) else value


def _together(value: object) -> object:
    if type(value) in (list, tuple):
        assert isinstance(value, list | tuple)
        return type(value)(map(_together, value))
    if isinstance(value, np.ndarray) and value.dtype == object and holds_scalars(value):
        return as_operand(value)
    return value
