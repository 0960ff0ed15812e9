"""Rows and slices of contiguous arrays, in a few instructions without a branch.

Kernels take such views all the time. Numba's own code for them serves any strides, and for a few
states it costs more, to run and to compile, than the arithmetic on the view.
"""

from llvmlite import ir
from numba.core import cgutils, types
from numba.core import ir as numba_ir
from numba.core.lowering import Lower
from numba.core.typing import Signature


def _is_contiguous(kind: types.Type) -> bool:
    return isinstance(kind, types.Array) and kind.layout == "C"


def _from_the_end(builder: ir.IRBuilder, index: ir.Value, length: ir.Value) -> ir.Value:
    return builder.select(cgutils.is_neg_int(builder, index), builder.add(index, length), index)


def _clipped(builder: ir.IRBuilder, x: ir.Value, low: ir.Value, high: ir.Value) -> ir.Value:
    x = builder.select(builder.icmp_signed("<", x, low), low, x)
    return builder.select(builder.icmp_signed(">", x, high), high, x)


class LowerWithViews(Lower):
    def lower_getitem(
        self,
        result: types.Type,
        expression: numba_ir.Expr,
        array: numba_ir.Var,
        index: numba_ir.Var,
        signature: Signature,
    ) -> ir.Value:
        kind = self.typeof(array.name)
        index_kind = types.unliteral(self.typeof(index.name))
        is_slice = isinstance(index_kind, types.SliceType) and not index_kind.has_step
        is_view = _is_contiguous(kind) and _is_contiguous(result)
        is_simple = is_slice or isinstance(index_kind, types.Integer)
        if not (is_view and is_simple) or self.context.enable_boundscheck:
            return super().lower_getitem(result, expression, array, index, signature)

        builder = self.builder
        source = self._parts(kind, self.loadvar(array.name))
        length, *shape = cgutils.unpack_tuple(builder, source["shape"])
        strides = cgutils.unpack_tuple(builder, source["strides"])
        width = cgutils.intp_t(1)
        for size in shape:
            width = builder.mul(width, size)

        value = self.loadvar(index.name)
        if is_slice:
            start, stop = (builder.extract_value(value, k) for k in range(2))
            start = _clipped(builder, _from_the_end(builder, start, length), length.type(0), length)
            stop = _clipped(builder, _from_the_end(builder, stop, length), start, length)
            shape.insert(0, builder.sub(stop, start))
            count = builder.mul(shape[0], width)
        else:
            start = self.context.cast(builder, value, index_kind, types.intp)
            start = _from_the_end(builder, start, length)
            strides = strides[1:]
            count = width

        parts = source | {
            "nitems": count,
            "data": builder.gep(source["data"], [builder.mul(start, width)]),
            "shape": cgutils.pack_array(builder, shape),
            "strides": cgutils.pack_array(builder, strides),
            "parent": source["parent"].type(None),
        }
        view = self.context.get_value_type(result)(None)
        for name, part in parts.items():
            view = self.context.data_model_manager[result].set(builder, view, part, name)
        self.incref(result, view)
        return view

    def _parts(self, kind: types.Array, array: ir.Value) -> dict[str, ir.Value]:
        model = self.context.data_model_manager[kind]
        return {name: model.get(self.builder, array, name) for name in model._fields}
