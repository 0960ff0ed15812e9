"""The adjoint loop: the log, read backwards.

Beside the cotangent of the state it carries that of the present time: see moving_nodes.py.
"""

import math

from pmpdae._kernels.contract import EVENT_NUMBER
from pmpdae._kernels.linear.memory import empty_indices, zero_rows, zeros
from pmpdae._kernels.linear.vectors import add, assign, bounded, clear, norm
from pmpdae._kernels.linking import (
    Matrix,
    allocating_kernel,
    blank,
    flat,
    inline_kernel,
    kernel,
    missing,
)
from pmpdae._kernels.loops.cotangents import (
    Adjoint,
    collect_gradients,
    dense_pullback,
    step_pullback,
)
from pmpdae._kernels.loops.integrator import reset
from pmpdae._kernels.loops.interpolation import NodeBars, interpolation_pullback
from pmpdae._kernels.loops.moving_nodes import mark_pullback, moving_step_pullback
from pmpdae._kernels.loops.rest import rest_pullback
from pmpdae._kernels.loops.run import Member, Run
from pmpdae._kernels.loops.step import NO_CAUSE
from pmpdae._kernels.loops.tape import (
    CORRECTED,
    FLIPPED,
    INTERPOLATED,
    JUMPED,
    MARKED,
    PROJECTED,
    READ,
    READ_DENSELY,
    RESTED,
    ROOTED,
    STEPPED,
    STEPPED_ASIDE,
    Entry,
    Log,
)
from pmpdae._kernels.method import Timing
from pmpdae._kernels.nonlinear.consistent import consistent_pullback
from pmpdae._kernels.problem import pull, target_pullback
from pmpdae._kernels.status import BLOW_UP, NOT_SETTLED, OK
from pmpdae._kernels.steady.root import root_pullback

# The cotangent is bounded after every step; with more states than this, only after every fourth,
# which cannot take it from that bound to overflow.
ALWAYS_BOUNDED_STATES = 64

_blank_adjoint = blank(Adjoint)
_blank_member = blank(Member)


@allocating_kernel
def _make_room_for_nodes(adjoint: Adjoint) -> None:
    problem = adjoint.run.problem
    switches = adjoint.run.switches
    adjoint.ties = zeros(2 * switches.levels.count)
    adjoint.trial = zeros(problem.n)
    adjoint.normal = zeros(problem.n)
    adjoint.velocity = zeros(problem.n + problem.m)
    adjoint.seed = zeros(max(switches.clocks.margins.size, switches.levels.margins.size))


@allocating_kernel
def new_adjoint(run: Run, moves_nodes: bool) -> Adjoint:
    adjoint = _blank_adjoint()
    adjoint.run = run
    adjoint.bars = _blank_member()
    adjoint.timing = Timing(moves_nodes, 0.0, 0.0)
    adjoint.bar = zeros(run.problem.n)
    adjoint.waiting_bar = zeros(run.problem.n)
    adjoint.out_bar = zero_rows(run.output.rows.shape[0], run.output.rows.shape[1])
    if run.given.noise.size:
        adjoint.e_bar = zeros(run.problem.n)
    if moves_nodes:
        _make_room_for_nodes(adjoint)
    return adjoint


@kernel
def _jump_pullback(adjoint: Adjoint, entry: Entry) -> None:
    run = adjoint.run
    bar = adjoint.bar
    place = 2 * int(run.member.schedule[entry.event, EVENT_NUMBER])
    if run.resets[place]:
        seed = run.constraints.solution[: bar.size]
        assign(1.0, bar, seed)
        clear(bar)
        u = run.tape.states[entry.row]
        adjoint.time_bar += pull(run.problem, run.resets[place + 1], entry.t, u, seed, bar)
    elif adjoint.bars.amounts.size:
        add(1.0, bar, adjoint.bars.amounts[entry.event])


@kernel
def reading_pullback(adjoint: Adjoint, entry: Entry) -> int:
    """Of all that makes a reading between the nodes, or corrects one."""
    run = adjoint.run
    timing = adjoint.timing
    bar = adjoint.out_bar[entry.reading]
    status = OK
    time_bar = 0.0
    if entry.kind == STEPPED_ASIDE:
        status = step_pullback(adjoint, entry, bar)
        adjoint.has_waiting = True
        add(1.0, bar, adjoint.waiting_bar)
        adjoint.waiting_time_bar += timing.t_bar - timing.tau_bar
        time_bar = timing.tau_bar
    elif entry.kind == READ_DENSELY:
        status, time_bar = dense_pullback(adjoint, entry)
    elif entry.kind == INTERPOLATED:
        time_bar = target_pullback(run.problem, entry.t, bar)
    elif entry.kind == CORRECTED:
        u = run.tape.records[entry.record][: bar.size]
        status, time_bar = consistent_pullback(run.constraints, entry.t, u, bar)
    if adjoint.bars.times.size:
        adjoint.bars.times[entry.reading] += time_bar
    return status


@kernel
def _steady_pullback(adjoint: Adjoint, entry: Entry) -> int:
    rest = adjoint.run.rest
    member = adjoint.run.member.index
    u = adjoint.run.tape.states[entry.row]
    add(1.0, adjoint.out_bar[0], adjoint.bar)
    if entry.kind == RESTED:
        return OK if rest_pullback(rest, u, adjoint.bar) else NOT_SETTLED
    solved = root_pullback(rest.root, rest.root_member == member, u, adjoint.bar)
    rest.root_member = member if solved else -1
    return OK if solved else NOT_SETTLED


@inline_kernel
def _add_node_bar(adjoint: Adjoint, row: int) -> None:
    """What interpolated readings add to the cotangent of this state."""
    node_bars = adjoint.node_bars
    place = 0 if missing(node_bars) else node_bars.places[row - node_bars.first_row]
    if place:
        add(1.0, node_bars.bars[place], adjoint.bar)


@inline_kernel
def _unwind_step(adjoint: Adjoint, entry: Entry) -> int:
    bar = adjoint.bar
    if adjoint.timing.wanted:
        status = moving_step_pullback(adjoint, entry)
    else:
        status = step_pullback(adjoint, entry, bar)
    if bar.size <= ALWAYS_BOUNDED_STATES or entry.row % 4 == 0:
        for i in range(bar.size):
            bar[i] = bounded(bar[i])
    if adjoint.has_waiting:
        add(1.0, adjoint.waiting_bar, bar)
        adjoint.time_bar += adjoint.waiting_time_bar
        adjoint.has_waiting = False
        clear(adjoint.waiting_bar)
        adjoint.waiting_time_bar = 0.0
    return status


@kernel
def _unwind(adjoint: Adjoint, log: Log) -> int:
    run = adjoint.run
    bar = adjoint.bar
    for place in range(len(log) - 1, -1, -1):
        entry = log[place]
        kind = entry.kind
        status = OK
        if kind == STEPPED or kind == JUMPED or kind == PROJECTED:
            _add_node_bar(adjoint, entry.row + 1)

        if kind == STEPPED:
            status = _unwind_step(adjoint, entry)
        elif kind == READ:
            add(1.0, adjoint.out_bar[entry.reading], bar)
        elif kind == MARKED:
            if adjoint.timing.wanted and entry.cause != NO_CAUSE:
                status = mark_pullback(adjoint, entry)
        elif kind == FLIPPED:
            run.problem.captured.modes[entry.switch] = entry.old_mode
            reset(run.integrator, False, True)
        elif kind == JUMPED:
            _jump_pullback(adjoint, entry)
        elif kind == PROJECTED:
            u = run.tape.states[entry.row]
            status, time_bar = consistent_pullback(run.constraints, entry.t, u, bar)
            adjoint.time_bar += time_bar
        elif kind == RESTED or kind == ROOTED:
            status = _steady_pullback(adjoint, entry)
            if status == OK and norm(bar) == 0:  # the way there leaves no trace
                break
        else:
            status = reading_pullback(adjoint, entry)
        if status != OK:
            return status

    _add_node_bar(adjoint, log[0].row)
    add(1.0, bar, adjoint.bars.u0)
    return OK if norm(bar) < math.inf else BLOW_UP


@kernel
def _replay_flips(run: Run, log: Log) -> None:
    """Give the switches the modes that they ended with."""
    modes = run.problem.captured.modes
    clear(modes)
    for place in range(len(log)):
        if log[place].kind == FLIPPED:
            modes[log[place].switch] = log[place].new_mode


@allocating_kernel
def _start_node_bars(adjoint: Adjoint, log: Log) -> int:
    run = adjoint.run
    places = empty_indices(len(log) + 1)
    for k in range(places.size):
        places[k] = 0
    most = min(places.size, len(adjoint.out_bar) * (run.settings.degree + 1))
    adjoint.node_bars = NodeBars(log[0].row, places, zero_rows(1 + most, run.problem.n), 0)
    return interpolation_pullback(run, log, adjoint.out_bar, adjoint.bars.times, adjoint.node_bars)


@kernel
def start_adjoint(adjoint: Adjoint, out_bar: Matrix) -> None:
    collect_gradients(adjoint, False)
    assign(1.0, flat(out_bar), flat(adjoint.out_bar))
    clear(adjoint.bar)
    adjoint.time_bar = 0.0
    adjoint.has_waiting = False
    clear(adjoint.waiting_bar)
    adjoint.waiting_time_bar = 0.0
    clear(adjoint.ties)


@kernel
def march_pullback(adjoint: Adjoint) -> int:
    """Add to the gradients of the member at hand."""
    run = adjoint.run
    tape = run.tape
    log = tape.log[tape.starts[run.member.index] : tape.ends[run.member.index]]
    reset(run.integrator, True, True)
    if run.problem.captured.modes.size:
        _replay_flips(run, log)
    status = _start_node_bars(adjoint, log) if run.settings.degree else OK
    return _unwind(adjoint, log) if status == OK else status
