"""Measured boundary values and forcing, as piecewise linear functions of time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pmpdae._graphs.arrays import Numbers, as_array, as_tensor, is_single, is_symbolic, sizes
from pmpdae._graphs.evaluation import current_value, shape_of
from pmpdae._graphs.lookup import Lookup, require_increasing
from pmpdae._types import Floats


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
        require_increasing(present)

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
