"""The Ops in PyTensor's Numba backend: thin shells that call the kernels by name."""

from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Constant
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from pmpdae._graphs.lookup import OUTSIDE, Lookup
from pmpdae._kernels.contract import OUTCOMES, RESIDUAL
from pmpdae._kernels.linear.memory import zero_rows, zero_stack
from pmpdae._kernels.linking import MACHINERY, cell_table, contiguous
from pmpdae._kernels.loops.batch import backward, forward
from pmpdae._ops.integrate_op import Adjoint, Integrate
from pmpdae._solver.program import Routines
from pmpdae._types import Array

type Shell = tuple[Callable[..., object], str | None]  # and its key in PyTensor's cache

_CALLED = [getattr(each, "link", "") for each in (forward, backward, zero_rows, zero_stack)]
_DIGEST = f"{MACHINERY}{_CALLED}{sha256(Path(__file__).read_bytes()).hexdigest()}"
_OUTSIDE = f"A time lies outside a table of pmpdae.interpolate. {OUTSIDE}"


def _key(node: Apply, kernels: Routines, *details: object) -> str | None:
    if any(each and each.key is None for each in kernels):
        return None
    # Numba's cache can mix up two signatures that processes save under one key at the same time.
    inputs = [(getattr(x.type, "ndim", None), isinstance(x, Constant)) for x in node.inputs]
    symbols = [each and each.cells.symbol for each in kernels]
    return sha256(f"{node.op}{_DIGEST}{inputs}{symbols}{details}".encode()).hexdigest()


@register_funcify_and_cache_key(Integrate)
def _funcify_integrate(op: Integrate, node: Apply, **kwargs: object) -> Shell:
    kernels = op.program.kernels()
    cells = cell_table(kernels)

    @numba_njit
    def integrate(*x: Array) -> tuple[object, ...]:
        _, _, _, integers, A, M, B, parameters, data, u0, times, noise, schedule, amounts = x
        size = 1
        first = len(integers), len(A), len(M), len(B), len(parameters), len(data)
        for length in first + (len(u0), len(times), len(noise), len(schedule), len(amounts)):  # noqa: RUF005
            size = size if length == 1 else length
        u, outcomes = zero_stack(size, times.shape[1], u0.shape[1]), zero_rows(size, OUTCOMES)
        tape = forward(cells(), *contiguous(x), u, outcomes)  # type: ignore[call-arg]
        return u, outcomes[:, RESIDUAL], tape, outcomes

    return integrate, _key(node, kernels)


@register_funcify_and_cache_key(Adjoint)
def _funcify_adjoint(op: Adjoint, node: Apply, **kwargs: object) -> Shell:
    kernels = op.program.kernels(op.wanted)
    filled, timed = op.filled, op.program.is_timed(op.wanted)
    cells = cell_table(kernels)

    @numba_njit
    def adjoint(*x: Any) -> tuple[Array, ...]:
        _, _, _, _, A, M, B, parameters, data, u0, times, noise, schedule, amounts, u_bar, tape = x
        bars = (
            zero_rows(len(A), A.shape[1] * filled[0]),
            zero_rows(len(M), M.shape[1] * filled[1]),
            zero_rows(len(B), B.shape[1] * filled[2]),
            zero_rows(len(parameters), parameters.shape[1] * filled[3]),
            zero_rows(len(data), data.shape[1] * filled[4]),
            zero_rows(len(u0), u0.shape[1]),
            zero_rows(len(times), times.shape[1] * filled[6]),
            zero_stack(len(noise), noise.shape[1] * filled[7], noise.shape[2]),
            zero_stack(len(schedule), schedule.shape[1] * filled[8], 2),
            zero_stack(len(amounts), amounts.shape[1] * filled[9], amounts.shape[2]),
        )
        backward(tape, cells(), timed, contiguous((u_bar,))[0], *bars)
        return bars

    return adjoint, _key(node, kernels, filled, timed)


@register_funcify_and_cache_key(Lookup)
def _funcify_lookup(op: Lookup, node: Apply, **kwargs: object) -> Shell:
    rounding = op.rounding

    @numba_njit
    def lookup(knots: Array, rows: Array, t: Array) -> tuple[Array, ...]:
        if not 2 <= len(knots) == len(rows):
            raise ValueError("A table needs two times or more, and one row of values for each.")
        slack, width = rounding * max(abs(knots[0]), abs(knots[-1])), rows.shape[1]
        values, slopes = np.empty((t.size, width)), np.empty((t.size, width))
        index = np.empty(t.size, np.int64)
        for j, time in enumerate(t.flat):
            if time < knots[0] - slack or time > knots[-1] + slack:
                raise ValueError(_OUTSIDE)
            k, end = 0, len(knots) - 1
            while end - k > 1:
                middle = (k + end) // 2
                k, end = (middle, end) if knots[middle] <= time else (k, middle)
            index[j] = k
            for c in range(width):
                slopes[j, c] = (rows[end, c] - rows[k, c]) / (knots[end] - knots[k])
                values[j, c] = rows[k, c] + (time - knots[k]) * slopes[j, c]
        shape = t.shape + (width,)  # noqa: RUF005
        return values.reshape(shape), slopes.reshape(shape), index.reshape(t.shape)

    return lookup, _key(node, (), rounding)
