"""The step at hand, and what decides where it ends."""

from pmpdae._kernels.linking import inline_kernel, kernel, struct

# A time is fixed, or has a cause: a sort, and an index among the readings, events or margins.
BY_READING, BY_EVENT, BY_CLOCK, BY_LEVEL, SORTS = range(5)
NO_CAUSE = -1
WITH_START = -2  # in the log, for a step whose end keeps its distance from its start

SLIVER = 1e-6  # of the grid's step: a piece too short to divide


@struct
class Step:
    t: float
    tau: float
    end: float
    cause: int  # what decides `end`, and then t
    slack: float  # times so close to a node are that node's
    error: float  # of the latest attempt at it, in units of the tolerance

    grid_step: int  # the step of the grid that it is a piece of
    nominal: float  # that step's length; under tolerances, the length that they asked for
    is_whole: bool
    parts: int  # the equal steps that are left of a piece, with this one


@inline_kernel
def cause_of(sort: int, index: int) -> int:
    return SORTS * index + sort


@inline_kernel
def is_caused(cause: int, sort: int) -> bool:
    return cause >= 0 and cause % SORTS == sort


@inline_kernel
def index_of(cause: int) -> int:
    return cause // SORTS


@inline_kernel
def is_due(step: Step, time: float) -> bool:
    """Whether this time belongs to the node at t."""
    return time <= step.t + step.slack


@inline_kernel
def is_within(step: Step, time: float) -> bool:
    """Whether this time lies before the node at the step's end."""
    return time < step.end - step.slack


@inline_kernel
def cut(step: Step, end: float, cause: int) -> None:
    step.end = end
    step.tau = end - step.t
    step.cause = cause
    step.is_whole = False


@kernel
def divide_piece(step: Step, divisions: int) -> None:
    """Between two switches, a finer grid alone would refine nothing, and so show no error."""
    step.parts = step.parts - 1 if step.parts > 1 else divisions
    if step.is_whole or step.tau < SLIVER * step.nominal:
        step.parts = 1
    elif step.parts > 1:
        cut(step, step.t + step.tau / step.parts, step.cause)
