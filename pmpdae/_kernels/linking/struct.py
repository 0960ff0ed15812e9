"""Structures for kernels: declared like dataclasses, passed as one pointer."""

import inspect
from collections.abc import Callable, Sequence
from hashlib import sha256
from typing import Any, dataclass_transform

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.datamodel import default_manager, models
from numba.core.imputils import impl_ret_borrowed, lower_getattr_generic, lower_setattr_generic
from numba.core.typing import Signature
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.experimental import structref
from numba.extending import intrinsic

from pmpdae._kernels.linking.arrays import numba_type
from pmpdae._kernels.linking.fingerprint import MACHINERY
from pmpdae._kernels.linking.intrinsics import Intrinsic, Values
from pmpdae._kernels.linking.jit import expose

HEADER_WORDS = 6  # of Numba's MemInfo, which a structure's fields follow in one block


class StructType(types.StructRef):
    def __init__(self, name: str, fields: list[tuple[str, types.Type]]) -> None:
        super().__init__(fields)
        self.name = f"pmpdae.{name}.{sha256(f'{MACHINERY}{fields}'.encode()).hexdigest()[:12]}"


class Handle(structref.StructRefProxy):
    """A structure as Python sees it: opaque, and good for passing to another kernel."""

    size = 0  # for NanGuardMode, which looks into every value


default_manager.register(StructType, models.StructRefModel)
structref.define_boxing(StructType, Handle)


@infer_getattr
class _Fields(AttributeTemplate):
    key = StructType

    def generic_resolve(self, kind: StructType, name: str) -> types.Type | None:
        return kind.field_dict.get(name)


def _fields(context: BaseContext, builder: ir.IRBuilder, kind: StructType, value: ir.Value) -> Any:
    # Numba's own accessors refuse to work where references are not counted, and cost a load.
    header = builder.bitcast(builder.extract_value(value, 0), cgutils.intp_t.as_pointer())
    data = cgutils.gep_inbounds(builder, header, HEADER_WORDS)
    payload = kind.get_data_type()
    pointer = builder.bitcast(data, context.get_value_type(payload).as_pointer())
    return cgutils.create_struct_proxy(payload)(context, builder, ref=pointer)


@lower_getattr_generic(StructType)
def _read(
    context: BaseContext, builder: ir.IRBuilder, kind: StructType, value: ir.Value, name: str
) -> ir.Value:
    field = getattr(_fields(context, builder, kind, value), name)
    return impl_ret_borrowed(context, builder, kind.field_dict[name], field)


@lower_setattr_generic(StructType)
def _write(
    context: BaseContext,
    builder: ir.IRBuilder,
    signature: Signature,
    values: Sequence[ir.Value],
    name: str,
) -> None:
    (kind, given), field = signature.args, signature.args[0].field_dict[name]
    fields = _fields(context, builder, kind, values[0])
    new = context.cast(builder, values[1], given, field)
    if not isinstance(field, types.Number | types.Boolean):  # only in an allocating kernel
        context.nrt.incref(builder, field, new)
        context.nrt.decref(builder, field, getattr(fields, name))
    setattr(fields, name, new)


def _allocate(context: BaseContext, builder: ir.IRBuilder, kind: StructType) -> ir.Value:
    _, allocate = structref.new._defn(None, types.TypeRef(kind))
    return allocate(context, builder, None, None)


@dataclass_transform()
def struct[T](cls: type[T]) -> type[T]:
    """Let kernels build `cls` from its annotated fields, in order, and read and set them."""
    fields = [(name, numba_type(kind)) for name, kind in inspect.get_annotations(cls).items()]
    kind = StructType(cls.__name__, fields)

    def construct(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        instance = _allocate(context, builder, kind)
        payload = _fields(context, builder, kind, instance)
        for (name, field), value in zip(fields, values, strict=True):
            context.nrt.incref(builder, field, value)
            setattr(payload, name, value)
        return instance

    expose(cls, kind(*(field for _, field in fields)), construct)
    cls.numba_type, cls.link = kind, kind.name  # type: ignore[attr-defined]
    return cls


def blank[T](cls: type[T]) -> Callable[[], T]:
    """A function that gives a `cls` whose numbers are 0, arrays empty and structures missing."""

    def new() -> T:
        raise TypeError("Structures exist in compiled code only.")

    kind = numba_type(cls)
    expose(new, kind(), lambda context, builder, *_: _allocate(context, builder, kind))
    new.link = kind.name  # type: ignore[attr-defined]
    return new


@struct
class Opaque:
    """In the prototype of an `indirect` call: a structure whose type only the callee knows."""

    hidden: int


def field_names(cls: type) -> tuple[str, ...]:
    return tuple(inspect.get_annotations(cls))


@intrinsic
def fill(typing_context: object, structure: StructType, vector: types.Array) -> Intrinsic:
    """Set a structure of numbers from the start of a vector, which has them in the same order."""

    def codegen(context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Values) -> None:
        fields = _fields(context, builder, structure, values[0])
        data = context.make_array(vector)(context, builder, values[1]).data
        for k, (name, kind) in enumerate(structure.field_dict.items()):
            number = builder.load(cgutils.gep_inbounds(builder, data, k))
            setattr(fields, name, context.cast(builder, number, vector.dtype, kind))

    return types.none(structure, vector), codegen


@intrinsic
def as_tuple(typing_context: object, structure: StructType) -> Intrinsic:
    """A structure's fields, in order."""
    result = types.Tuple.from_types(list(structure.field_dict.values()))

    def codegen(
        context: BaseContext, builder: ir.IRBuilder, _: Signature, values: Values
    ) -> ir.Value:
        items = [
            _read(context, builder, structure, values[0], name) for name in structure.field_dict
        ]
        return context.make_tuple(builder, result, items)

    return result(structure), codegen


@intrinsic
def missing(typing_context: object, structure: types.Type) -> Intrinsic:
    """Whether a field that holds a structure has never been set."""

    def codegen(_: BaseContext, builder: ir.IRBuilder, __: Signature, values: Values) -> ir.Value:
        return cgutils.is_null(builder, builder.extract_value(values[0], 0))

    return types.boolean(structure), codegen
