"""The steps of a fixed scheme that reach the requested times."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pmpdae._graphs.evaluation import current_value, fold, unknowns
from pmpdae._kernels.linking import Vector
from pmpdae._problem.times import Times

STEP_LIMIT = 10**7


@dataclass(frozen=True, eq=False)
class Grid:
    """`times` is (*batch, time), in double precision. An adaptive scheme has no other steps than
    the one from t0 to the last of them."""

    times: TensorVariable
    steps: TensorVariable  # that the last time needs
    points: TensorVariable  # from t0 on, one more than the steps
    rounding: float  # the precision in which the times were given


def _slack(
    t: TensorVariable, t0: float, step: TensorVariable | np.float64, rounding: float
) -> TensorVariable:
    """A time so near to a node is that node's, as in the kernels."""
    blur = 4 * np.float64(rounding) * (abs(t) + abs(np.float64(t0)))
    return pt.clip(blur, np.float64(1e-9) * step, np.float64(0.01) * step)


def make_grid(t0: float, dt: float | None, points: Vector, times: Times) -> Grid:
    """For even steps of `dt`, for given `points`, or with neither."""
    origin = np.float64(t0)
    t = times.double
    eps = times.rounding
    known = fold(pt.concatenate([pt.switch(pt.isnan(t), origin, t).ravel(), [origin]]))
    last, first = fold(known.max()), current_value(known.min())
    unit = np.float64(dt or (points[1] - points[0] if points.size else 0))
    if first is not None and first < t0 - current_value(_slack(pt.constant(first), t0, unit, eps)):
        raise ValueError(
            f"times must not be before t0 = {t0:g}, but holds {first:g}. Pass an earlier t0 to "
            "PDAE, or drop that time."
        )
    if dt is not None:
        steps = _even_steps((last - origin - _slack(last, t0, unit, eps)) / unit, t0, dt)
        return Grid(t, steps, fold(origin + unit * pt.arange(steps + 1).astype("float64")), eps)
    if not points.size:
        return Grid(t, pt.constant(np.int64(1)), fold(pt.stack([origin, last])), eps)
    if abs(points[0] - t0) > 1e-9 * unit + 1e-15 * abs(t0):
        raise ValueError(f"grid must start at t0 = {t0:g}, but starts at {points[0]:g}.")
    if unknowns([t]):  # any of its steps may be needed
        return Grid(t, pt.constant(np.int64(points.size - 1)), pt.constant(points), eps)
    ends = pt.constant(points)
    reaches = fold(
        ends + _slack(ends, t0, pt.constant(np.diff(points, prepend=2 * t0 - points[1])), eps)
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
