"""The allowance for the solver's error, as a function of the data alone."""

import math
import threading
import warnings
from collections.abc import Callable, Sequence
from hashlib import sha256
from pathlib import Path
from typing import Protocol

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key
from pytensor.tensor import TensorVariable

from pmpdae._graphs.evaluation import evaluate, fold
from pmpdae._types import Floats, Storage

_searching = threading.RLock()  # chains may be threads, and PyTensor's functions hold state


class Fit(Protocol):
    """(readings, *the values of `data`) → the allowance at their best fit, if one is found."""

    data: list[TensorVariable]

    def __call__(self, readings: Floats, /, *data: Floats) -> Floats | None: ...


class Frozen(Op):
    """(readings, all other data in one vector) → the allowance at their best fit.

    No parameter is among its inputs, so a log density and its gradient agree. It searches again
    whenever an input changes, as after `pm.set_data`, also in a function that was compiled before.
    """

    def __init__(self, name: str, fit: Fit) -> None:
        self.name, self.fit = name, fit
        self.last: tuple[Floats, Floats, Floats] | None = None  # both inputs, and the result

    def __str__(self) -> str:
        return f"Frozen{{{self.name}}}"

    def at(self, readings: TensorVariable, data: Sequence[TensorVariable]) -> TensorVariable:
        """The allowance as a tensor. The first search is made now, and not in a sampler."""
        parts = [x.astype("float64") for each in data for x in (each.shape, each.ravel())]
        allowance = self(
            readings.astype("float64"), pt.concatenate([pt.constant(np.zeros(1)), *parts])
        )
        evaluate([allowance])
        return fold(allowance)

    def make_node(self, readings: TensorVariable, packed: TensorVariable) -> Apply:
        return Apply(self, [readings, packed], [readings.type()])

    def infer_shape(self, node: Apply, shapes: Sequence[tuple]) -> list[tuple]:
        return [shapes[0]]

    def perform(self, node: Apply, inputs: Sequence[Floats], outputs: Storage) -> None:
        outputs[0][0] = self.allowance(*inputs)

    def allowance(self, readings: Floats, packed: Floats) -> Floats:
        with _searching:
            if not (self.last and all(map(_same, (readings, packed), self.last))):
                self.last = np.array(readings), np.array(packed), self._search(readings, packed)
            return self.last[2].copy()

    def _search(self, readings: Floats, packed: Floats) -> Floats:
        data, rest = [], np.asarray(packed)[1:]
        for each in self.fit.data:
            shape = rest[: each.ndim].astype(int)
            _, values, rest = np.split(rest, [each.ndim, each.ndim + math.prod(shape)])
            data.append(values.reshape(shape).astype(each.dtype))
        if (found := self.fit(np.asarray(readings), *data)) is None:
            warnings.warn(
                f"{self.name} makes no allowance for the solver's error: its solve fails, or its "
                "likelihood is zero, at the initial point and at every draw from the priors that "
                "was tried. Give the parameters an initval at which the model works.",
                stacklevel=2,
            )
        return np.array(
            np.broadcast_to(0 if found is None else found, readings.shape), float, order="C"
        )


def _same(one: Floats, other: Floats) -> bool:
    return np.array_equal(one, other, equal_nan=True)


# Code from Numba's disk cache finds its Op here, by a token that every process derives alike.
_compiled: dict[int, Frozen] = {}
_SOURCE = Path(__file__).read_bytes()


def _call(token: int, readings: Floats, packed: Floats) -> Floats:
    return _compiled[token].allowance(readings, packed)


@register_funcify_and_cache_key(Frozen)
def _funcify_numba(op: Frozen, node: Apply, **kwargs: object) -> tuple[Callable[..., Floats], str]:
    """Python, and with it the GIL, is only needed once the data differ from the present ones."""
    assert op.last is not None
    readings_then, packed_then, result_then = op.last
    marks = op.name, readings_then.shape, result_then.any() or id(op)
    key = sha256(b"".join([_SOURCE, repr(marks).encode(), *map(np.ndarray.tobytes, op.last)]))
    token, result_type = int(key.hexdigest()[:15], 16), numba.typeof(result_then.copy())
    _compiled[token] = op

    @numba_njit
    def frozen(readings: Floats, packed: Floats) -> Floats:
        if np.array_equal(readings, readings_then) and np.array_equal(packed, packed_then):
            return result_then.copy()
        with numba.objmode(result=result_type):
            result = _call(token, readings, packed)
        return result

    return frozen, key.hexdigest()
