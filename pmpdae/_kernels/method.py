"""What passes between the loops and a scheme. The scheme's own state is opaque to the loops."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from pmpdae._kernels.linear.saddle import Saddle
from pmpdae._kernels.linking import Matrix, Vector, inline_kernel, struct
from pmpdae._kernels.problem import Problem


@struct
class Traits:
    """What the loops need to know of a scheme. Its `setup` fills them in; all start as zero."""

    record_rows: int  # vectors of length n + m that a step leaves for its pullback

    # If it estimates its error:
    error_order: int  # the estimate falls as this power of τ
    stability_limit: float  # the largest stable |τλ| on the negative axis, if there is one
    worthwhile_growth: float  # less growth than this factor does not pay for new factors
    keeps_factors: bool  # of every length of step, so that it pays to take few lengths

    # The record's first two rows may hold states within the step, at these fractions of it.
    # Crossings are then sought on a cubic, and not on a straight line.
    first_inner: float
    second_inner: float

    lift: Saddle  # if its grid is interpolated: the B⁻ that returns a state to the constraint


@struct
class Tolerance:
    is_adaptive: bool  # if not, no error is estimated, and iterations go on to rounding
    rtol: float
    atol: Vector  # infinite for a state whose error does not count


@struct
class Timing:
    """The gradients of a step's start and of its length. They are right only if `wanted`."""

    wanted: bool
    t_bar: float
    tau_bar: float


type Outcome = tuple[int, float]


class Method(NamedTuple):
    """A scheme's kernels, and what they ask of a problem. `state` is what `setup` returned.

    setup(problem, traits) → state
    reset(state, new_state, new_force)
        The next step does not continue the last one, or f has changed to another branch.
    prepare(state, tau) → status
        Before steps of a new length, or with new matrices.
    step(state, tolerance, t, tau, U, e, V, record) → status, error
        From U to V with the noise e, which may be empty. The error is in units of the tolerance.
    pullback(state, tolerance, timing, t, tau, U, e, record, bar, e_bar) → status
        Turns the cotangent of V in `bar` into that of U, and adds to the other gradients.

    With dense output, tolerances need not land on the readings:

    dense(state, t, tau, theta, record, out)
        The state at the fraction θ of the step that was just taken. It may add to the record.
    dense_pullback(state, timing, t, tau, theta, U, record, bar) → the gradient of its time
        It comes before the step's own pullback, and leaves the rest of its work to that.
    """

    setup: Callable[[Problem, Traits], Any]
    reset: Callable[[Any, bool, bool], None]
    prepare: Callable[[Any, float], int]
    step: Callable[[Any, Tolerance, float, float, Vector, Vector, Vector, Matrix], Outcome]
    pullback: Callable[
        [Any, Tolerance, Timing, float, float, Vector, Vector, Matrix, Vector, Vector], int
    ]
    dense: Callable[[Any, float, float, float, Matrix, Vector], None] | None = None
    dense_pullback: (
        Callable[[Any, Timing, float, float, float, Vector, Matrix, Vector], float] | None
    ) = None
    implicit: bool = False  # in f
    algebraic: bool = False  # whether it takes a singular M
    interpolates: bool = False  # whether its grid is interpolated, or each reading stepped to
    uses_slope: bool = False  # of g


@inline_kernel
def error_norm(tolerance: Tolerance, error: Vector, U: Vector, V: Vector) -> float:
    """The root mean square of an error on the way from U to V, in units of the tolerance."""
    atol = tolerance.atol
    rtol = tolerance.rtol
    total = 0.0
    for k in range(U.size):
        scale = atol[k] + rtol * max(abs(U[k]), abs(V[k]))
        total += (error[k] / scale) ** 2
    return math.sqrt(total / U.size)


@inline_kernel
def credit_time(timing: Timing, fraction: float, time_bar: float) -> None:
    """Add the gradient of a time that lies at this fraction of the step."""
    timing.t_bar += time_bar
    timing.tau_bar += fraction * time_bar
