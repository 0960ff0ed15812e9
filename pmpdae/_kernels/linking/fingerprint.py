"""A digest of all that goes into a function's machine code.

Numba freezes the constants that a function names, and notices an edit only in its own file.
"""

from collections.abc import Iterator
from hashlib import sha256
from pathlib import Path
from types import CodeType, EllipsisType, FunctionType, ModuleType, NoneType

import numba
import numpy as np

_SOURCES = b"".join(each.read_bytes() for each in sorted(Path(__file__).parent.glob("*.py")))
MACHINERY = sha256(_SOURCES + f"{numba.__version__}{np.__version__}".encode()).hexdigest()[:16]

# What its repr describes whole. From Python 3.14 on, a slice can be a constant of the code.
_LITERALS = (NoneType, EllipsisType, int, float, complex, str, bytes, slice, np.generic, np.dtype)


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _describe(value: object, names: list[str], seen: set[int]) -> str:
    """`names` are those that the function uses, and so may look up in a module."""
    if isinstance(value, np.ndarray):
        return f"{value.dtype}{value.shape}{value.tobytes().hex()}"
    if isinstance(value, tuple):
        return str([_describe(each, names, seen) for each in value])
    if isinstance(value, frozenset):
        return str(sorted(_describe(each, names, seen) for each in value))
    if isinstance(value, _LITERALS):
        return repr(value)
    if id(value) in seen:
        return ""
    if isinstance(value, ModuleType):
        if value.__name__.partition(".")[0] in ("math", "numpy", "numba"):
            return value.__name__
        found = tuple(vars(value)[name] for name in names if name in vars(value))
        return _describe(found, names, seen | {id(value)})
    if link := getattr(value, "link", None):  # a kernel or a structure
        return str(link)
    function = getattr(value, "py_func", value)
    if isinstance(function, FunctionType):
        return fingerprint(function, seen | {id(value)})
    return str(getattr(value, "__name__", getattr(value, "name", type(value).__name__)))


def fingerprint(function: FunctionType, seen: set[int] | None = None) -> str:
    codes = list(_codes(function.__code__))
    names = sorted({name for code in codes for name in code.co_names})
    scope = function.__globals__
    # An attribute may share the function's own name. `_function` is covered by a kernel's key.
    passed_over = function.__name__, "_function"
    values = (
        *((code.co_code, code.co_names, code.co_consts) for code in codes),
        *(scope[name] for name in names if name in scope and name not in passed_over),
        *(cell.cell_contents for cell in function.__closure__ or ()),
        function.__defaults__,
    )
    return sha256((MACHINERY + _describe(values, names, seen or set())).encode()).hexdigest()[:24]
