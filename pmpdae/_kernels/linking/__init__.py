"""Separate, lazy compilation for Numba. Only this folder touches its private interface."""

from pmpdae._kernels.linking.arrays import Indices, IntegerRows, Integers, Matrix, Stack, Vector
from pmpdae._kernels.linking.fingerprint import MACHINERY, fingerprint
from pmpdae._kernels.linking.intrinsics import contiguous, flat, fma, on_stack, unborrowed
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
from pmpdae._kernels.linking.straight import straight
from pmpdae._kernels.linking.struct import blank, missing, struct

__all__ = [
    "FIXED",
    "MACHINERY",
    "Indices",
    "IntegerRows",
    "Integers",
    "Kernel",
    "Matrix",
    "Stack",
    "Vector",
    "allocating_kernel",
    "blank",
    "cell_table",
    "contiguous",
    "fingerprint",
    "flat",
    "fma",
    "indirect",
    "inline_kernel",
    "kernel",
    "missing",
    "on_stack",
    "sized_kernel",
    "straight",
    "struct",
    "unborrowed",
]
