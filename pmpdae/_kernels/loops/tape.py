"""What the time loop leaves for its adjoint: the states, and a log of what led to each."""

from pmpdae._kernels.linear.memory import empty_rows
from pmpdae._kernels.linear.vectors import assign
from pmpdae._kernels.linking import Matrix, allocating_kernel, flat, inline_kernel, struct

# The columns of the log.
KIND, ROW, TIME, LENGTH, INDEX, RECORD, CAUSE, NOMINAL, PARTS, COLUMNS = range(10)

# The kinds of entry. ROW is the state that one starts from.
STEPPED = 0  # to the next row, within step INDEX of the grid, whose whole length is NOMINAL;
# the time of CAUSE lies PARTS such steps on
STEPPED_ASIDE = 1  # the same, but to the reading CAUSE
JUMPED = 2  # to the next row, by the event in row INDEX of the schedule
PROJECTED = 3  # to the next row, onto the constraints
MARKED = 4  # from here on, the time is that of CAUSE
FLIPPED = 5  # mode INDEX, from LENGTH to NOMINAL
READ = 6  # as the reading INDEX
INTERPOLATED = 7  # the reading INDEX, among LENGTH rows; RECORD holds g
CORRECTED = 8  # the reading INDEX, from the state in RECORD onto the algebraic equations
RESTED = 9  # the state is a steady one
GIVEN_STATE = 10  # the reading INDEX is a row of the noise

# What decides a time: a cause is 4 × its index + its sort, or NO_CAUSE for a time that is fixed.
BY_READING, BY_EVENT, BY_CLOCK, BY_LEVEL = range(4)
NO_CAUSE = -1

UNRECORDED, BLENDED = -1, -2  # in place of a step's RECORD
RECORD_LIMIT = 2**24  # numbers kept for the adjoint; past it, the adjoint repeats each step


@struct
class Tape:
    states: Matrix
    nodes: Matrix  # for each state: its time, and whether a whole step of the grid led to it
    row: int  # the latest state
    log: Matrix
    entries: int
    records: Matrix
    used: int
    limit: float  # the numbers that fit into memory


@allocating_kernel
def _longer(tape: Tape, rows: Matrix, used: int, least: int) -> Matrix:
    count = max(least, 2 * len(rows))
    if (count + used) * rows.shape[1] > tape.limit:
        raise MemoryError(
            "The steps that a gradient needs do not fit into memory. Loosen the tolerances, or "
            "use pmpdae.solve, which stores only the requested times."
        )
    longer = empty_rows(count, rows.shape[1])
    assign(1.0, flat(rows[:used]), flat(longer))
    return longer


@allocating_kernel
def grow(tape: Tape, rows: int) -> None:
    if rows >= 0 and tape.row + 1 >= len(tape.states):
        tape.states = _longer(tape, tape.states, tape.row + 1, 0)
        tape.nodes = _longer(tape, tape.nodes, tape.row + 1, 0)
    if tape.entries >= len(tape.log):
        tape.log = _longer(tape, tape.log, tape.entries, 0)
    if tape.used + rows > len(tape.records):
        tape.records = _longer(tape, tape.records, tape.used, tape.used + rows)


@inline_kernel
def make_room(tape: Tape, rows: int) -> None:
    """For one more state, and a record of so many rows. Views of the tape do not outlive this."""
    if tape.row + 1 >= len(tape.states) or tape.used + rows > len(tape.records):
        grow(tape, rows)


@inline_kernel
def note(tape: Tape, kind: int, row: int, t: float, index: int) -> int:
    """Add an entry to the log, and return its place there."""
    if tape.entries == len(tape.log):
        grow(tape, -1)
    k, log = tape.entries, tape.log
    log[k, KIND], log[k, ROW], log[k, TIME], log[k, INDEX] = kind, row, t, index
    tape.entries = k + 1
    return k
