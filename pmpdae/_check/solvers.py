"""The ways in which the check solves again. None of them has noise."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.tensor import TensorVariable

from pmpdae._check.landmarks import Landmarks
from pmpdae._graphs.arrays import sizes
from pmpdae._ops.extrapolate import solve_again
from pmpdae._ops.integrate import solution
from pmpdae._ops.label import Solve
from pmpdae._problem.pdae import parts_of
from pmpdae._problem.times import read_times
from pmpdae._schemes.radau import Radau

type Solver = Callable[[Solve], TensorVariable]

MOST_DEEP_STATES = 64  # more are a field, whose far tails a deep atol would chase at great cost


@dataclass(frozen=True)
class Finer:
    """The model's own scheme, with each step divided by `factor`.

    With `exact`, that is extrapolated and taken to have no error.
    """

    factor: int
    exact: bool = False

    def __call__(self, solve: Solve) -> TensorVariable:
        return solve_again(solve, self.factor, exact=self.exact)


@dataclass(frozen=True)
class Witness:
    """Radau with tolerances, which shares neither the model's steps nor its blind spots.

    It stops on the landmarks of f and g, and at `stops` even times. With `deep`, its atol is so
    small that it follows a state through a trough. Rounding in f can make that fail.
    """

    deep: bool
    level: int = 0

    LAST: ClassVar = 3

    @property
    def rtol(self) -> float:
        return 1e-6 / 100.0**self.level

    @property
    def stops(self) -> int:
        return 32 << self.level

    def tighter(self) -> "Witness":
        return replace(self, level=min(self.level + 1, self.LAST))

    def __call__(self, solve: Solve) -> TensorVariable:
        if solve.role in ("error", "allowance"):
            return solve_again(solve, 1, exact=True)
        deep = self.deep and solve.problem.n <= MOST_DEEP_STATES
        own, atol = solve.scheme, np.array(self.rtol * (1e-10 if deep else 1e-2))
        if own.rtol is not None:
            atol = np.minimum(atol, np.multiply(own.atol or 0, self.rtol / own.rtol))
        scheme = Radau(
            rtol=self.rtol, atol=atol, max_steps=max(100_000, getattr(own, "max_steps", 0))
        )
        times = read_times(pt.concatenate([solve.times, self._stops(solve)], -1))
        return solution(solve.problem, scheme, times)[0][..., : sizes(solve.times)[-1], :]

    def _stops(self, solve: Solve) -> TensorVariable:
        """(*batch, stop), with NaN past each member's last time."""
        times, t0 = disconnected_grad(solve.times), pt.constant(np.float64(solve.problem.t0))
        ends = pt.switch(pt.isnan(times), t0, times).max(-1, keepdims=True)
        forcing, last = parts_of(solve.problem).forcing, ends.max()
        # An irrational offset keeps them clear of round times, where steps would be slivers.
        even = t0 + (last - t0) * ((np.arange(self.stops) + 0.5**0.5) / self.stops)
        marks = Landmarks(forcing.graph)(t0, last, *forcing.captured)
        stops = pt.concatenate([even, marks]).astype(times.dtype)
        return pt.switch((stops > t0) & (stops < ends), stops, np.nan).astype(times.dtype)
