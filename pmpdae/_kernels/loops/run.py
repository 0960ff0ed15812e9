"""One run through time: what it was given, and where it stands."""

import math

from pmpdae._kernels.linear.vectors import largest
from pmpdae._kernels.linking import (
    Indices,
    IntegerRows,
    Matrix,
    Stack,
    Vector,
    inline_kernel,
    kernel,
    struct,
)
from pmpdae._kernels.loops.tape import Tape
from pmpdae._kernels.system import System

EPSILON = 2.0**-52


@struct
class Batch:
    """Each array has the members first. One of length 1 there serves them all."""

    A: Matrix
    M: Matrix
    B: Matrix
    parameters: Matrix
    data: Matrix
    u0: Matrix
    times: Matrix
    noise: Stack  # the perturbation e of each step; no rows if there is none
    schedule: Stack
    amounts: Stack  # what each row of the schedule adds


@struct
class Queue:
    """Times from t0, to be taken in order. NaN is left out."""

    times: Vector
    order: Indices
    count: int
    done: int
    upcoming: float  # infinite when none is left


@struct
class Watch:
    """A family of switches. Their function returns how far each is above the lower end of its
    mode, then how far below the upper end, then the mode that it would take by itself."""

    routine: int
    count: int
    first: int  # its place among the modes
    margins: Matrix  # rows for that function, at the ends of a search and within it
    reach: float  # a span of time over which they were found smooth
    last: Vector  # when each last crossed
    streaks: Vector  # and how often in quick succession


@struct
class Run:
    system: System
    algebra: System
    settings: Vector
    course: Vector
    directions: Indices  # 1 + that of each event that waits for a crossing
    unweighted: Indices  # the states of index 2
    integers: IntegerRows
    given: Batch
    bars: Batch  # its gradients
    tape: Tape
    starts: Indices  # each member's stretch of the log, which ends at 0 if it failed
    ends: Indices

    # The member at hand.
    member: int
    noise: Matrix
    noise_from: int  # the step that its first row belongs to
    out: Matrix
    readings: Queue
    events: Queue
    clocks: Watch  # switches on time alone
    levels: Watch  # switches on the state, ending with those of the events
    field: Watch  # so many of those that steps are blended, and not cut
    vectors: Matrix  # scratch of length n + m, for the loops
    guards: Matrix  # at a step's two ends, and the largest so far
    residual: float

    # The step at hand, from t to `end`.
    t: float
    tau: float
    end: float
    cause: int  # what decides `end`, and then t
    slack: float  # times so close to a node are that node's
    k: int  # the step of the grid that it is a piece of
    nominal: float  # that step's length
    whole: bool
    parts: int  # the equal steps that are left of a piece, with this one
    blended: bool
    crossed: bool  # whether it was cut where a level is crossed
    precision: float  # of that cut

    # The controller's memory.
    attempts: int
    budget: int
    proposal: float
    last_tau: float
    last_error: float
    rejected: bool
    span: float
    sizes: Matrix  # of each state: the largest so far, and whether its atol follows that
    tries: int
    size: float  # of the state, with its last growth factor and the surges in a row
    growth: float
    surges: int

    # The adjoint's.
    time_bar: float


@inline_kernel
def pop(queue: Queue) -> int:
    """The index of the upcoming time, which then is done with."""
    index, queue.done = queue.order[queue.done], queue.done + 1
    left = queue.done < queue.count
    queue.upcoming = queue.times[queue.order[queue.done]] if left else math.inf
    return index


@inline_kernel
def ulps(run: Run, t: float) -> float:
    """A few roundings of the time t, as the user's functions see it."""
    return 4 * EPSILON * (abs(run.system.t0) + abs(run.system.t0 + t))


@kernel
def state_rounding(run: Run) -> float:
    """By this much a state that a constraint pins may flicker, without crossing anything."""
    return 0.0 if run.system.plain else 16 * EPSILON * largest(run.tape.states[run.tape.row])
