"""The annotations from which a kernel's Numba signature is read."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any, get_args, get_origin

import numpy as np
from numba.core import types
from numba.core.typing import Signature
from numpy.typing import NDArray

Vector = Annotated[NDArray[np.float64], types.float64[::1]]
Matrix = Annotated[NDArray[np.float64], types.float64[:, ::1]]
Stack = Annotated[NDArray[np.float64], types.float64[:, :, ::1]]
Integers = Annotated[NDArray[np.int64], types.int64[::1]]
IntegerRows = Annotated[NDArray[np.int64], types.int64[:, ::1]]
# Unsigned, so that indexing needs no test for negative values.
Indices = Annotated[NDArray[np.uint32], types.uint32[::1]]

_SCALARS = {float: types.float64, int: types.int64, bool: types.boolean, None: types.none}


def numba_type(annotation: Any) -> types.Type:
    if get_origin(annotation) is Annotated:
        return get_args(annotation)[1]
    if get_origin(annotation) is tuple:
        return types.Tuple.from_types([numba_type(each) for each in get_args(annotation)])
    return _SCALARS.get(annotation) or annotation.numba_type


def signature_of(function: Callable[..., object]) -> Signature:
    annotations = inspect.get_annotations(function)
    return numba_type(annotations.pop("return"))(*map(numba_type, annotations.values()))
