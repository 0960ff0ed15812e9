"""Kernels: functions that are compiled one by one, when they are first called.

Numba normally copies a callee into each caller and optimises it again there, so every model
would compile the whole solver. A `kernel` is instead compiled once, for the signature in its
annotations, kept on disk, and called by its address, like a function of a shared library.
"""

import gc
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, cached_property, update_wrapper
from hashlib import sha256
from types import FunctionType
from typing import Any, cast

from llvmlite import ir
from numba.core import types
from numba.core.base import BaseContext
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.event import trigger_event
from numba.core.typing import Signature
from numba.core.typing.templates import infer_global, make_concrete_template
from numba.extending import intrinsic, lower_builtin
from numba.np.arrayobj import _empty_nd_impl

from pmpdae._kernels.linking import store
from pmpdae._kernels.linking.arrays import Integers, signature_of
from pmpdae._kernels.linking.cells import WORD, Cells, call, call_through, interruptions
from pmpdae._kernels.linking.fingerprint import fingerprint
from pmpdae._kernels.linking.intrinsics import Borrowed, Codegen
from pmpdae._kernels.linking.pipeline import compile_kernel

# In a `sized_kernel`, the size that it is compiled for, or 0 in its general version.
FIXED = 0

_WRAPPED = -1  # in place of a size: the version that Python can call


def _borrowing(signature: Signature) -> Signature:
    kinds = [Borrowed(x) if isinstance(x, types.Array) else x for x in signature.args]
    return signature.return_type(*kinds)


def expose(name: Any, signature: Signature, codegen: Codegen) -> None:
    """Make the Python object `name` callable from compiled code."""
    template = make_concrete_template(name.__name__, name, [signature])
    infer_global(name, types.Function(template))
    lower_builtin(name, *signature.args)(codegen)


@contextmanager
def _undisturbed() -> Iterator[None]:
    """Without the collector, whose rounds over all of PyMC's objects are slow."""
    collects = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collects:
            gc.enable()


class Kernel:
    """A function that is compiled, or read from the disk, when it is first called.

    `key` stands for whatever it calls that its fingerprint cannot see; None keeps it off the disk.
    """

    def __init__(
        self,
        function: Any,
        *,
        allocates: bool = False,
        keeps: bool = False,
        inline: bool = False,
        sizes: int = 0,
        key: str | None = "",
    ) -> None:
        self.function, self.key = function, key
        self.allocates, self.inline, self.sizes = allocates, inline, sizes
        declared = signature_of(function)
        self.signature = declared if keeps else _borrowing(declared)
        interface = sha256(f"{self.signature}{keeps}{sizes}{key}".encode()).hexdigest()[:16]
        name = f"{function.__module__}.{function.__name__}.{interface}"
        self.cells = Cells(name, sizes + 1, self._address)
        self._compiled: dict[int, CompileResult] = {}
        update_wrapper(self, function)
        expose(self, declared, self._lower)

    def __call__(self, *arguments: object) -> Any:
        try:
            return self._load(_WRAPPED).entry_point(*arguments)
        except RuntimeError:
            if interruptions:
                raise interruptions.pop() from None
            raise
        except SystemError as error:  # a pending Ctrl-C strikes while Numba wraps the result
            cause: BaseException | None = error
            while isinstance(cause, SystemError):
                cause = cause.__cause__
            if isinstance(cause, KeyboardInterrupt):
                raise cause from None
            raise

    def __reduce__(self) -> str:
        return str(self.function.__name__)  # pickled by name, as a function is

    @cached_property
    def link(self) -> str:
        """All of it that a caller's machine code depends on."""
        return self.cells.symbol + (fingerprint(self.function) if self.inline else "")

    def _lower(
        self, context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        if self.inline:
            compiled = self._load(0)
            context.add_linking_libs([compiled.library])
            callee = context.declare_function(builder.module, compiled.fndesc)
            return call(context, builder, callee, self.signature, values)
        cell = self.cells.locate(builder)
        if self.sizes:
            small = builder.icmp_unsigned("<=", values[0], WORD(self.sizes))
            cell = builder.add(
                cell, builder.mul(builder.select(small, values[0], WORD(0)), WORD(8))
            )
        return call_through(context, builder, cell, self.signature, values)

    def _address(self, size: int) -> int:
        compiled = self._load(size)
        return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))

    def _load(self, size: int) -> CompileResult:
        if size not in self._compiled:
            with global_compiler_lock:
                if size not in self._compiled:
                    self._compiled[size] = self._compile(size)
        return self._compiled[size]

    def _compile(self, size: int) -> CompileResult:
        given = self.function
        scope = given.__globals__ | {"FIXED": max(size, 0)}
        function = FunctionType(given.__code__, scope, closure=given.__closure__)
        options = f"{self.signature}{self.allocates}{size}{self.inline}{self.key}"
        digest = sha256((fingerprint(function) + options).encode()).hexdigest()[:24]
        name = function.__qualname__ = f"{given.__name__}_{digest}"  # Numba's symbols are global
        wrapped = size == _WRAPPED
        inline = self.inline and not wrapped  # it has no machine code of its own to keep
        is_stored = self.key is not None and not inline
        if is_stored and (found := store.fetch(name)):
            return found
        with _undisturbed(), trigger_event("numba:compile"):
            compiled = compile_kernel(
                function, self.signature, allocates=self.allocates, inline=inline, wrapped=wrapped
            )
        if is_stored:
            store.keep(name, compiled)
        return compiled


def kernel[F: Callable[..., object]](function: F) -> F:
    """A kernel that works in place. It counts no references, which makes small calls cheap."""
    return cast(F, Kernel(function))


def inline_kernel[F: Callable[..., object]](function: F) -> F:
    """A kernel so short that its callers take a copy."""
    return cast(F, Kernel(function, inline=True))


def sized_kernel[F: Callable[..., object]](limit: int) -> Callable[[F], F]:
    """A kernel with a version for each value of its first argument, up to `limit`.

    It starts with `size = FIXED or size`, and the compiler then unrolls its loops.
    """

    def decorate(function: F) -> F:
        return cast(F, Kernel(function, sizes=limit))

    return decorate


def allocating_kernel[F: Callable[..., object]](function: F) -> F:
    """A kernel that may create arrays and structures, and keep its arguments in them.

    Python can call it too, and it then releases the GIL.
    """
    return cast(F, Kernel(function, allocates=True, keeps=True))


def indirect[F: Callable[..., object]](prototype: F) -> F:
    """Declare a call to the kernel whose cell is the prototype's first argument."""
    signature = signature_of(prototype)
    target = _borrowing(signature.return_type(*signature.args[1:]))

    def codegen(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        return call_through(context, builder, values[0], target, values[1:])

    expose(prototype, signature, codegen)
    prototype.link = str(signature)  # type: ignore[attr-defined]
    return prototype


@cache
def cell_table(kernels: tuple[Kernel | None, ...]) -> Callable[[], Integers]:
    """An intrinsic that returns a new array of the kernels' cells, with 0 for None."""
    result = types.int64[::1]

    def codegen(context: BaseContext, builder: ir.IRBuilder, *_: object) -> ir.Value:
        array = _empty_nd_impl(context, builder, result, [WORD(len(kernels))])
        for k, each in enumerate(kernels):
            cell = each.cells.locate(builder) if each else WORD(0)
            builder.store(cell, builder.gep(array.data, [WORD(k)]))
        return array._getvalue()

    return intrinsic(lambda typing_context: (result(), codegen))
