"""Measured boundary values and forcing, as piecewise linear functions of time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import Op
from pytensor.graph.replace import _vectorize_node
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable
from pytensor.tensor.blockwise import Blockwise

from pmpdae._problem.arrays import Numbers, Size, as_array, as_tensor, is_single, is_symbolic, sizes
from pmpdae._problem.evaluation import current_value, shape_of
from pmpdae._types import Array, Floats, Storage

OUTSIDE = (
    "Nothing is extrapolated. Extend the table, or ask for earlier times; a scheme of order 1 or 2 "
    "runs on to the first grid point at or after the last requested time."
)


def _require_increasing(knots: Floats) -> None:
    if knots.size < 2:
        raise ValueError(f"interpolate needs at least two times, but got {knots.size}.")
    for k in np.flatnonzero(~(np.diff(knots) > 0))[:1]:
        raise ValueError(
            f"The times of a table must increase, but {knots[k]:g} at index {k} is followed by "
            f"{knots[k + 1]:g}. Sort them, and drop or average repeats."
        )


class Lookup(Op):
    """(knots, rows, t) → the interpolated row, its slope, and the interval, for t of any shape."""

    __props__ = ("rounding", "smooth")

    def __init__(self, rounding: float, smooth: bool = False) -> None:
        self.rounding = rounding  # relative slack at the two ends
        self.smooth = smooth  # whether a step may pass its knots

    def make_node(self, knots: TensorVariable, rows: TensorVariable, t: TensorVariable) -> Apply:
        row = pt.TensorType("float64", (*t.type.shape, rows.type.shape[1]))
        return Apply(self, [knots, rows, t], [row(), row(), t.type.clone(dtype="int64")()])

    def perform(self, node: Apply, inputs: Sequence[Array], outputs: Storage) -> None:
        knots, rows, t = inputs
        _require_increasing(knots)
        if len(rows) != len(knots):
            raise ValueError(f"A table has {len(knots)} times, but {len(rows)} rows of values.")
        slack = self.rounding * max(abs(knots[0]), abs(knots[-1]))
        for bad in np.extract((t < knots[0] - slack) | (t > knots[-1] + slack), t)[-1:]:
            raise ValueError(
                f"t = {bad:.12g} lies outside the table, which has values from {knots[0]:.12g} "
                f"to {knots[-1]:.12g}. {OUTSIDE}"
            )
        k = np.clip(np.searchsorted(knots, t, "right") - 1, 0, knots.size - 2)
        slope = (rows[k + 1] - rows[k]) / (knots[k + 1] - knots[k])[..., None]
        outputs[0][0] = rows[k] + (t - knots[k])[..., None] * slope
        outputs[1][0], outputs[2][0] = slope, np.asarray(k)

    def infer_shape(self, node: Apply, shapes: Sequence[Sequence[Size]]) -> list[Sequence[Size]]:
        _, rows, t = shapes
        return [(*t, rows[1]), (*t, rows[1]), t]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [[True, True, False]] * 2 + [[True, False, False]]

    def pullback(
        self, inputs: list[Variable], outputs: list[Variable], cotangents: list[Variable]
    ) -> list[Variable]:
        (knots, rows, t), (_, slope, k) = inputs, outputs
        value_bar, slope_bar = (
            slope.zeros_like() if isinstance(bar.type, DisconnectedType) else bar
            for bar in cotangents[:2]
        )
        offset, width = (t - knots[k])[..., None], (knots[k + 1] - knots[k])[..., None]
        right = (value_bar * offset + slope_bar) / width
        left = value_bar - right
        rows_bar = rows.zeros_like()[k].inc(left)[k + 1].inc(right)
        knots_bar = knots.zeros_like()[k].inc(-(left * slope).sum(-1))
        knots_bar = knots_bar[k + 1].inc(-(right * slope).sum(-1))
        if isinstance(cotangents[0].type, DisconnectedType):
            return [knots_bar, rows_bar, DisconnectedType()()]
        return [knots_bar, rows_bar, (value_bar * slope).sum(-1)]


@_vectorize_node.register(Lookup)
def _vectorize_lookup(
    op: Lookup, node: Apply, knots: TensorVariable, rows: TensorVariable, t: TensorVariable
) -> Apply:
    if knots.ndim == 1 and rows.ndim == 2:
        return op.make_node(knots, rows, t)
    own = node.inputs[2].ndim  # the axes of t that are no batch
    knots = pt.expand_dims(knots, tuple(range(-1 - own, -1)))
    rows = pt.expand_dims(rows, tuple(range(-2 - own, -2)))
    return Blockwise(op, signature="(k),(k,c),()->(c),(c),()").make_node(knots, rows, t)


@dataclass(frozen=True, eq=False)
class _Table:
    lookup: Lookup
    knots: TensorVariable
    values: TensorVariable

    def __call__(self, t: Numbers) -> TensorVariable | Floats:
        time = as_tensor("t", t) if not is_symbolic(t) else pt.as_tensor(t).astype("float64")
        length, *shape = sizes(self.values)
        rows = self.values if len(shape) == 1 else self.values.reshape((length, -1))
        row = self.lookup(self.knots, rows, time)[0]
        if len(shape) != 1:
            row = row.reshape((*sizes(time), *shape)) if shape else row.sum(-1)
        numeric = not is_symbolic(t) and all(map(_is_constant, (self.knots, self.values)))
        return current_value(row)[()] if numeric else row


def _is_constant(tensor: TensorVariable) -> bool:
    return isinstance(tensor, pt.TensorConstant)


def _bridge_gaps(knots: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Fill inner gaps linearly, and shorten the table to the span that every column covers."""
    columns = values.reshape(knots.size, -1).T
    known = ~np.isnan(columns)
    first, last = known.argmax(1).max(), knots.size - known[:, ::-1].argmax(1).max()
    if known.sum(1).min() < 2 or last - first < 2:
        raise ValueError(
            "values has too many NaN gaps: every column needs readings around a common span of "
            "time. Drop the empty column, or give it readings."
        )
    filled = [np.interp(knots, knots[k], each[k]) for each, k in zip(columns, known, strict=True)]
    return knots[first:last], np.transpose(filled).reshape(values.shape)[first:last]


def interpolate(
    times: Numbers, values: Numbers, *, smooth: bool = False
) -> Callable[[Numbers], TensorVariable | Floats]:
    """A piecewise linear function of t, for use as `g` or inside `f`.

    Asking for a time outside the table is an error. Gaps at either end shorten the table.

    Parameters
    ----------
    times : array or tensor of shape (k,)
        Increasing times.
    values : array or tensor of shape (k, ...)
        If numeric, it may hold NaN for missing readings, which are bridged linearly.
    smooth : bool
        A step is cut at each knot, so that no pulse is missed and the scheme keeps its order.
        For a dense table of a smooth curve, True spares those steps.
    """
    knots = as_tensor("times", times)
    if knots.ndim != 1:
        raise ValueError(f"times must be a vector, but has shape {shape_of(knots)}.")
    present = current_value(knots)
    if present is not None:
        _require_increasing(present)

    gaps = _is_constant(knots) and not is_symbolic(values)
    if isinstance(values, list | tuple) and is_symbolic(values):
        values = pt.stack([as_tensor("values", row) for row in values])
    table = (
        pt.constant(as_array("values", values, gaps=True)) if gaps else as_tensor("values", values)
    )
    found, (length,) = shape_of(table), shape_of(knots)
    if not found or (None not in (found[0], length) and found[0] != length):
        raise ValueError(f"values needs one row for each of {length} times, but has shape {found}.")
    if gaps and np.isnan(table.data).any():
        knots, table = map(pt.constant, _bridge_gaps(present, table.data))
    if not _is_constant(knots):  # they may change after this check, and compiled code has none
        increasing = pt.all(knots[1:] > knots[:-1])
        if present is None:  # a sampler's proposal, to be rejected
            table = pt.switch(increasing, table, np.nan)
        else:
            knots = CheckAndRaise(ValueError, "A table's times must increase.")(knots, increasing)
    return _Table(Lookup(3e-7 if is_single(times) else 1e-13, bool(smooth)), knots, table)
