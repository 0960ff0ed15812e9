"""What a tensor answers while the user's function runs.

PyTensor itself, and every other thread, get the answers of the plain tensor.
"""

import dis
import math
import sys
from abc import ABC
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import deepcopy
from functools import cache
from numbers import Number
from types import FrameType

import numpy as np
import pytensor.tensor as pt
from numpy.typing import DTypeLike, NDArray
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pmpdae._problem.tracing import entries, translation
from pmpdae._problem.tracing.ufuncs import ARITHMETIC, COMPARISONS, UFUNCS
from pmpdae._problem.tracing.watch import as_user, current, watching


class _Matchable(ABC):  # noqa: B024
    """What registers here matches `case [x, y]`, as an array does, without being a `Sequence`."""

    __abc_tpflags__ = 1 << 5


def _is_operand(value: object) -> bool:
    if isinstance(value, Variable):
        return isinstance(value, TensorVariable)
    if getattr(value, "__array_priority__", 0) > TensorVariable.__array_priority__:
        return False  # it asks to do the arithmetic itself
    return isinstance(value, Number | list | tuple | range) or hasattr(type(value), "__array__")


def _instruction(frame: FrameType) -> str:
    return dis.opname[frame.f_code.co_code[frame.f_lasti]]


def _opaque(value: object) -> NDArray[np.object_]:
    array = np.empty((), object)
    array[()] = value
    return array


class _Guarded(Variable):
    """A variable that is no dense tensor, such as one with named dimensions."""

    _plain: type[Variable]

    def __new__(cls, *arguments: object, **options: object) -> Variable:
        """Clones and copies are plain."""
        plain = cls._plain
        return plain(*arguments, **options) if arguments or options else object.__new__(plain)

    def __hash__(self) -> int:
        if (watch := watching()) is not None:
            method = isinstance(getattr(watch.builtin, "__self__", None), dict | set | frozenset)
            lookup = _instruction(sys._getframe(1)) in ("CONTAINS_OP", "BUILD_SET", "SET_ADD")
            if (method or lookup) and watch.moves(self):
                raise TypeError(
                    "A set or dict cannot see a symbol's value. Use np.isin or np.select."
                )
        return self._plain.__hash__(self)  # type: ignore[call-arg]

    def __eq__(self, other: object) -> bool:
        if watching() and (_is_operand(other) or isinstance(other, Variable)):
            raise TypeError(f"== cannot compare a {self._plain.__name__}. Make it a tensor first.")
        return self._plain.__eq__(self, other)  # type: ignore[call-arg]

    def __array__(
        self, dtype: DTypeLike | None = None, copy: bool | None = None
    ) -> NDArray[np.object_]:
        if watching() and getattr(self.type, "ndim", 0) > 0:
            raise TypeError(f"NumPy cannot read a {self._plain.__name__}. Make it a tensor first.")
        return _opaque(self)


class _Symbol(_Guarded):
    """A dense tensor that acts as an array of NumPy's."""

    __pandas_priority__ = 5000  # makes pandas leave `series * u` to us

    def __array__(
        self, dtype: DTypeLike | None = None, copy: bool | None = None
    ) -> NDArray[np.object_]:
        if (watch := watching()) is None:
            return _opaque(self)
        if self.ndim and watch.keep_whole(self):
            # In a list, NumPy takes the item itself for an array without axes. Alone, this fails.
            return _opaque(None)
        array = entries.take_apart(self)
        return array.copy() if copy else array

    def __array_function__(
        self,
        function: Callable[..., object],
        types: object,
        arguments: Sequence[object],
        options: Mapping[str, object],
    ) -> object:
        if not watching():
            return function._implementation(*arguments, **options)  # type: ignore[attr-defined]
        return translation.call(function, arguments, options)

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *operands: object, **options: object
    ) -> object:
        out = options.get("out")
        if isinstance(out, tuple) and any(getattr(x, "dtype", None) != np.object_ for x in out):
            raise TypeError("An array cannot be changed in place to a symbol. Write x = x + y.")
        if method == "__call__" and ufunc in UFUNCS and not options:
            return UFUNCS[ufunc](*operands)
        result = translation.on_entries(getattr(ufunc, method), operands, options)
        return out[0] if isinstance(out, tuple) else result

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        """NumPy's own code chooses its branches by `isinstance`. The user's gets the truth."""
        if watching() and sys._getframe(1).f_globals.get("__name__", "").startswith("numpy"):
            return np.ndarray if self.ndim else np.dtype(self.type.dtype).type
        return type(self)

    def __len__(self) -> int:
        if not (watching() and self.ndim):
            raise TypeError("len() of unsized object")
        return entries.known_shape(self)[0]

    def __iter__(self) -> Iterator[TensorVariable]:
        if not watching():
            return self._plain.__iter__(self)
        if not self.ndim:
            raise TypeError("iteration over a scalar")
        rows = [self[k] for k in range(entries.known_shape(self)[0])]
        current().adopt(rows)
        return iter(rows)

    def __getitem__(self, index: object) -> TensorVariable:
        places = index if isinstance(index, tuple) else (index,)
        whole_numbers = all(isinstance(each, int | np.integer) for each in places)
        if whole_numbers and None not in self.type.shape and watching():
            np.broadcast_to(0, self.type.shape)[places]  # PyTensor would find its bounds later
        return self._plain.__getitem__(self, index)

    def __pos__(self) -> TensorVariable:
        return pt.identity(self)

    def __copy__(self) -> TensorVariable:
        """Python's own copy of an argument would be a new and unrelated input of the graph."""
        return pt.identity(self) if watching() else self._twin()

    def __deepcopy__(self, memo: dict[int, object]) -> TensorVariable:
        if watching():
            return pt.identity(self)
        twin = memo[id(self)] = object.__new__(self._plain)
        vars(twin).update(deepcopy(vars(self), memo))
        return twin

    def _twin(self) -> TensorVariable:
        twin = object.__new__(self._plain)
        vars(twin).update(vars(self))
        return twin

    def __round__(self, digits: int | None = None) -> object:
        return translation.call(np.round, [self, digits or 0], {})

    @property
    def shape(self) -> object:
        if watching() and None not in self.type.shape:
            return tuple(map(np.int64, self.type.shape))
        return pt.shape(self)

    @property
    def size(self) -> object:
        if watching() and None not in self.type.shape:
            return np.int64(math.prod(self.type.shape))
        return self._plain.size.fget(self)

    @property
    def dtype(self) -> object:
        return np.dtype(self.type.dtype) if watching() else self.type.dtype

    def reshape(self, *shape: object, **options: object) -> TensorVariable:
        return self._plain.reshape(self, shape[0] if len(shape) == 1 else shape, **options)

    def choose(self, *choices: object, **options: object) -> TensorVariable:
        return self._plain.choose(self, choices[0] if len(choices) == 1 else choices, **options)

    def compress(self, condition: object, axis: int | None = None) -> object:
        if not watching():
            return self._plain.compress(self, condition, axis)
        return translation.call(np.compress, [condition, self, axis], {})

    def round(self, *arguments: object, **options: object) -> object:
        if not watching() or "mode" in options or any(isinstance(x, str) for x in arguments):
            return self._plain.round(self, *arguments, **options)
        return translation.call(np.round, [self, *arguments], options)

    def tolist(self) -> object:
        return entries.take_apart(self).tolist()

    def item(self, *index: int) -> object:
        return entries.take_apart(self).item(*index)


def _operator(name: str, ufunc: np.ufunc, reflected: bool = False) -> Callable[..., object]:
    def method(self: _Symbol, other: object) -> object:
        watch = watching()
        if watch is None or not _is_operand(other):
            if watch and isinstance(other, Variable) and ufunc in (np.equal, np.not_equal):
                return _Guarded.__eq__(other, self)
            return getattr(self._plain, name, lambda *_: NotImplemented)(self, other)
        if watch.opened and watch.symbols > entries.MOST_OPERATIONS:
            raise TypeError(entries.TOO_LARGE)
        if isinstance(other, np.matrix) and ufunc is np.multiply:
            raise TypeError("* is ambiguous for an np.matrix. Use np.asarray on it, and @ or *.")
        x, y = self, entries.as_operand(other)
        if ufunc is np.add and _instruction(sys._getframe(1)) != "BINARY_OP":
            x = x.astype("int64") if x.dtype == "bool" else x  # np.sum counts, where + means `or`
        return UFUNCS[ufunc](*((y, x) if reflected else (x, y)))

    return method


def _augmented(name: str) -> Callable[..., object]:
    def method(self: _Symbol, other: object) -> object:
        if (watch := watching()) is None:
            return NotImplemented
        result = as_user(getattr(self, name), other)
        watch.overwrite(self)
        return result

    return method


def _in_place(name: str) -> Callable[..., object]:
    """A method that changes an array, but returns a new tensor."""

    def method(self: _Symbol, *arguments: object, **options: object) -> object:
        if watch := watching():
            watch.overwrite(self)
        return getattr(self._plain, name)(self, *arguments, **options)

    return method


def _like_function(name: str) -> Callable[..., object]:
    def method(self: _Symbol, *arguments: object, **options: object) -> object:
        if not watching() or "acc_dtype" in options:
            return getattr(self._plain, name)(self, *arguments, **options)
        return translation.call(getattr(np, name), [self, *arguments], options)

    return method


for _name, _ufunc in ARITHMETIC.items():
    setattr(_Symbol, f"__{_name}__", _operator(f"__{_name}__", _ufunc))
    setattr(_Symbol, f"__r{_name}__", _operator(f"__r{_name}__", _ufunc, reflected=True))
    setattr(_Symbol, f"__i{_name}__", _augmented(f"__{_name}__"))
for _name, _ufunc in COMPARISONS.items():
    setattr(_Symbol, f"__{_name}__", _operator(f"__{_name}__", _ufunc))
for _name in ("clip", "dot"):
    setattr(_Symbol, _name, _like_function(_name))
for _name in ("fill", "sort"):
    setattr(_Symbol, _name, _in_place(_name))


@cache
def symbol_class(plain: type) -> type:
    """The class that a variable of the class `plain` has in the user's hands."""
    # Python lets an object change its class only if the new one has no second base.
    answers = {**vars(_Guarded), **(vars(_Symbol) if issubclass(plain, TensorVariable) else {})}
    return _Matchable.register(type(plain.__name__, (plain,), answers | {"_plain": plain}))
