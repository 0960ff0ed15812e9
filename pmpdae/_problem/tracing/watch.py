"""Tensors change their class as they reach the user's code, and change back when it has run.

PyTensor makes plain tensors whatever its inputs are, so a subclass alone would be lost in the first
`pt.sin(u)`, and a patch on PyTensor's class would reach every thread. Python's profile hook belongs
to one thread, and sees each value that is passed to a function or returned from one.
"""

import sys
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextvars import ContextVar
from functools import cache
from itertools import islice
from types import FrameType
from typing import Literal

from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import Reshape
from pytensor.tensor.subtensor import Subtensor

# These expect plain tensors, which they compare by identity.
_LIBRARIES = {"pmpdae", "pymc", "pytensor"}
# These act for whoever called them.
_AGENTS = {"cons", "etuples", "multipledispatch", "numba", "numpy", "scipy", "toolz", "unification"}
_MOST_ITEMS = 256  # of a list or dict that is searched for tensors

_current: ContextVar["Watch | None"] = ContextVar("watch", default=None)
_holders: Counter[int] = Counter()  # two threads may capture one variable
_holders_lock = threading.Lock()
_set_class = vars(object)["__class__"].__set__


def as_user[T](function: Callable[..., T], /, *arguments: object, **options: object) -> T:
    """Call `function` as the user's code would."""
    return function(*arguments, **options)


@cache
def _role_of(module: str) -> Literal["user", "library", "agent"]:
    package = module.partition(".")[0]
    if package in _LIBRARIES:
        return "library"
    return "agent" if package in _AGENTS or package in sys.stdlib_module_names else "user"


def _role(frame: FrameType) -> str:
    if frame.f_code is as_user.__code__:
        return "user"
    return _role_of(frame.f_globals.get("__name__") or "")


def _acts_for_user(frame: FrameType | None) -> bool:
    while frame and (role := _role(frame)) == "agent":
        frame = frame.f_back
    return frame is not None and role == "user"


def watching() -> "Watch | None":
    """This thread's watch, if the method that asks was called for the user's code."""
    watch = _current.get()
    return watch if watch and _acts_for_user(sys._getframe(2)) else None


def current() -> "Watch":
    watch = _current.get()
    assert watch is not None
    return watch


def variables_in(values: Iterable[object], names: Sequence[str] = ()) -> Iterator[Variable]:
    """The variables among `values`, their items, and their attributes with these names."""
    level = list(values)
    for _ in range(4):
        deeper: list[object] = []
        for value in level:
            if isinstance(value, Variable):
                yield value
            elif isinstance(value, list | tuple):
                deeper += value[:_MOST_ITEMS]
            elif isinstance(value, dict):
                deeper += islice(dict.values(value), _MOST_ITEMS)
            elif names and isinstance(attributes := getattr(value, "__dict__", None), dict):
                deeper += (attributes[name] for name in names if name in attributes)
        level = deeper


def _hooks_work() -> bool:
    events: list[str] = []
    sys.setprofile(lambda frame, event, value: events.append(event))
    sys.setprofile(None)
    return bool(events)


def _memory(x: Variable) -> Variable:
    """The array that NumPy would make x a view of."""
    while x.owner and isinstance(x.owner.op, Subtensor | DimShuffle | Reshape) and x.type.ndim:
        x = x.owner.inputs[0]
    return x


class Watch:
    """One call of a function on `arguments`. `dress` gives the class for a variable's own class."""

    def __init__(self, arguments: Sequence[Variable], dress: Callable[[type], type]) -> None:
        self.arguments = arguments
        self.builtin: object = None  # the function in C that the user's code is calling
        self.refusal: str | None = None  # stands even if the code catches its error
        self.entries: dict[int, tuple[Variable, int]] = {}  # by id: their tensor and flat index
        self.opened: list[Variable] = []  # the tensors that NumPy took apart
        self.keep_whole: Callable[[Variable], bool] = lambda x: False
        self._dress = dress
        self._dressed: dict[int, Variable] = {}
        self._overwritten: set[Variable] = set()

    @property
    def symbols(self) -> int:
        return len(self._dressed)

    def run(self, function: Callable[..., object]) -> object:
        token, profiler = _current.set(self), sys.getprofile()
        try:
            result = (self._hooked if _hooks_work() else self._at_a_prompt)(function)
        finally:
            sys.setprofile(profiler)
            _current.reset(token)
            self._undress()
        self._use(variables_in([result]))
        if self.refusal:
            raise TypeError(self.refusal)
        return result

    def _hooked(self, function: Callable[..., object]) -> object:
        sys.setprofile(hook := self._notice)
        result = as_user(function, *self.arguments)
        if sys.getprofile() is not hook:
            raise TypeError("It replaces Python's profile hook. Start the profiler outside it.")
        return result

    def _at_a_prompt(self, function: Callable[..., object]) -> object:
        """A debugger's prompt runs with all hooks off. Turn ours on, but not the debugger's."""
        debugger = sys.gettrace()
        sys.settrace(None)
        try:
            return sys.call_tracing(self._hooked, (function,))
        finally:
            sys.settrace(debugger)

    def _notice(self, frame: FrameType, event: str, value: object) -> None:
        if event == "return":
            if value is not None and _acts_for_user(frame.f_back):
                self.adopt(variables_in([value]))
        elif _role(frame) == "user":
            self.builtin = value if event == "c_call" else None
            if event == "call":
                names = frame.f_code.co_names
                named = (frame.f_globals.get(name) for name in names)
                self.adopt(variables_in([*frame.f_locals.values(), *named], names))
        elif event == "call" and _acts_for_user(frame.f_back):
            passed = list(variables_in(frame.f_locals.values()))
            self.adopt(passed)
            self._use(passed)

    def adopt(self, variables: Iterable[Variable]) -> None:
        for each in variables:
            if id(each) not in self._dressed:
                self._dressed[id(each)] = each
                with _holders_lock:
                    if not _holders[id(each)]:
                        _set_class(each, self._dress(type(each)))
                    _holders[id(each)] += 1

    def _undress(self) -> None:
        with _holders_lock:
            for key, each in self._dressed.items():
                _holders[key] -= 1
                if not _holders[key]:
                    del _holders[key]
                    _set_class(each, each._plain)

    def moves(self, x: Variable) -> bool:
        """Whether x depends on the function's arguments."""
        return not set(self.arguments).isdisjoint(ancestors([x]))

    def overwrite(self, x: Variable) -> None:
        """Note that NumPy would have changed x in place, where a graph makes a new value."""
        if x.type.ndim and self.moves(x):
            self._overwritten.add(_memory(x))

    def _use(self, variables: Iterable[Variable]) -> None:
        if self._overwritten and any(_memory(x) in self._overwritten for x in variables):
            self.refusal = (
                "It changes an array in place, and then reads it under an earlier name. Write "
                "x = x + y for x += y, and x = pt.sort(x) for x.sort()."
            )
