"""What the time loop leaves for its adjoint: the states, and a log of what led to each."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

from pmpdae._kernels.linear.memory import empty_indices, empty_rows
from pmpdae._kernels.linear.vectors import assign
from pmpdae._kernels.linking import (
    Indices,
    Matrix,
    Variable,
    allocating_kernel,
    array_of,
    blank,
    dtype_of,
    flat,
    inline_kernel,
    record,
    struct,
)

# The bytes that a tape may take. _solver/resources.py sets it.
TAPE_MEMORY = Variable("tape_memory", 2**62)
# The numbers that are kept in records. Past them, the adjoint repeats each step.
RECORD_LIMIT = Variable("record_limit", 2**24)

# The kinds of entry.
STEPPED = 0  # to the next row
STEPPED_ASIDE = 1  # to a reading
JUMPED = 2  # to the next row, by an event
PROJECTED = 3  # to the next row, onto the constraints
MARKED = 4  # from here on, the time is that of another cause
FLIPPED = 5  # a switch has changed its mode
READ = 6  # the state is a reading
INTERPOLATED = 7  # a reading lies among several rows; the record holds g
CORRECTED = 8  # a reading was moved from the state in the record onto the algebraic equations
RESTED = 9  # the state is a steady one
ROOTED = 10  # the state is a regular steady one, which owes nothing to the way there
READ_DENSELY = 11  # from the step before it, whose fields it repeats

UNRECORDED, BLENDED = -1, -2  # in place of a step's record


@record
class Entry:
    """Each kind sets the first three fields, and those of the others that apply to it."""

    t: float
    kind: int
    row: int  # the state that it starts from

    tau: float
    nominal: float  # the whole length of the grid's step that this one is a piece of
    grid_step: int
    parts: int  # the time of the cause lies so many such steps on
    cause: int
    record: int  # the first of its rows among the records

    reading: int
    nodes: int  # the rows that a reading is interpolated among
    event: int  # a row of the schedule

    switch: int
    old_mode: float
    new_mode: float


@record
class Node:
    t: float
    ends_whole_step: bool  # whether a whole step of the grid led to it


Log = Annotated[NDArray[Any], array_of(Entry)]
Nodes = Annotated[NDArray[Any], array_of(Node)]
_ENTRY, _NODE = dtype_of(Entry), dtype_of(Node)


@struct
class Tape:
    states: Matrix
    nodes: Nodes  # one for each state
    row: int  # the latest state
    log: Log
    entries: int
    records: Matrix
    used: int
    starts: Indices  # each member's stretch of the log, which ends at 0 if it failed
    ends: Indices


_blank_tape = blank(Tape)


@allocating_kernel
def new_tape(members: int, rows: int, entries: int, record_rows: int, n: int, m: int) -> Tape:
    tape = _blank_tape()
    tape.states = empty_rows(rows, n)
    tape.nodes = np.empty(rows, _NODE)
    tape.row = -1
    tape.log = np.empty(entries, _ENTRY)
    tape.records = empty_rows(record_rows, n + m)
    tape.starts = empty_indices(members)
    tape.ends = empty_indices(members)
    return tape


@allocating_kernel
def _require_memory(size: float) -> None:
    if size > TAPE_MEMORY():
        raise MemoryError(
            "The steps that a gradient needs do not fit into memory. Loosen the tolerances, or "
            "use pmpdae.solve, which stores only the requested times."
        )


@allocating_kernel
def _longer(rows: Matrix, used: int, least: int) -> Matrix:
    count = max(least, 2 * len(rows))
    _require_memory(8.0 * (count + used) * rows.shape[1])
    longer = empty_rows(count, rows.shape[1])
    assign(1.0, flat(rows[:used]), flat(longer))
    return longer


@allocating_kernel
def _grow(tape: Tape, record_rows: int) -> None:
    if tape.row + 1 >= len(tape.states):
        tape.states = _longer(tape.states, tape.row + 1, 0)
        nodes = np.empty(len(tape.states), _NODE)
        for k in range(tape.row + 1):
            nodes[k] = tape.nodes[k]
        tape.nodes = nodes
    if tape.used + record_rows > len(tape.records):
        tape.records = _longer(tape.records, tape.used, tape.used + record_rows)


@allocating_kernel
def _grow_log(tape: Tape) -> None:
    _require_memory(3.0 * tape.entries * tape.log.itemsize)
    log = np.empty(2 * tape.entries, _ENTRY)
    for k in range(tape.entries):
        log[k] = tape.log[k]
    tape.log = log


@inline_kernel
def make_room(tape: Tape, record_rows: int) -> None:
    """For one more state, and a record of so many rows. Views of the tape do not outlive this."""
    if tape.row + 1 >= len(tape.states) or tape.used + record_rows > len(tape.records):
        _grow(tape, record_rows)


@inline_kernel
def note(tape: Tape, kind: int, row: int, t: float) -> int:
    """Add an entry to the log, and return its place there. Entries in hand do not outlive this."""
    place = tape.entries
    if place == len(tape.log):
        _grow_log(tape)
    entry = tape.log[place]
    entry.kind = kind
    entry.row = row
    entry.t = t
    tape.entries = place + 1
    return place


@inline_kernel
def next_row(tape: Tape, t: float, ends_whole_step: bool) -> None:
    """The row after the latest state becomes the latest."""
    tape.row += 1
    node = tape.nodes[tape.row]
    node.t = t
    node.ends_whole_step = ends_whole_step


@inline_kernel
def erase(tape: Tape) -> None:
    tape.row = -1
    tape.entries = 0
    tape.used = 0
