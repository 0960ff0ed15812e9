"""Structures for kernels: declared like dataclasses, passed as one pointer."""

import inspect
from collections.abc import Callable
from typing import Any, dataclass_transform

from numba.core import cgutils, types
from numba.core.datamodel import default_manager, models
from numba.core.imputils import impl_ret_borrowed, lower_getattr_generic
from numba.experimental import structref

from pmpdae._kernels.jit import SOURCE_DIGEST, expose, numba_type


@structref.register
class _Reference(types.StructRef):
    """Supplies Numba's typing of fields, and assignment to them."""


class StructType(_Reference):
    def __init__(self, name: str, fields: list[tuple[str, types.Type]]) -> None:
        super().__init__(fields)
        self.name = f"pmpdae.{name}.{SOURCE_DIGEST}"


class Handle(structref.StructRefProxy):
    """A structure as Python sees it: opaque, and good for passing to another kernel."""


default_manager.register(StructType, models.StructRefModel)
structref.define_boxing(StructType, Handle)


@lower_getattr_generic(StructType)
def _read_field(context: Any, builder: Any, kind: Any, value: Any, name: str) -> Any:
    # Numba's own getter refuses to work where references are not counted.
    from numba.core.runtime.nrtdynmod import _meminfo_struct_type as header_type

    meminfo = cgutils.create_struct_proxy(kind)(context, builder, value=value).meminfo
    header = builder.bitcast(meminfo, header_type.as_pointer())
    data = builder.load(cgutils.gep_inbounds(builder, header, 0, 3))
    payload = kind.get_data_type()
    pointer = builder.bitcast(data, context.get_value_type(payload).as_pointer())
    fields = cgutils.create_struct_proxy(payload)(context, builder, ref=pointer)
    return impl_ret_borrowed(context, builder, kind.field_dict[name], getattr(fields, name))


@dataclass_transform()
def struct[T](cls: type[T]) -> type[T]:
    """Let kernels build `cls` from its annotated fields, in order, and read and set them."""
    fields = [(name, numba_type(kind)) for name, kind in inspect.get_annotations(cls).items()]
    kind = StructType(cls.__name__, fields)

    def construct(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _, allocate = structref.new._defn(None, types.TypeRef(kind))
        instance = allocate(context, builder, None, None)
        payload = structref._Utils(context, builder, kind).get_data_struct(instance)
        for (name, field), value in zip(fields, values, strict=True):
            context.nrt.incref(builder, field, value)
            setattr(payload, name, value)
        return instance

    expose(cls, kind(*(field for _, field in fields)), construct)
    cls.numba_type = kind  # type: ignore[attr-defined]
    return cls


def placeholder[T](cls: type[T]) -> Callable[[], T]:
    """A function that gives a null `cls`, for a field that will never be read."""

    def null() -> T:
        raise TypeError("Structures exist in compiled code only.")

    kind = numba_type(cls)
    expose(null, kind(), lambda context, *_: context.get_constant_null(kind))
    return null
