"""The Ops in PyTensor's Numba backend: thin shells that call the kernels by name."""

from collections.abc import Callable
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Constant
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from pmpdae._graphs.lookup import OUTSIDE, Lookup
from pmpdae._kernels.contract import RESIDUAL
from pmpdae._kernels.linking import MACHINERY, cell_table, contiguous
from pmpdae._kernels.loops.batch import backward, forward
from pmpdae._ops.integrate_op import Adjoint, Integrate
from pmpdae._solver.program import Table
from pmpdae._types import Array

type Shell = tuple[Callable[..., object], str | None]  # and its key in PyTensor's cache

_CALLED = [getattr(each, "link", "") for each in (forward, backward)]
_DIGEST = f"{MACHINERY}{_CALLED}{sha256(Path(__file__).read_bytes()).hexdigest()}"
_OUTSIDE = f"A time lies outside a table of pmpdae.interpolate. {OUTSIDE}"


def _key(node: Apply, kernels: Table, *details: object) -> str | None:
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
    width = op.program.width

    @numba_njit
    def integrate(*inputs: Array) -> tuple[object, ...]:
        u, outcomes, tape = forward(cells(), contiguous(inputs), width)
        return u, outcomes[:, RESIDUAL], tape, outcomes

    return integrate, _key(node, kernels, width)


@register_funcify_and_cache_key(Adjoint)
def _funcify_adjoint(op: Adjoint, node: Apply, **kwargs: object) -> Shell:
    kernels = op.program.kernels(op.wanted)
    cells = cell_table(kernels)
    flags = op.flags
    moves_nodes = op.program.moves_nodes(op.wanted)

    @numba_njit
    def adjoint(*inputs: Any) -> tuple[Array, ...]:
        wanted, u_bar = contiguous((flags, inputs[-2]))
        return backward(cells(), contiguous(inputs[:-2]), inputs[-1], wanted, moves_nodes, u_bar)

    return adjoint, _key(node, kernels, flags.tolist(), moves_nodes)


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
