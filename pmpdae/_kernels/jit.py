"""Separate compilation for Numba.

Numba normally copies a callee into each caller and optimises it again there, so every model
would compile the whole solver. A `kernel` is instead compiled once, for the signature in its
annotations, kept on disk, and called through a symbol, like a function of a shared library.
"""

import dis
import inspect
from collections.abc import Callable
from functools import cache, update_wrapper
from hashlib import sha256
from pathlib import Path
from typing import Annotated, Any, cast, get_args, get_origin

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils, types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typing.templates import infer_global, make_concrete_template
from numba.extending import intrinsic, lower_builtin
from numpy.typing import NDArray
from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS

from pmpdae._kernels.intrinsics import Borrowed

Vector = Annotated[NDArray[np.float64], types.float64[::1]]
Matrix = Annotated[NDArray[np.float64], types.float64[:, ::1]]
Stack = Annotated[NDArray[np.float64], types.float64[:, :, ::1]]
Integers = Annotated[NDArray[np.int64], types.int64[::1]]
IntegerRows = Annotated[NDArray[np.int64], types.int64[:, ::1]]
# Unsigned, so that indexing needs no test for negative values.
Indices = Annotated[NDArray[np.uint32], types.uint32[::1]]

_SCALARS = {float: types.float64, int: types.int64, bool: types.boolean, None: types.none}


def _source_digest() -> str:
    package = Path(__file__).parent.parent
    files = sorted([*package.glob("_kernels/*.py"), *package.glob("_schemes/*.py")])
    return sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]


# Numba notices an edit only in a function's own file, yet kernels share structures.
SOURCE_DIGEST = _source_digest()


def numba_type(annotation: Any) -> types.Type:
    if get_origin(annotation) is Annotated:
        return get_args(annotation)[1]
    if get_origin(annotation) is list:
        return types.List(numba_type(get_args(annotation)[0]))
    return _SCALARS.get(annotation) or annotation.numba_type


def _signature(function: Callable[..., Any]) -> Any:
    annotations = inspect.get_annotations(function)
    return numba_type(annotations.pop("return"))(*map(numba_type, annotations.values()))


def _borrowing(signature: Any) -> Any:
    kinds = [Borrowed(x) if isinstance(x, types.Array) else x for x in signature.args]
    return signature.return_type(*kinds)


def expose(name: Any, signature: Any, codegen: Callable[..., Any]) -> None:
    """Make the Python object `name` callable from compiled code."""
    template = make_concrete_template(name.__name__, name, [signature])
    infer_global(name, types.Function(template))
    lower_builtin(name, *signature.args)(codegen)


def _call(context: Any, builder: Any, callee: Any, signature: Any, arguments: Any) -> Any:
    convention = context.call_conv
    status, result = convention.call_function(
        builder, callee, signature.return_type, signature.args, arguments
    )
    with cgutils.if_unlikely(builder, status.is_error):
        convention.return_status_propagate(builder, status)
    return result


class Kernel:
    """A function that is compiled, or read from the disk cache, when it is first needed."""

    def __init__(
        self,
        function: Any,
        *,
        allocates: bool = False,
        keeps: bool = False,
        entry: bool = False,
        key: str = "",
    ) -> None:
        self.function, self.allocates, self.entry = function, allocates, entry
        self.key = SOURCE_DIGEST + key
        self.symbol = f"{function.__module__}.{function.__name__}.{self.key}"
        declared = _signature(function)
        self.signature = declared if keeps else _borrowing(declared)
        self._compiled: Any = None
        update_wrapper(self, function)
        expose(self, declared, self._lower)

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self.load().entry_point(*arguments)
        except SystemError as error:  # a pending Ctrl-C strikes while Numba wraps the result
            cause: BaseException | None = error
            while isinstance(cause, SystemError):
                cause = cause.__cause__
            if isinstance(cause, KeyboardInterrupt):
                raise cause from None
            raise

    def __reduce__(self) -> str:
        return str(self.function.__name__)  # pickled by name, as a function is

    @property
    def address(self) -> int:
        self.load()
        return int(binding.address_of_symbol(self.symbol))

    def load(self) -> Any:
        if self._compiled is None:
            with global_compiler_lock:
                self._compiled = self._compiled or self._compile()
        return self._compiled

    def declare(self, context: Any, builder: Any) -> Any:
        signature = self.signature
        kind = context.call_conv.get_function_type(signature.return_type, signature.args)
        return cgutils.get_or_insert_function(builder.module, kind, self.symbol)

    def _lower(self, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _call(context, builder, self.declare(context, builder), self.signature, arguments)

    def _compile(self) -> Any:
        for instruction in dis.get_instructions(self.function):
            if instruction.opname == "LOAD_GLOBAL":
                callee = self.function.__globals__.get(instruction.argval)
                if isinstance(callee, Kernel):
                    callee.load()
        CACHED_SRC_FUNCTIONS[self.function] = self.key
        dispatcher = numba.njit(
            self.signature,
            cache=self.function.__code__.co_filename != "<uncached>",
            nogil=self.entry,
            error_model="numpy",
            fastmath={"reassoc", "contract", "nsz"},
            no_cpython_wrapper=not self.entry,
            no_cfunc_wrapper=True,
            _nrt=self.allocates,
        )(self.function)
        (compiled,) = dispatcher.overloads.values()
        pointer = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        binding.add_symbol(self.symbol, pointer)
        return compiled


def kernel[F: Callable[..., Any]](function: F) -> F:
    """A kernel that works in place. It counts no references, which makes small calls cheap."""
    return cast(F, Kernel(function))


def allocating_kernel[F: Callable[..., Any]](function: F) -> F:
    """A kernel that may create arrays and structures, and keep its arguments in them."""
    return cast(F, Kernel(function, allocates=True, keeps=True))


def entry_kernel[F: Callable[..., Any]](function: F) -> F:
    """An allocating kernel that Python can call too. It releases the GIL."""
    return cast(F, Kernel(function, allocates=True, keeps=True, entry=True))


def indirect[F: Callable[..., Any]](prototype: F) -> F:
    """Declare a call to the kernel whose address is the prototype's first argument."""
    signature = _signature(prototype)
    target = _borrowing(signature.return_type(*signature.args[1:]))

    def codegen(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        kind = context.call_conv.get_function_type(target.return_type, target.args)
        callee = builder.inttoptr(arguments[0], kind.as_pointer())
        return _call(context, builder, callee, target, arguments[1:])

    expose(prototype, signature, codegen)
    return prototype


@cache
def address_table(kernels: tuple[Kernel | None, ...]) -> Any:
    """An intrinsic that returns the kernels' addresses, with 0 for None.

    They are looked up by name on loading, so the code that uses them can be cached.
    """
    for each in filter(None, kernels):
        each.load()
    result = types.UniTuple(types.int64, len(kernels))
    word = ir.IntType(64)

    def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = [
            builder.ptrtoint(each.declare(context, builder), word) if each else word(0)
            for each in kernels
        ]
        return context.make_tuple(builder, result, addresses)

    return intrinsic(lambda typing_context: (result(), codegen))
