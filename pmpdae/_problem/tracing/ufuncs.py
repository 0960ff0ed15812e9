"""NumPy's ufuncs on symbols, each with its operands in the type that NumPy would compute in."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
import scipy.special
from pytensor.tensor import TensorVariable

from pmpdae._problem.tracing.entries import as_operand

type Translation = Callable[..., object]


def widened(value: object) -> TensorVariable:
    """In 64 bits, unless boolean: PyTensor gives `pt.switch(c, 100, 0)` a type that overflows."""
    x = as_operand(value)
    return x.astype({"i": "int64", "f": "float64"}.get(np.dtype(x.dtype).kind, x.dtype))


def as_real(value: object) -> TensorVariable:
    x = as_operand(value)
    return x if x.dtype.startswith("complex") else x.astype("float64")


def as_truth(value: object) -> TensorVariable:
    x = as_operand(value)
    return x if x.dtype == "bool" else pt.neq(x, 0)


def _reciprocal(x: TensorVariable) -> TensorVariable:
    if x.dtype != "float64":
        raise TypeError("np.reciprocal truncates whole numbers. Use 1 / x.")
    return pt.reciprocal(x)


def _on(read: Callable[[object], TensorVariable], function: Translation) -> Translation:
    return lambda *operands: function(*map(read, operands))


_SAME_NAME = """
    sin cos tan arcsin arccos arctan arctan2 sinh cosh tanh arcsinh arccosh arctanh exp exp2 expm1
    log log2 log10 log1p logaddexp sqrt deg2rad rad2deg floor ceil trunc isnan isinf
"""
_OF_REALS: dict[np.ufunc, Translation] = {
    **{getattr(np, name): getattr(pt, name) for name in _SAME_NAME.split()},
    **{getattr(scipy.special, x): getattr(pt, x) for x in ("erf", "erfc", "gamma", "gammaln")},
    scipy.special.expit: pt.sigmoid,
    np.divide: pt.true_div,
    np.float_power: pt.pow,
    np.fabs: pt.abs,
    np.radians: pt.deg2rad,
    np.degrees: pt.rad2deg,
    np.rint: pt.round_half_to_even,
    np.cbrt: lambda x: pt.sign(x) * pt.abs(x) ** (1 / 3),
    np.hypot: lambda x, y: pt.sqrt(x**2 + y**2),
    np.heaviside: lambda x, at_zero: pt.switch(x > 0, 1.0, pt.switch(x < 0, 0.0, at_zero)),
    np.isfinite: lambda x: ~(pt.isnan(x) | pt.isinf(x)),
    np.fmax: lambda x, y: pt.switch(pt.isnan(y) | (x >= y), x, y),
    np.fmin: lambda x, y: pt.switch(pt.isnan(y) | (x <= y), x, y),
}
_OF_NUMBERS: dict[np.ufunc, Translation] = {
    np.add: pt.add,
    np.subtract: pt.sub,
    np.multiply: pt.mul,
    np.power: pt.pow,
    np.floor_divide: pt.floor_div,
    np.remainder: pt.mod,
    np.divmod: pt.divmod,
    np.matmul: pt.matmul,
    np.negative: pt.neg,
    np.positive: pt.identity,
    np.absolute: pt.abs,
    np.sign: pt.sign,
    np.reciprocal: _reciprocal,
    np.square: pt.sqr,
    np.maximum: pt.maximum,
    np.minimum: pt.minimum,
    np.equal: pt.eq,
    np.not_equal: pt.neq,
    np.less: pt.lt,
    np.less_equal: pt.le,
    np.greater: pt.gt,
    np.greater_equal: pt.ge,
    np.bitwise_and: pt.and_,
    np.bitwise_or: pt.or_,
    np.bitwise_xor: pt.xor,
    np.invert: pt.invert,
}
_OF_TRUTHS: dict[np.ufunc, Translation] = {
    np.logical_and: pt.and_,
    np.logical_or: pt.or_,
    np.logical_xor: pt.xor,
    np.logical_not: pt.invert,
}
UFUNCS = {
    ufunc: _on(read, function)
    for read, table in ((as_real, _OF_REALS), (widened, _OF_NUMBERS), (as_truth, _OF_TRUTHS))
    for ufunc, function in table.items()
}

# Python's operators, by the names of their methods.
ARITHMETIC = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "truediv": np.divide,
    "floordiv": np.floor_divide,
    "mod": np.remainder,
    "pow": np.power,
    "matmul": np.matmul,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
}
COMPARISONS = {
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
}
