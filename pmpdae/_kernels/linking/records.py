"""Records: the rows of a typed table, whose fields kernels and NumPy both read by name."""

import inspect
from typing import dataclass_transform

import numba
import numpy as np
from numba.core import types

_FORMATS = {float: "f8", int: "i4", bool: "?"}


def dtype_of(cls: type) -> np.dtype:
    fields = inspect.get_annotations(cls).items()
    return np.dtype([(name, _FORMATS[kind]) for name, kind in fields], align=True)


@dataclass_transform()
def record[T](cls: type[T]) -> type[T]:
    """Let `cls` annotate one row of a table. Its fields are floats, 32-bit integers or flags."""
    cls.numba_type = numba.from_dtype(dtype_of(cls))  # type: ignore[attr-defined]
    return cls


def array_of(cls: type) -> types.Array:
    return types.Array(numba.from_dtype(dtype_of(cls)), 1, "C")
