"""Python statements without branches, translated straight to LLVM.

Numba's analysis takes milliseconds for each line, and more the longer a function is. Unrolled
code needs none of it: its types follow from its arguments.
"""

import ast
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

_FLOAT = {ast.Add: "fadd", ast.Sub: "fsub", ast.Mult: "fmul", ast.Div: "fdiv"}
_OTHER = {ast.Add: operator.add, ast.Pow: operator.pow, ast.BitOr: operator.or_}
_RELATIONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "=="}
_CONSTANTS = {bool: types.boolean, int: types.int64, float: types.float64}


class _Typed(NamedTuple):
    value: ir.Value
    kind: types.Type


class _Translator:
    def __init__(self, context: BaseContext, builder: ir.IRBuilder, names: dict[str, Any]) -> None:
        self.context, self.builder, self.names = context, builder, names

    def run(self, statement: ast.stmt) -> None:
        match statement:
            case ast.Assign([target], value):
                self._store(target, self._value(value))
            case ast.AugAssign(target, op, value):
                self._store(target, self._value(ast.BinOp(target, op, value)))
            case _:
                raise NotImplementedError(ast.dump(statement))

    def _store(self, target: ast.expr, x: _Typed) -> None:
        match target:
            case ast.Name(name):
                self.names[name] = x
            case ast.Subscript(array, index):
                self.builder.store(self._as(x, types.float64), self._place(array, index).value)
            case ast.Attribute(owner, name):
                structure = self._value(owner)
                setter = self.context.get_setattr(name, types.none(structure.kind, x.kind))
                setter(self.builder, [structure.value, x.value])

    def _as(self, x: _Typed, kind: types.Type) -> ir.Value:
        return self.context.cast(self.builder, x.value, x.kind, kind)

    def _place(self, array: ast.expr, index: ast.expr) -> _Typed:
        value, kind = self._value(array)
        data = self.builder.extract_value(value, self._data_field(kind))
        return _Typed(
            cgutils.gep_inbounds(self.builder, data, self._value(index).value), kind.dtype
        )

    def _data_field(self, kind: types.Type) -> int:
        return int(self.context.data_model_manager[kind].get_field_position("data"))

    def _call(self, function: Callable[..., object], *x: _Typed) -> _Typed:
        kind = self.context.typing_context.resolve_value_type(function)
        signature = kind.get_call_type(self.context.typing_context, [each.kind for each in x], {})
        arguments = list(map(self._as, x, signature.args))
        result = self.context.get_function(kind, signature)(self.builder, arguments)
        return _Typed(result, signature.return_type)

    def _value(self, node: ast.expr) -> Any:
        """A `_Typed`, or else a module or a function."""
        builder, real = self.builder, types.float64
        match node:
            case ast.Name(name):
                return self.names[name]
            case ast.Constant(number):
                kind = _CONSTANTS[type(number)]
                return _Typed(self.context.get_constant(kind, number), kind)
            case ast.Subscript(array, index):
                pointer, kind = self._place(array, index)
                return _Typed(builder.load(pointer), kind)
            case ast.Attribute(owner, name):
                if not isinstance(found := self._value(owner), _Typed):
                    member = getattr(found, name)
                    return member if callable(member) else self._value(ast.Constant(member))
                getter = self.context.get_getattr(found.kind, name)
                field = getter(self.context, builder, found.kind, found.value, name)
                return _Typed(field, found.kind.field_dict[name])
            case ast.UnaryOp(ast.USub(), operand):
                return _Typed(builder.fneg(self._as(self._value(operand), real)), real)
            case ast.BinOp(left, op, right):
                a, b = self._value(left), self._value(right)
                if type(op) in _FLOAT and real in (a.kind, b.kind):
                    instruction = getattr(builder, _FLOAT[type(op)])
                    return _Typed(instruction(self._as(a, real), self._as(b, real)), real)
                return self._call(_OTHER[type(op)], a, b)
            case ast.Compare(left, [op], [right]):
                a, b = (self._as(self._value(each), real) for each in (left, right))
                if isinstance(op, ast.NotEq):
                    return _Typed(builder.fcmp_unordered("!=", a, b), types.boolean)
                return _Typed(builder.fcmp_ordered(_RELATIONS[type(op)], a, b), types.boolean)
            case ast.IfExp(test, one, other):
                a, b = (self._as(self._value(each), real) for each in (one, other))
                return _Typed(
                    builder.select(self._as(self._value(test), types.boolean), a, b), real
                )
            case ast.Call(function, arguments):
                return self._call(self._value(function), *map(self._value, arguments))
        raise NotImplementedError(ast.dump(node))


def straight(
    lines: Sequence[str], parameters: Sequence[str], scope: Mapping[str, object]
) -> object:
    """An intrinsic that runs the lines, on a tuple of the parameters' values.

    Both sides of a conditional expression are computed.
    """

    def codegen(context: BaseContext, builder: ir.IRBuilder, signature: Signature, x: Any) -> None:
        given = map(_Typed, cgutils.unpack_tuple(builder, x[0]), signature.args[0])
        translator = _Translator(
            context, builder, {**scope, **dict(zip(parameters, given, strict=True))}
        )
        for statement in ast.parse("\n".join(lines)).body:
            translator.run(statement)

    return intrinsic(lambda typing_context, values: (types.none(values), codegen))
