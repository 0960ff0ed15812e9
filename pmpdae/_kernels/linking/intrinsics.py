"""The few things that kernels need from LLVM, and Numba does not offer."""

from collections.abc import Callable, Sequence

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.datamodel import default_manager, models
from numba.core.typing import Signature
from numba.extending import intrinsic, lower_cast

type Values = Sequence[ir.Value]
type Codegen = Callable[[BaseContext, ir.IRBuilder, Signature, Values], ir.Value]
type Intrinsic = tuple[Signature, Codegen]


class Borrowed(types.Array):
    """A contiguous array that is passed to a function as its address and shape alone.

    Numba passes seven words for a vector, which for a short one costs more than the work on it.
    The owner is left behind, so the callee must not keep the array.
    """

    def __init__(self, array: types.Array) -> None:
        super().__init__(array.dtype, array.ndim, "C", name=f"borrowed({array})")

    @property
    def mangling_args(self) -> tuple[str, list[object]]:
        return "Borrowed", [self.dtype, self.ndim]


class _BorrowedModel(models.ArrayModel):
    def get_argument_type(self) -> tuple[ir.Type, ...]:
        data = self.get_model(self.get_field_position("data"))
        return data.get_value_type(), *[cgutils.intp_t] * self.fe_type.ndim

    def as_argument(self, builder: ir.IRBuilder, value: ir.Value) -> Values:
        shape = cgutils.unpack_tuple(builder, self.get(builder, value, "shape"))
        return self.get(builder, value, "data"), *shape

    def from_argument(self, builder: ir.IRBuilder, value: Values) -> ir.Value:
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


def _vector(
    context: BaseContext, builder: ir.IRBuilder, data: ir.Value, length: ir.Value
) -> ir.Value:
    array, width = context.make_array(types.float64[::1])(context, builder), cgutils.intp_t(8)
    context.populate_array(
        array, data=data, shape=[length], strides=[width], itemsize=width, meminfo=None
    )
    return array._getvalue()


@intrinsic(prefer_literal=True)
def on_stack(typing_context: object, size: types.IntegerLiteral) -> Intrinsic:
    """An uninitialised vector of constant size, which lives until its kernel returns."""
    result = types.float64[::1]

    def codegen(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Values
    ) -> ir.Value:
        data = cgutils.alloca_once(builder, ir.DoubleType(), size.literal_value)
        return _vector(context, builder, data, cgutils.intp_t(size.literal_value))

    return result(size), codegen


@intrinsic
def fma(typing_context: object, a: types.Type, b: types.Type, c: types.Type) -> Intrinsic:
    """a b + c as one operation, which the compiler may not regroup with its neighbours."""
    double = ir.DoubleType()

    def codegen(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Values
    ) -> ir.Value:
        kind = ir.FunctionType(double, [double] * 3)
        function = builder.module.declare_intrinsic("llvm.fmuladd", [double], kind)
        return builder.call(function, values)

    return types.float64(*[types.float64] * 3), codegen


@intrinsic
def contiguous(typing_context: object, arrays: types.BaseTuple) -> Intrinsic:
    """A tuple of arrays as a kernel's signature has them: in C order, and not read-only."""
    result = types.Tuple.from_types([types.Array(x.dtype, x.ndim, "C") for x in arrays])

    def codegen(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Values
    ) -> ir.Value:
        items = cgutils.unpack_tuple(builder, values[0])
        for k, (kind, target) in enumerate(zip(arrays, result, strict=True)):
            if kind.layout == "C":
                context.nrt.incref(builder, target, items[k])
            else:
                copy = context.get_function("array.copy", target(kind))
                items[k] = copy(builder, [items[k]])
        return context.make_tuple(builder, result, items)

    return result(arrays), codegen


@intrinsic
def unborrowed(typing_context: object, array: types.Array) -> Intrinsic:
    """The array under Numba's own type. PyTensor stores the types that its functions are called
    with, and a program without pmpdae must be able to read them."""
    result = types.Array(array.dtype, array.ndim, "C")

    def codegen(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Values
    ) -> ir.Value:
        context.nrt.incref(builder, result, values[0])
        return values[0]

    return result(array), codegen


@intrinsic
def flat(typing_context: object, matrix: types.Array) -> Intrinsic:
    """A view of a matrix's rows as one vector, which must not outlive it."""
    result = types.float64[::1]

    def codegen(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Values
    ) -> ir.Value:
        rows = context.make_array(matrix)(context, builder, values[0])
        count = builder.mul(*cgutils.unpack_tuple(builder, rows.shape))
        return _vector(context, builder, rows.data, count)

    return result(matrix), codegen


@intrinsic
def lengths(typing_context: object, arrays: types.BaseTuple) -> Intrinsic:
    """The length of each of a tuple of unlike arrays, as a tuple that a loop can run over."""
    result = types.UniTuple(types.intp, len(arrays))

    def codegen(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Values
    ) -> ir.Value:
        items = zip(arrays, cgutils.unpack_tuple(builder, values[0]), strict=True)
        shapes = [context.make_array(kind)(context, builder, x).shape for kind, x in items]
        return context.make_tuple(builder, result, [builder.extract_value(x, 0) for x in shapes])

    return result(arrays), codegen
