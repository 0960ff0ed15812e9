"""The few things that kernels need from LLVM, and Numba does not offer."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.datamodel import default_manager, models
from numba.extending import intrinsic, lower_cast


class Borrowed(types.Array):
    """A contiguous array that is passed to a function as its address and shape alone.

    Numba passes seven words for a vector, which for a short one costs more than the work on it.
    The owner is left behind, so the callee must not keep the array.
    """

    def __init__(self, array: Any) -> None:
        super().__init__(array.dtype, array.ndim, "C", name=f"borrowed({array})")

    @property
    def mangling_args(self) -> tuple[str, list[Any]]:
        return "Borrowed", [self.dtype, self.ndim]


class _BorrowedModel(models.ArrayModel):
    def get_argument_type(self) -> Any:
        data = self.get_model(self.get_field_position("data"))
        return data.get_value_type(), *[cgutils.intp_t] * self.fe_type.ndim

    def as_argument(self, builder: Any, value: Any) -> Any:
        shape = cgutils.unpack_tuple(builder, self.get(builder, value, "shape"))
        return self.get(builder, value, "data"), *shape

    def from_argument(self, builder: Any, value: Any) -> Any:
        data, *shape = value
        strides = [cgutils.intp_t(self.fe_type.dtype.bitwidth // 8)]
        for size in reversed(shape):
            strides.insert(0, builder.mul(strides[0], size))
        count = shape[0] if len(shape) == 1 else builder.sdiv(strides[0], strides[-1])
        fields = {"data": data, "nitems": count, "itemsize": strides[-1]}
        fields["shape"] = cgutils.pack_array(builder, shape)
        fields["strides"] = cgutils.pack_array(builder, strides[1:])
        array = self.get_value_type()(None)
        for name, field in fields.items():
            array = self.set(builder, array, field, name)
        return array


default_manager.register(Borrowed, _BorrowedModel)
lower_cast(Borrowed, types.Array)(lambda context, builder, source, target, value: value)


def _vector(context: Any, builder: Any, data: ir.Value, length: ir.Value) -> ir.Value:
    array, width = context.make_array(types.float64[::1])(context, builder), cgutils.intp_t(8)
    context.populate_array(
        array, data=data, shape=[length], strides=[width], itemsize=width, meminfo=None
    )
    return array._getvalue()


@intrinsic(prefer_literal=True)
def on_stack(typing_context: Any, size: Any) -> Any:
    """An uninitialised vector of constant size, which lives until its kernel returns."""
    result = types.float64[::1]

    def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = cgutils.alloca_once(builder, ir.DoubleType(), size.literal_value)
        return _vector(context, builder, data, cgutils.intp_t(size.literal_value))

    return result(size), codegen


@intrinsic
def fma(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c as one operation, which the compiler may not regroup with its neighbours."""
    double = ir.DoubleType()

    def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(double, [double] * 3)
        function = builder.module.declare_intrinsic("llvm.fmuladd", [double], kind)
        return builder.call(function, arguments)

    return types.float64(*[types.float64] * 3), codegen


@intrinsic
def contiguous(typing_context: Any, arrays: Any) -> Any:
    """A tuple of arrays as a kernel's signature has them: in C order, and not read-only."""
    result = types.Tuple.from_types([types.Array(x.dtype, x.ndim, "C") for x in arrays])

    def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = cgutils.unpack_tuple(builder, arguments[0])
        for k, (kind, target) in enumerate(zip(arrays, result, strict=True)):
            if kind.layout == "C":
                context.nrt.incref(builder, target, values[k])
            else:
                copy = context.get_function("array.copy", target(kind))
                values[k] = copy(builder, [values[k]])
        return context.make_tuple(builder, result, values)

    return result(arrays), codegen


@intrinsic
def unborrowed(typing_context: Any, array: Any) -> Any:
    """The array under Numba's own type. PyTensor stores the types that its functions are called
    with, and a program without pmpdae must be able to read them."""
    result = types.Array(array.dtype, array.ndim, "C")

    def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        context.nrt.incref(builder, result, arguments[0])
        return arguments[0]

    return result(array), codegen


@intrinsic
def flat(typing_context: Any, matrix: Any) -> Any:
    """A view of a matrix's rows as one vector, which must not outlive it."""
    result = types.float64[::1]

    def codegen(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        rows = context.make_array(matrix)(context, builder, arguments[0])
        count = builder.mul(*cgutils.unpack_tuple(builder, rows.shape))
        return _vector(context, builder, rows.data, count)

    return result(matrix), codegen
