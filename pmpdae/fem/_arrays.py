"""What a form computes with: arrays of integrands that answer NumPy as arrays of numbers would."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NoReturn

import numpy as np
import pytensor.tensor as pt
from numpy.typing import DTypeLike
from pytensor.graph.basic import Variable

from pmpdae._graphs.arrays import as_tensor
from pmpdae._graphs.evaluation import shape_of
from pmpdae._problem.tracing.ufuncs import ARITHMETIC, COMPARISONS, UFUNCS
from pmpdae.fem._entries import GRID, NOT_POINTWISE, Entry, Objects, gathered, on_points, spread
from pmpdae.fem._integrand import Integrand, Pointwise, Unreadable, applied, interpolated

# NumPy's functions run on so many elements in place of all: more than any vector has components.
STAND_INS = 7
_COUNTING = (np.broadcast_to, np.reshape, np.roll)  # their arguments speak of the true lengths
_METHODS = ("clip", "copy", "dot", "mean", "prod", "repeat", "squeeze", "sum", "swapaxes", "trace")

_NO_NUMBERS = (
    "A field, or a test or trial function, has no numbers to give here. Use np.where(condition, a, "
    "b) for `if`, max and masks, x = x + y for x += y on an array of floats, and np.zeros_like(u) "
    "for an array to fill. If the form captures a tensor, pass that as a field."
)


class _Operand:
    """NumPy's protocols, for the scalars and the arrays."""

    __slots__ = ()
    __array_priority__ = 10_000  # makes tensors leave `tensor * field` to us

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *x: object, **options: Any) -> object:
        (target,) = options.pop("out", [None])
        result: object
        if method == "__call__" and ufunc.signature is None and not options:
            result = _pointwise(ufunc, *x)
        else:
            result = _by_numpy(getattr(ufunc, method), x, options)
        if target is None:
            return result
        target[...] = result
        return target

    def __array_function__(
        self, function: Any, types: object, arguments: Sequence[object], options: Mapping[str, Any]
    ) -> object:
        if function in _FUNCTIONS:
            return _FUNCTIONS[function](*arguments, **options)
        return _by_numpy(function, arguments, options)

    def __bool__(self) -> NoReturn:
        raise Unreadable(_NO_NUMBERS)

    __float__ = __index__ = __bool__

    def astype(self, dtype: DTypeLike) -> object:
        if np.dtype(dtype) != float:
            raise Unreadable("A form computes in double precision. Leave out astype.")
        return _pointwise(np.multiply, self, 1.0)


class Scalar(Entry, _Operand):
    """A scalar field, or an entry in one of NumPy's own arrays."""

    __slots__ = ()
    shape = ()
    ndim = 0

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *x: Any, **options: Any) -> object:
        """NumPy may ask this of the entry at every point, so the work on scalars is put off."""
        scalars = all(isinstance(y, float | int) or getattr(y, "ndim", None) == 0 for y in x)
        if not scalars or method != "__call__" or options:
            return super().__array_ufunc__(ufunc, method, *x, **options)
        return Scalar(ufunc, tuple(y[()] if isinstance(y, np.ndarray) else y for y in x))


class PointArray(_Operand):
    """An array of integrands.

    If it is `located`, its last two axes run over the elements and their quadrature points, and
    have length 1 in `integrands`.
    """

    dtype = np.dtype(float)

    def __init__(self, integrands: Objects, located: bool) -> None:
        if located and integrands.shape[-2:] != (1, 1):
            raise Unreadable(NOT_POINTWISE)
        self.integrands = integrands
        self.located = located

    @property
    def shape(self) -> tuple[int, ...]:
        shape = self.integrands.shape
        return (*shape[:-2], *GRID.get()) if self.located else shape

    @property
    def ndim(self) -> int:
        return self.integrands.ndim

    @property
    def T(self) -> object:
        return self.transpose()

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[object]:
        return (self[k] for k in range(len(self)))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Objects:
        if dtype is not None and np.dtype(dtype) != object:
            raise Unreadable(_NO_NUMBERS)
        return spread(self.integrands, GRID.get() if self.located else None, Scalar)

    def __getitem__(self, index: Any) -> object:
        self._require_components(index)
        return _shown(PointArray(np.asarray(self.integrands[index], object), self.located))

    def __setitem__(self, index: Any, value: object) -> None:
        given = read(value)
        np.broadcast_to(np.broadcast_to(0, given.shape), self._require_components(index))
        if given.located and not self.located:
            raise Unreadable(NOT_POINTWISE)
        self.integrands[index] = given.integrands[()]

    def _require_components(self, index: Any) -> tuple[int, ...]:
        """The shape that an index selects. It must leave the points as they are."""
        if not self.located:
            return np.shape(self.integrands[index])
        points = np.arange(math.prod(GRID.get())).reshape(GRID.get())
        selected = np.broadcast_to(points, self.shape)[index]
        if selected.shape[-2:] != points.shape or np.any(selected != points):
            raise Unreadable(NOT_POINTWISE)
        return selected.shape

    def transpose(self, *axes: Any) -> object:
        return _by_numpy(np.transpose, [self, axes[0] if len(axes) == 1 else axes or None], {})

    def reshape(self, *shape: Any) -> object:
        return _by_numpy(np.reshape, [self, shape[0] if len(shape) == 1 else shape], {})


def is_located(shape: Sequence[int | None]) -> bool:
    """Whether an array of this shape has values at the quadrature points."""
    elements, points = GRID.get()
    return len(shape) >= 2 and shape[-2] in (1, elements) and shape[-1] in (1, points)


def array_of(shape: tuple[int, ...], integrand: Callable[[Any], Integrand]) -> PointArray:
    """A located array with components of this shape, each made from its index."""
    integrands = np.empty((*shape, 1, 1), object)
    for index in np.ndindex(shape):
        integrands[index] = integrand(index)
    return PointArray(integrands, located=True)


def read(value: object) -> PointArray:
    """Whatever meets a field in a form, as NumPy would take it."""
    if isinstance(value, PointArray):
        return value
    if isinstance(value, Variable):
        return _read_tensor(value)
    array = np.asarray(value)
    if array.dtype.kind not in "biufO":
        raise Unreadable(f"A form must compute with real numbers, but uses {array.dtype}.")
    if array.dtype != object and is_located(array.shape):
        return array_of(array.shape[:-2], lambda index: on_points(array[index]))
    return _read_entries(array, GRID.get())


def _read_tensor(value: Variable) -> PointArray:
    tensor = value if value.type.dtype == "bool" else as_tensor("A tensor in a form", value)
    shape: Any = shape_of(tensor)
    if None in shape:
        raise Unreadable(f"A tensor has the unknown shape {shape}. Use pt.specify_shape on it.")
    if shape != tensor.type.shape:
        tensor = pt.specify_shape(tensor, shape)
    if is_located(shape):
        return array_of(shape[:-2], lambda index: Integrand.of(tensor[index].T))
    components = array_of(shape, lambda index: Integrand.of(tensor[index][None, None]))
    return PointArray(components.integrands[..., 0, 0], located=False)


def _read_entries(entries: Objects, grid: tuple[int, int]) -> PointArray:
    located = entries.shape[-2:] == grid
    return PointArray(gathered(entries, grid if located else None), located)


def _shown(array: PointArray) -> PointArray | Scalar:
    return array if array.ndim else Scalar(None, (array.integrands.item(), None))


def _each(function: Callable[..., Integrand], *operands: object) -> PointArray | Scalar:
    arrays = [read(each) for each in operands]
    np.broadcast_shapes(*(each.shape for each in arrays))
    integrands = np.frompyfunc(function, len(arrays), 1)(*(each.integrands for each in arrays))
    located = any(each.located for each in arrays)
    return _shown(PointArray(np.asarray(integrands, object), located))


def _pointwise(function: Pointwise, *operands: object) -> PointArray | Scalar:
    return _each(partial(applied, function), *operands)


def _by_numpy(function: Any, arguments: Sequence[object], options: Mapping[str, object]) -> object:
    """Run NumPy's own code on the entries, and read what it has done."""
    elements, points = GRID.get()
    grid = (elements if function in _COUNTING else min(elements, STAND_INS), points)

    def apart(value: Any) -> object:
        if isinstance(value, list | tuple):
            return type(value)(map(apart, value))
        numbers = isinstance(value, np.ndarray) and value.dtype != object
        symbolic = isinstance(value, _Operand | Variable | np.ndarray) and not numbers
        if not (symbolic or (numbers and is_located(value.shape))):
            return value
        array = read(value)
        return spread(array.integrands, grid if array.located else None, Scalar)

    def together(value: object) -> object:
        if isinstance(value, list | tuple):
            return type(value)(map(together, value))
        if not isinstance(value, np.ndarray | Scalar):
            raise Unreadable(_NO_NUMBERS)
        return _shown(_read_entries(np.asarray(value), grid))

    if options.get("out") is not None:
        raise Unreadable(f"Leave out the argument `out` of np.{function.__name__}.")
    named = {name: apart(value) for name, value in options.items()}
    return together(function(*map(apart, arguments), **named))


def _clip(a: Any, a_min: object = None, a_max: object = None) -> object:
    a = a if a_min is None else _pointwise(np.maximum, a, a_min)
    return a if a_max is None else _pointwise(np.minimum, a, a_max)


def _select(condlist: Sequence[Any], choicelist: Sequence[Any], default: object = 0.0) -> object:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = _pointwise(np.where, condition, choice, default)
    return default


def _interp(x: object, *table: object, **ends: object) -> object:
    return _each(lambda each: interpolated(each, *table, **ends), x)


# These would ask an entry for its value, or see the lengths of the stand-ins.
_FUNCTIONS: dict[object, Callable[..., object]] = {
    np.where: partial(_pointwise, np.where),
    np.clip: _clip,
    np.select: _select,
    np.interp: _interp,
    np.shape: lambda a: a.shape,
    np.ndim: lambda a: a.ndim,
}


def _operator(ufunc: np.ufunc, *, reflected: bool = False) -> Callable[..., object]:
    if reflected:
        return lambda self, other: self.__array_ufunc__(ufunc, "__call__", other, self)
    return lambda self, *other: self.__array_ufunc__(ufunc, "__call__", self, *other)


def _in_place(ufunc: np.ufunc) -> Callable[..., object]:
    return lambda self, other: self.__array_ufunc__(ufunc, "__call__", self, other, out=[self])


def _method(function: Callable[..., object]) -> Callable[..., object]:
    return lambda self, *arguments, **options: function(self, *arguments, **options)


_UNARY = {"neg": np.negative, "pos": np.positive, "abs": np.absolute, "invert": np.invert}
for _name, _ufunc in (ARITHMETIC | COMPARISONS | _UNARY).items():
    setattr(_Operand, f"__{_name}__", _operator(_ufunc))
for _name, _ufunc in ARITHMETIC.items():
    setattr(_Operand, f"__r{_name}__", _operator(_ufunc, reflected=True))
    setattr(PointArray, f"__i{_name}__", _in_place(_ufunc))
for _name in _METHODS:
    setattr(PointArray, _name, _method(getattr(np, _name)))
for _ufunc in (*UFUNCS, np.conjugate):  # on objects, np.exp(x) calls x.exp()
    setattr(Scalar, _ufunc.__name__, _operator(_ufunc))
