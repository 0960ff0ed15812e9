"""The Ops in PyTensor's Numba backend: thin shells that call the kernels by name."""

from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Constant
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from pmpdae._kernels.batch import backward, forward
from pmpdae._kernels.intrinsics import contiguous
from pmpdae._kernels.jit import SOURCE_DIGEST, address_table
from pmpdae._kernels.loop import RESIDUAL
from pmpdae._kernels.memory import zero_rows
from pmpdae._ops.integrate_op import Adjoint, Integrate
from pmpdae._problem.table import OUTSIDE, Lookup

_DIGEST = SOURCE_DIGEST + sha256(Path(__file__).read_bytes()).hexdigest()
_OUTSIDE = f"A time lies outside a table of pmpdae.interpolate. {OUTSIDE}"


def _key(node: Apply, kernels: Any, *details: Any) -> str:
    # Numba's cache can mix up two signatures that processes save under one key at the same time.
    inputs = [(getattr(x.type, "ndim", None), isinstance(x, Constant)) for x in node.inputs]
    symbols = [each and each.symbol for each in kernels]
    return sha256(f"{node.op}{_DIGEST}{inputs}{symbols}{details}".encode()).hexdigest()


@register_funcify_and_cache_key(Integrate)
def _funcify_integrate(op: Integrate, node: Apply, **kwargs: Any) -> tuple[Any, str]:
    kernels = op.program.kernels()
    addresses = address_table(kernels)
    forward.load()  # type: ignore[attr-defined]

    @numba_njit
    def integrate(*x: Any) -> Any:
        _, _, positions, integers, A, M, B, parameters, data, u0, noise, g, slopes = x
        size = max(len(integers), len(A), len(M), len(B), len(parameters), len(data))
        size = max(size, len(u0), len(noise), len(g), len(slopes))
        u, outcomes = np.empty((size, positions.size, u0.shape[1])), np.empty((size, 3))
        tape = forward(np.array(addresses()), *contiguous(x), u, outcomes)  # type: ignore[call-arg]
        return u, outcomes[:, RESIDUAL], tape

    return integrate, _key(node, kernels)


@register_funcify_and_cache_key(Adjoint)
def _funcify_adjoint(op: Adjoint, node: Apply, **kwargs: Any) -> tuple[Any, str]:
    kernels, filled = op.program.kernels(op.captured), op.filled
    addresses = address_table(kernels)
    backward.load()  # type: ignore[attr-defined]

    @numba_njit
    def adjoint(*x: Any) -> Any:
        settings, _, positions, _, A, M, B, parameters, data, u0, noise, g, slopes, u_bar, tape = x
        size, steps, n = len(noise), noise.shape[1] * filled[6], noise.shape[2]
        bars = (
            np.zeros((len(A), A.shape[1] * filled[0])),
            np.zeros((len(M), M.shape[1] * filled[1])),
            np.zeros((len(B), B.shape[1] * filled[2])),
            np.zeros((len(parameters), parameters.shape[1] * filled[3])),
            np.zeros((len(data), data.shape[1] * filled[4])),
            np.zeros(u0.shape),
            zero_rows(size * steps, n).reshape((size, steps, n)),
            np.zeros(g.shape),
            np.zeros(slopes.shape),
        )
        settings, positions, u_bar = contiguous((settings, positions, u_bar))
        backward(tape, np.array(addresses()), settings, positions, u_bar, *bars)
        return bars

    return adjoint, _key(node, kernels, filled)


@register_funcify_and_cache_key(Lookup)
def _funcify_lookup(op: Lookup, node: Apply, **kwargs: Any) -> tuple[Any, str]:
    rounding = op.rounding

    @numba_njit
    def lookup(knots: Any, rows: Any, t: Any) -> Any:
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
