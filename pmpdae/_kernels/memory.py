"""Allocation for kernels.

The system hands out a large array afresh on every solve, and faulting it in 4 kB at a time costs
more than the time loop does. So on Linux we ask for huge pages, as NumPy does and Numba does not.
"""

import mmap

import numpy as np
from numba import types

from pmpdae._kernels.jit import Indices, Matrix, Vector, allocating_kernel, kernel
from pmpdae._kernels.vectors import clear

LARGE = 2**21  # bytes
_PAGE, _HUGE_PAGES = mmap.PAGESIZE, getattr(mmap, "MADV_HUGEPAGE", 0)
_madvise = types.ExternalFunction("madvise", types.intc(types.intp, types.intp, types.intc))

if _HUGE_PAGES:

    @kernel
    def _advise(address: int, size: int) -> None:
        if size >= LARGE:
            _madvise(address - address % _PAGE, size + address % _PAGE, _HUGE_PAGES)
else:

    @kernel
    def _advise(address: int, size: int) -> None: ...


@allocating_kernel
def empty_rows(rows: int, size: int) -> Matrix:
    array = np.empty((rows, size))
    _advise(array.ctypes.data, array.nbytes)
    return array


@allocating_kernel
def empty_indices(size: int) -> Indices:
    array = np.empty(size, np.uint32)
    _advise(array.ctypes.data, array.nbytes)
    return array


@allocating_kernel
def zero_rows(rows: int, size: int) -> Matrix:
    array = empty_rows(rows, size)
    clear(array.ravel())
    return array


@allocating_kernel
def zeros(size: int) -> Vector:
    return zero_rows(1, size)[0]
