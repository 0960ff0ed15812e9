"""The requested times, and the grid t0 + k dt that reaches them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor import TensorVariable

from pmpdae._problem.arrays import as_tensor, is_single
from pmpdae._problem.evaluation import current_value, fold, shape_of

STEP_LIMIT = 10**7


@dataclass(frozen=True, eq=False)
class Grid:
    t0: float
    dt: float
    times: TensorVariable
    positions: TensorVariable  # the times, counted in steps
    steps: TensorVariable

    @property
    def points(self) -> TensorVariable:
        return fold(self.t0 + self.dt * pt.arange(self.steps + 1, dtype="int64").astype("float64"))

    def nudge(self, t: TensorVariable) -> TensorVariable:
        """A shift that leaves t behind, whatever its rounding, and is nothing beside a step."""
        return np.float64(1e-9 * self.dt) + np.float64(2e-15) * (abs(t) + abs(self.t0))


def as_times(times: Any) -> TensorVariable:
    """A vector of times. Single precision stays, since it decides what counts as a grid point."""
    tensor = pt.atleast_1d(as_tensor("times", times))
    if tensor.ndim != 1 or shape_of(tensor) == (0,):
        raise ValueError(f"times must be a non-empty vector, but has shape {shape_of(tensor)}.")
    return fold(tensor.astype("float32" if is_single(times) else "float64"))


def make_grid(t0: float, dt: float, times: Any) -> Grid:
    given = as_times(times)
    t, origin, step = given.astype("float64"), np.float64(t0), np.float64(dt)
    exact = (t - origin) / step
    rounding = 4 * np.float64(np.finfo(given.dtype).eps) * (abs(t) + abs(origin)) / step
    on_grid = abs(exact - pt.round(exact)) <= pt.clip(rounding, np.float64(1e-9), np.float64(0.01))
    positions = fold(pt.switch(on_grid, pt.round(exact), exact))

    present = current_value(positions)
    if present is not None and present.min() < 0:
        raise ValueError(
            f"times must not be before t0 = {t0:g}, but holds {t0 + dt * present.min():g}. "
            "Pass an earlier t0 to PDAE, or drop that time."
        )
    if present is not None and present.max() > STEP_LIMIT:
        raise ValueError(
            f"Reaching t = {t0 + dt * present.max():g} with dt = {dt:g} takes {present.max():.3g} "
            f"steps, and the limit is {STEP_LIMIT:,}. Take a larger dt, and check that dt and "
            "times share one unit."
        )
    check = CheckAndRaise(ValueError, f"times must be within {STEP_LIMIT:,} steps of t0.")
    last = check(positions.max(), positions.max() <= STEP_LIMIT)
    steps = fold(pt.ceil(last).astype("int64"))
    return Grid(t0, dt, fold(pt.switch(on_grid, origin + step * positions, t)), positions, steps)
