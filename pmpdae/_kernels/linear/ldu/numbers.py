"""Kernels that are written once, for real and for complex numbers."""

import inspect
from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from types import FunctionType
from typing import Annotated, Any, cast

import numpy as np
from llvmlite import ir
from numba import extending
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numpy.typing import NDArray

from pmpdae._kernels.linking.arrays import signature_of
from pmpdae._kernels.linking.intrinsics import Intrinsic, Values
from pmpdae._kernels.linking.jit import Kernel, expose

# In a `number_kernel`, vectors that are all real or all complex.
Numbers = Annotated[NDArray[Any], types.float64[::1]]
_Complex = Annotated[NDArray[np.complex128], types.complex128[::1]]


def intrinsic(function: Callable[..., Intrinsic]) -> Any:
    """Numba's, with its file's digest as what the cached kernels that use it depend on."""
    defined = extending.intrinsic(function)
    defined.link = sha256(Path(function.__code__.co_filename).read_bytes()).hexdigest()
    return defined


def number_kernel[F: Callable[..., object]](function: F) -> F:
    """A kernel with a real and a complex version. Its `Numbers` tell which one a call means."""
    twin = FunctionType(function.__code__, function.__globals__)
    twin.__annotations__ = {
        name: _Complex if kind is Numbers else kind
        for name, kind in inspect.get_annotations(function).items()
    }
    real = Kernel(function)
    expose(real, signature_of(twin), Kernel(twin)._lower)
    return cast(F, real)


def _view(dtype: types.Number, source: types.Array, position: int) -> tuple[types.Array, Any]:
    """The type and the code of a view of the argument at `position`, as numbers of `dtype`."""
    result = dtype[::1]

    def codegen(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Values
    ) -> ir.Value:
        reals = context.make_array(source)(context, builder, values[position])
        view = context.make_array(result)(context, builder)
        width = cgutils.intp_t(dtype.bitwidth // 8)
        context.populate_array(
            view,
            data=builder.bitcast(reals.data, view.data.type),
            shape=[builder.udiv(reals.nitems, cgutils.intp_t(dtype.bitwidth // 64))],
            strides=[width],
            itemsize=width,
            meminfo=None,
        )
        return view._getvalue()

    return result, codegen


@intrinsic
def as_complex(typing_context: object, reals: types.Array) -> Intrinsic:
    """Pairs of reals as complex numbers. The view must not outlive them."""
    result, codegen = _view(types.complex128, reals, 0)
    return result(reals), codegen


@intrinsic
def like(typing_context: object, model: types.Array, reals: types.Array) -> Intrinsic:
    """`reals` as they are, or `as_complex` if `model` is complex."""
    result, codegen = _view(model.dtype, reals, 1)
    return result(model, reals), codegen
