"""An array that follows from the data alone, and is too costly to compute at every step."""

import math
import threading
from collections.abc import Callable, Sequence
from hashlib import sha256
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorVariable

from pmpdae._ops.borrowed import Borrowed
from pmpdae._types import Array, Floats, Storage

# From the values of the data to the array, or to None for zeros that are not to be remembered.
type Compute = Callable[..., Floats | None]

_computing = threading.RLock()  # chains may be threads


class _Memory(NamedTuple):
    packed: Floats
    result: Floats


class Frozen(Op):
    """(zeros in the result's shape, all data in one vector) → compute(*data)

    No parameter is among its inputs, so a log density and its gradient agree. It computes again
    whenever the data change, as after `pm.set_data`, also in a function that was compiled before.
    """

    def __init__(
        self, name: str, compute: Borrowed[Compute], types: Sequence[pt.TensorType]
    ) -> None:
        self.name = name
        self.compute = compute
        self.types = types  # of the data
        self.last: _Memory | None = None

    def __str__(self) -> str:
        return f"Frozen{{{self.name}}}"

    def make_node(self, zeros: TensorVariable, packed: TensorVariable) -> Apply:
        return self.compute.lent_by(Apply(self, [zeros, packed], [zeros.type()]))

    def infer_shape(self, node: Apply, shapes: Sequence[tuple]) -> list[tuple]:
        return [shapes[0]]

    def perform(self, node: Apply, inputs: Sequence[Floats], outputs: Storage) -> None:
        outputs[0][0] = self.result(*inputs)

    def result(self, zeros: Floats, packed: Floats) -> Floats:
        with _computing:
            last = self.last
            if last and last.result.shape == zeros.shape and _same(packed, last.packed):
                return last.result.copy()
            found = self.compute()(*self._unpacked(np.asarray(packed)))
            if found is None:
                return np.zeros(zeros.shape)
            result = np.array(np.broadcast_to(found, zeros.shape), float, order="C")
            self.last = _Memory(np.array(packed), result)
            return result.copy()

    def _unpacked(self, packed: Floats) -> list[Array]:
        data = []
        rest = packed[1:]
        for each in self.types:
            shape = rest[: each.ndim].astype(int)
            _, values, rest = np.split(rest, [each.ndim, each.ndim + math.prod(shape)])
            data.append(values.reshape(shape).astype(each.dtype))
        return data


def frozen(
    name: str,
    compute: Compute,
    data: Sequence[TensorVariable],
    shape: Sequence[int | TensorVariable],
) -> TensorVariable:
    """compute(*the values of `data`), as a tensor of this shape."""
    parts = [x.astype("float64") for each in data for x in (each.shape, each.ravel())]
    packed = pt.concatenate([pt.constant(np.zeros(1)), *parts])  # there may be no data
    op = Frozen(name, Borrowed(compute), [each.type for each in data])
    return op(pt.zeros(shape, "float64"), packed)


def _same(one: Floats, other: Floats) -> bool:
    return np.array_equal(one, other, equal_nan=True)


# Code from Numba's disk cache finds its Op here, by a token that every process derives alike.
_compiled: dict[int, list[Frozen]] = {}
_SOURCE = Path(__file__).read_bytes()


def _call(token: int, zeros: Floats, packed: Floats) -> Floats:
    *_, latest = (op for op in _compiled[token] if op.compute.get())
    return latest.result(zeros, packed)


@register_funcify_and_cache_key(Frozen)
def _funcify_numba(op: Frozen, node: Apply, **kwargs: object) -> tuple[Callable[..., Floats], str]:
    """Python, and with it the GIL, is only needed once the data differ from the present ones."""
    nothing = _Memory(np.empty(0), np.zeros((2,) * node.outputs[0].ndim))
    packed_then, result_then = op.last or nothing
    bits_then = packed_then.view(np.int64)  # so that NaN equals NaN
    marks = op.name, result_then.shape, result_then.any() or id(op)
    key = sha256(_SOURCE + repr(marks).encode() + packed_then.tobytes() + result_then.tobytes())
    token = int(key.hexdigest()[:15], 16)
    result_type = numba.typeof(result_then.copy())
    _compiled.setdefault(token, []).append(op)

    @numba_njit
    def remembered(zeros: Floats, packed: Floats) -> Floats:
        bits = np.ascontiguousarray(packed).view(np.int64)
        if zeros.shape == result_then.shape and np.array_equal(bits, bits_then):
            return result_then.copy()
        with numba.objmode(result=result_type):
            result = _call(token, zeros, packed)
        return result

    return remembered, key.hexdigest()
