"""Numbers that belong to the process. As constants, they would enter the keys of the caches."""

import ctypes

from llvmlite import ir
from numba.core import types
from numba.core.base import BaseContext

from pmpdae._kernels.linking.cells import WORD, Cells
from pmpdae._kernels.linking.jit import expose


class Variable:
    """An integer that Python sets, and that a kernel reads by calling this object."""

    def __init__(self, name: str, value: int) -> None:
        self.__name__ = name
        self._cells = Cells(f"pmpdae.{name}", 1, lambda _: 0)
        self.link = self._cells.symbol
        self.set(value)
        expose(self, types.int64(), self._lower)

    def set(self, value: int) -> None:
        ctypes.c_int64.from_address(self._cells.address).value = value

    def __call__(self) -> int:
        return ctypes.c_int64.from_address(self._cells.address).value

    def _lower(self, context: BaseContext, builder: ir.IRBuilder, *_: object) -> ir.Value:
        return builder.load(builder.inttoptr(self._cells.locate(builder), WORD.as_pointer()))
