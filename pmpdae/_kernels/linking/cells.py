"""Calls through a cell: a word that holds a kernel's address once it has been compiled.

A call that finds its cell empty asks Python to fill it. So only the code that a problem really
reaches is ever compiled, or read from disk.
"""

import ctypes
import logging
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial

import numba
from llvmlite import binding, ir
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature

WORD = ir.IntType(64)
_RESOLVER = "pmpdae.resolve"
_loaders: dict[int, Callable[[], int]] = {}
_definitions: Counter[str] = Counter()


class Cells:
    """A row of cells under one symbol. `load(k)` gives the address that belongs in cell k."""

    def __init__(self, name: str, count: int, load: Callable[[int], int]) -> None:
        _definitions[name] += 1  # a notebook may define a name again
        self.symbol = f"{name}.{_definitions[name]}"
        self._words = (ctypes.c_int64 * count)()
        self.address = ctypes.addressof(self._words)
        binding.add_symbol(self.symbol, self.address)
        _loaders.update({self.address + 8 * k: partial(load, k) for k in range(count)})

    def locate(self, builder: ir.IRBuilder) -> ir.Value:
        """Their address, looked up by name on loading, so that the caller can be cached."""
        kind = ir.FunctionType(ir.VoidType(), [])
        return builder.ptrtoint(
            cgutils.get_or_insert_function(builder.module, kind, self.symbol), WORD
        )


@cache
def _failure() -> Callable[[], None]:
    """It stands in for a kernel of any signature, since it reads no argument."""

    def fail() -> None:
        raise RuntimeError("pmpdae's solver was not compiled: it was interrupted, or see the log.")

    return numba.njit("void()")(fail)


def _fill(cell: int) -> int:
    ctypes.c_int64.from_address(cell).value = address = _loaders[cell]()
    return address


@ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_int64)
def _resolve(cell: int) -> int:
    try:
        if threading.current_thread() is threading.main_thread():
            return _fill(cell)
        with ThreadPoolExecutor(1) as pool:  # a sampler's own threads have too small a stack
            return pool.submit(_fill, cell).result()
    except BaseException as error:
        if not isinstance(error, KeyboardInterrupt):
            logging.getLogger("pmpdae").exception("A kernel failed to compile.")
        interruptions.append(error)
        (compiled,) = _failure().overloads.values()  # type: ignore[attr-defined]
        return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


interruptions: list[BaseException] = []  # what stopped a compilation, for a caller in Python
binding.add_symbol(_RESOLVER, ctypes.cast(_resolve, ctypes.c_void_p).value)


def call(
    context: BaseContext,
    builder: ir.IRBuilder,
    callee: ir.Value,
    signature: Signature,
    arguments: Sequence[ir.Value],
) -> ir.Value:
    status, result = context.call_conv.call_function(
        builder, callee, signature.return_type, signature.args, arguments
    )
    with cgutils.if_unlikely(builder, status.is_error):
        # Numba's own way also asks whether it is within a `try`, which no caller of ours has.
        builder.store(status.excinfoptr, context.call_conv._get_excinfo_argument(builder.function))
        builder.ret(status.code)
    return result


def call_through(
    context: BaseContext,
    builder: ir.IRBuilder,
    cell: ir.Value,
    signature: Signature,
    arguments: Sequence[ir.Value],
) -> ir.Value:
    before, held = builder.block, builder.load(builder.inttoptr(cell, WORD.as_pointer()))
    with cgutils.if_unlikely(builder, builder.icmp_unsigned("==", held, WORD(0))):
        kind = ir.FunctionType(WORD, [WORD])
        resolver = cgutils.get_or_insert_function(builder.module, kind, _RESOLVER)
        resolver.attributes.add("cold")
        resolved, within = builder.call(resolver, [cell]), builder.block
    address = builder.phi(WORD)
    address.add_incoming(held, before)
    address.add_incoming(resolved, within)
    kind = context.call_conv.get_function_type(signature.return_type, signature.args)
    return call(
        context, builder, builder.inttoptr(address, kind.as_pointer()), signature, arguments
    )
