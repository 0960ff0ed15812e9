"""Allocation for kernels.

The system hands out a large array afresh on every solve, and faulting it in 4 kB at a time costs
more than the time loop does. So on Linux we ask for huge pages, as NumPy does and Numba does not.
"""

import mmap

import numpy as np
from numba import types

from pmpdae._kernels.linear.vectors import clear
from pmpdae._kernels.linking import Indices, Matrix, Stack, Vector, allocating_kernel, kernel

NUMBER_BYTES = 8
PAGE = 2**21 // NUMBER_BYTES  # numbers on a huge page
_HUGE_PAGES = getattr(mmap, "MADV_HUGEPAGE", 0)
_madvise = types.ExternalFunction("madvise", types.intc(types.intp, types.intp, types.intc))

if _HUGE_PAGES:

    @kernel
    def _advise(address: int, pages: int) -> None:
        _madvise(address, NUMBER_BYTES * PAGE * pages, _HUGE_PAGES)
else:

    @kernel
    def _advise(address: int, pages: int) -> None: ...


@allocating_kernel
def empty(size: int) -> Vector:
    if size < PAGE:
        return np.empty(size)
    pages = (size + PAGE - 1) // PAGE
    block = np.empty((pages + 1) * PAGE)  # with room to start on a page's boundary
    address = int(np.int64(block.ctypes.data))
    start = -(address // NUMBER_BYTES) % PAGE
    _advise(address + NUMBER_BYTES * start, pages)
    return block[start : start + size]


@allocating_kernel
def zeros(size: int) -> Vector:
    x = empty(size)
    clear(x)
    return x


@allocating_kernel
def zero_rows(rows: int, size: int) -> Matrix:
    return zeros(rows * size).reshape((rows, size))


@allocating_kernel
def zero_stack(count: int, rows: int, size: int) -> Stack:
    return zeros(count * rows * size).reshape((count, rows, size))


@allocating_kernel
def empty_rows(rows: int, size: int) -> Matrix:
    return empty(rows * size).reshape((rows, size))


@allocating_kernel
def empty_indices(size: int) -> Indices:
    return empty((size + 1) // 2).view(np.uint32)[:size]
