"""Separate, lazy compilation for Numba. Only this folder touches its private interface."""

from pmpdae._kernels.linking.arrays import Indices, IntegerRows, Integers, Matrix, Stack, Vector
from pmpdae._kernels.linking.fingerprint import MACHINERY, fingerprint
from pmpdae._kernels.linking.intrinsics import contiguous, flat, fma, lengths, on_stack, unborrowed
from pmpdae._kernels.linking.jit import (
    FIXED,
    Kernel,
    allocating_kernel,
    cell_table,
    indirect,
    inline_kernel,
    kernel,
    sized_kernel,
)
from pmpdae._kernels.linking.records import array_of, dtype_of, record
from pmpdae._kernels.linking.straight import straight
from pmpdae._kernels.linking.struct import (
    Opaque,
    as_tuple,
    blank,
    field_names,
    fill,
    missing,
    struct,
)
from pmpdae._kernels.linking.variables import Variable

__all__ = [
    "FIXED",
    "MACHINERY",
    "Indices",
    "IntegerRows",
    "Integers",
    "Kernel",
    "Matrix",
    "Opaque",
    "Stack",
    "Variable",
    "Vector",
    "allocating_kernel",
    "array_of",
    "as_tuple",
    "blank",
    "cell_table",
    "contiguous",
    "dtype_of",
    "field_names",
    "fill",
    "fingerprint",
    "flat",
    "fma",
    "indirect",
    "inline_kernel",
    "kernel",
    "lengths",
    "missing",
    "on_stack",
    "record",
    "sized_kernel",
    "straight",
    "struct",
    "unborrowed",
]
