"""The requested times, and the steps of a fixed scheme that reach them."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pmpdae._graphs.arrays import Numbers, as_tensor, is_single, with_inert_padding
from pmpdae._graphs.evaluation import current_value, fold, shape_of, unknowns
from pmpdae._kernels.linking import Vector

STEP_LIMIT = 10**7


@dataclass(frozen=True, eq=False)
class Grid:
    """`times` is (*batch, time), in double precision. An adaptive scheme has no other steps than
    the one from t0 to the last of them."""

    times: TensorVariable
    steps: TensorVariable  # that the last time needs
    points: TensorVariable  # from t0 on, one more than the steps
    rounding: float  # the precision in which the times were given


def as_times(times: Numbers, name: str = "times", *, empty: bool = False) -> TensorVariable:
    """Times, with NaN for padding. Single precision stays: it decides what is on the grid."""
    tensor = with_inert_padding(pt.atleast_1d(as_tensor(name, times, gaps=True)))
    if not empty and shape_of(tensor)[-1] == 0:
        raise ValueError(f"{name} must be a non-empty vector, but has shape {shape_of(tensor)}.")
    present = current_value(tensor)
    if not empty and present is not None and present.size and np.isnan(present).all():
        raise ValueError(f"{name} must be finite, but holds nothing but NaN.")
    return fold(tensor.astype("float32" if is_single(times) else "float64"))


def _slack(
    t: TensorVariable, t0: float, step: TensorVariable | np.float64, dtype: str
) -> TensorVariable:
    """A time so near to a node is that node's, as in the kernels."""
    rounding = 4 * np.float64(np.finfo(dtype).eps) * (abs(t) + abs(np.float64(t0)))
    return pt.clip(rounding, np.float64(1e-9) * step, np.float64(0.01) * step)


def make_grid(t0: float, dt: float | None, points: Vector, times: Numbers) -> Grid:
    """For even steps of `dt`, for given `points`, or with neither."""
    given, origin = as_times(times), np.float64(t0)
    t, eps = fold(given.astype("float64")), float(np.finfo(given.dtype).eps)
    known = fold(pt.concatenate([pt.switch(pt.isnan(t), origin, t).ravel(), [origin]]))
    last, first = fold(known.max()), current_value(known.min())
    unit = np.float64(dt or (points[1] - points[0] if points.size else 0))
    if first is not None and first < t0 - current_value(
        _slack(pt.constant(first), t0, unit, given.dtype)
    ):
        raise ValueError(
            f"times must not be before t0 = {t0:g}, but holds {first:g}. Pass an earlier t0 to "
            "PDAE, or drop that time."
        )
    if dt is not None:
        steps = _even_steps((last - origin - _slack(last, t0, unit, given.dtype)) / unit, t0, dt)
        return Grid(t, steps, fold(origin + unit * pt.arange(steps + 1).astype("float64")), eps)
    if not points.size:
        return Grid(t, pt.constant(np.int64(1)), fold(pt.stack([origin, last])), eps)
    if abs(points[0] - t0) > 1e-9 * unit + 1e-15 * abs(t0):
        raise ValueError(f"grid must start at t0 = {t0:g}, but starts at {points[0]:g}.")
    if unknowns([t]):  # any of its steps may be needed
        return Grid(t, pt.constant(np.int64(points.size - 1)), pt.constant(points), eps)
    ends = pt.constant(points)
    reaches = fold(
        ends
        + _slack(ends, t0, pt.constant(np.diff(points, prepend=2 * t0 - points[1])), given.dtype)
    )
    steps = fold((reaches < last).sum())
    if current_value(steps) == points.size:
        raise ValueError(
            f"times must not be past the grid's end, {points[-1]:g}, but holds "
            f"{current_value(last):g}. Extend the grid, or use pmpdae.predict after the fit."
        )
    return Grid(t, steps, fold(ends[: steps + 1]), eps)


def _even_steps(position: TensorVariable, t0: float, dt: float) -> TensorVariable:
    present = current_value(position)
    if present is not None and present > STEP_LIMIT:
        raise ValueError(
            f"Reaching t = {t0 + dt * present:g} with dt = {dt:g} takes {present:.3g} steps, and "
            f"the limit is {STEP_LIMIT:,}. Take a larger dt, and check that dt and times share "
            "one unit."
        )
    check = CheckAndRaise(ValueError, f"times must be within {STEP_LIMIT:,} steps of t0.")
    return fold(pt.ceil(pt.maximum(check(position, position <= STEP_LIMIT), 0)).astype("int64"))
