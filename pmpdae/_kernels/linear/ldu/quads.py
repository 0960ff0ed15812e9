"""Four real or complex numbers in a vector register.

Numba vectorises long loops alone. The rows of a sparse factor are four numbers long, and these
operations treat each as one value. LLVM splits it to fit the processor's registers.
"""

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import models, register_model

from pmpdae._kernels.linear.ldu.numbers import intrinsic
from pmpdae._kernels.linking.intrinsics import Intrinsic, Values

LANES = 4
_INDEX = ir.IntType(32)


class Quad(types.Type):
    """A complex one holds each real part before its imaginary part."""

    def __init__(self, dtype: types.Number) -> None:
        super().__init__(f"quad({dtype})")
        self.dtype = dtype
        self.parts = dtype.bitwidth // 64

    @property
    def vector(self) -> ir.VectorType:
        return ir.VectorType(ir.DoubleType(), LANES * self.parts)


@register_model(Quad)
class _QuadModel(models.PrimitiveModel):
    def __init__(self, manager: object, kind: Quad) -> None:
        super().__init__(manager, kind, kind.vector)


def _shuffle(builder: ir.IRBuilder, vector: ir.Value, picks: list[int]) -> ir.Value:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, len(picks))(picks))


def _repeat(builder: ir.IRBuilder, scalar: ir.Value, count: int) -> ir.Value:
    single = builder.insert_element(ir.VectorType(scalar.type, 1)(None), scalar, _INDEX(0))
    return _shuffle(builder, single, [0] * count)


def _fma(builder: ir.IRBuilder, a: ir.Value, b: ir.Value, c: ir.Value) -> ir.Value:
    kind = ir.FunctionType(a.type, [a.type] * 3)
    name = f"llvm.fmuladd.v{a.type.count}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [a, b, c])


def _times_i(builder: ir.IRBuilder, z: ir.Value) -> ir.Value:
    swapped = _shuffle(builder, z, [k ^ 1 for k in range(2 * LANES)])
    return builder.fmul(swapped, z.type([-1.0, 1.0] * LANES))


def _parts(builder: ir.IRBuilder, kind: Quad, number: ir.Value) -> list[ir.Value]:
    """Its real part, and any imaginary part, each repeated to fill a vector."""
    parts = [number] if kind.parts == 1 else [builder.extract_value(number, k) for k in (0, 1)]
    return [_repeat(builder, part, kind.vector.count) for part in parts]


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
) -> ir.Value:
    array = signature.args[0]
    data = context.make_array(array)(context, builder, values[0]).data
    first = builder.gep(data, [builder.mul(values[1], cgutils.intp_t(LANES))], inbounds=True)
    return builder.bitcast(first, Quad(array.dtype).vector.as_pointer())


@intrinsic
def quad(typing_context: object, array: types.Array, row: types.Integer) -> Intrinsic:
    """array[4 row : 4 row + 4]"""

    def codegen(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> ir.Value:
        return builder.load(_address(context, builder, signature, values), align=8)

    return Quad(array.dtype)(array, types.intp), codegen


@intrinsic
def put_quad(typing_context: object, array: types.Array, row: types.Integer, q: Quad) -> Intrinsic:
    """array[4 row : 4 row + 4] = q"""

    def codegen(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Values
    ) -> ir.Value:
        builder.store(values[2], _address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return types.none(array, types.intp, Quad(array.dtype)), codegen


@intrinsic
def zero_quad(typing_context: object, array: types.Array) -> Intrinsic:
    """Four zeros, of the array's kind."""
    kind = Quad(array.dtype)
    return kind(array), lambda *_: kind.vector(None)


@intrinsic
def with_lane(typing_context: object, q: Quad, lane: types.Integer, a: types.Number) -> Intrinsic:
    """q with the number a in one lane."""

    def codegen(_: BaseContext, builder: ir.IRBuilder, __: Signature, values: Values) -> ir.Value:
        result, count = values[0], q.vector.count
        first = builder.mul(values[1], cgutils.intp_t(q.parts))
        for k, part in enumerate(_parts(builder, q, values[2])):
            places = ir.VectorType(cgutils.intp_t, count)([i - k for i in range(count)])
            chosen = builder.icmp_signed("==", places, _repeat(builder, first, count))
            result = builder.select(chosen, part, result)
        return result

    return q(q, types.intp, q.dtype), codegen


@intrinsic
def axpy(typing_context: object, a: types.Number, x: Quad, y: Quad) -> Intrinsic:
    """a x + y"""

    def codegen(_: BaseContext, builder: ir.IRBuilder, __: Signature, values: Values) -> ir.Value:
        parts = _parts(builder, x, values[0])
        total = _fma(builder, parts[0], values[1], values[2])
        if x.parts == 2:
            total = _fma(builder, parts[1], _times_i(builder, values[1]), total)
        return total

    return x(x.dtype, x, x), codegen


@intrinsic
def inner(typing_context: object, x: Quad, y: Quad) -> Intrinsic:
    """Σ xₖ yₖ, without conjugation. In a loop, y should be the one that stays the same."""

    def codegen(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Values
    ) -> ir.Value:
        left, right = values
        if x.parts == 1:
            terms = builder.fmul(left, right)
        else:
            reals = _shuffle(builder, left, [k & ~1 for k in range(2 * LANES)])
            imaginaries = _shuffle(builder, left, [k | 1 for k in range(2 * LANES)])
            terms = builder.fmul(reals, right)
            terms = _fma(builder, imaginaries, _times_i(builder, right), terms)
        while terms.type.count > x.parts:
            half = terms.type.count // 2
            low = _shuffle(builder, terms, list(range(half)))
            high = _shuffle(builder, terms, list(range(half, 2 * half)))
            terms = builder.fadd(low, high)
        parts = [builder.extract_element(terms, _INDEX(k)) for k in range(x.parts)]
        if x.parts == 1:
            return parts[0]
        total = context.make_complex(builder, x.dtype)
        total.real, total.imag = parts
        return total._getvalue()

    return x.dtype(x, x), codegen
