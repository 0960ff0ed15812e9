"""The adjoint loop: the log, read backwards.

Beside the cotangent of the state it carries `time_bar`, that of the present time. A node's time
is fixed, or is that of its cause, which then gets that cotangent. Where a margin s(t, u) = 0
decides it, the implicit function theorem passes it on to whatever s depends on.

Several causes may share a node. Each has a time of its own, and the state is carried from one to
the next along its rate of change, over a span that is zero but has a gradient.
"""

import math

from pmpdae._kernels import contract as c
from pmpdae._kernels.linear.memory import empty_indices, zero_rows, zeros
from pmpdae._kernels.linear.vectors import add, assign, bounded, clear, dot, norm
from pmpdae._kernels.linking import Indices, Matrix, Vector, allocating_kernel, flat, kernel
from pmpdae._kernels.loops.readout import interpolate_pullback
from pmpdae._kernels.loops.rest import rest_pullback
from pmpdae._kernels.loops.run import Run
from pmpdae._kernels.loops.stepping import step_pullback
from pmpdae._kernels.loops.tape import (
    BY_CLOCK,
    BY_EVENT,
    BY_LEVEL,
    BY_READING,
    CAUSE,
    CORRECTED,
    FLIPPED,
    INDEX,
    INTERPOLATED,
    JUMPED,
    KIND,
    LENGTH,
    MARKED,
    NO_CAUSE,
    NOMINAL,
    PARTS,
    PROJECTED,
    READ,
    RECORD,
    RESTED,
    ROW,
    STEPPED,
    STEPPED_ASIDE,
    TIME,
)
from pmpdae._kernels.nonlinear.consistent import consistent_pullback, rate
from pmpdae._kernels.status import OK
from pmpdae._kernels.system import pull

SEED, TIES = 0, 1  # the rows of a watch's margins that the adjoint uses


@allocating_kernel
def collect_gradients(run: Run, really: bool) -> None:
    """Let pullbacks add to this member's gradients; or, for a trial, to none."""
    bars, b, matrices, captured = run.bars, run.member, run.system.matrices, run.system.captured
    A, M, B = bars.A[b % len(bars.A)], bars.M[b % len(bars.M)], bars.B[b % len(bars.B)]
    parameters, data = bars.parameters[b % len(bars.parameters)], bars.data[b % len(bars.data)]
    if not really:
        A, M, B, parameters, data = A[:0], M[:0], B[:0], zeros(parameters.size), zeros(data.size)
    matrices.A.bar, matrices.M.bar, matrices.B.bar = A, M, B
    captured.parameters_bar, captured.data_bar = parameters, data


@kernel
def _margin_pullback(
    run: Run, cause: int, t: float, u: Vector, weight: float, u_bar: Vector
) -> float:
    """Pull `weight` back through the margin of a cause, and return the gradient of t."""
    watch = run.clocks if cause % 4 == BY_CLOCK else run.levels
    seed = watch.margins[SEED]
    clear(seed)
    seed[cause // 4] = weight
    return pull(run.system, watch.routine + 1, t, u, seed, u_bar)


@kernel
def _margin_slopes(run: Run, cause: int, t: float, u: Vector, normal: Vector) -> float:
    """∂s/∂t, with ∂s/∂u in `normal`."""
    clear(normal)
    collect_gradients(run, False)
    slope = _margin_pullback(run, cause, t, u, 1.0, normal)
    collect_gradients(run, True)
    return slope


@kernel
def _credit(run: Run, cause: int, t: float, u: Vector, time_bar: float) -> None:
    """Hand the cotangent of a node's time to its cause."""
    bars, b, index, sort = run.bars, run.member, cause // 4, cause % 4
    if cause == NO_CAUSE or time_bar == 0:
        return
    if sort == BY_READING and bars.times.size:
        bars.times[b % len(bars.times), index] += time_bar
    elif sort == BY_EVENT and bars.schedule.size:
        bars.schedule[b % len(bars.schedule), index, c.EVENT_TIME] += time_bar
    elif sort == BY_CLOCK:
        slope = _margin_slopes(run, cause, t, u, run.vectors[0])
        if slope:
            _margin_pullback(run, cause, t, u, -time_bar / slope, run.vectors[0])
    elif sort == BY_LEVEL:  # it waits for the state and the modes that the step arrived with
        run.levels.margins[TIES, index] += time_bar


@kernel
def _settle_ties(run: Run, t: float, V: Vector, bar: Vector) -> None:
    """A level that tied with the step's end is crossed s / ṡ before it."""
    ties, velocity, normal = run.levels.margins[TIES], run.vectors[1], run.vectors[0][: V.size]
    known = False
    for j in range(2 * run.levels.count):
        if ties[j]:
            if not known:
                known = rate(run.system, run.algebra, t, V, velocity) == OK
            slope = _margin_slopes(run, 4 * j + BY_LEVEL, t, V, normal) + dot(normal, velocity)
            if slope:
                moved = _margin_pullback(run, 4 * j + BY_LEVEL, t, V, -ties[j] / slope, bar)
                run.time_bar += ties[j] + moved
            ties[j] = 0.0


@kernel
def _timed_step_pullback(run: Run, entry: Vector, bar: Vector, noise_bar: Matrix) -> int:
    system, cause, end = run.system, int(entry[CAUSE]), entry[TIME] + entry[LENGTH]
    V, trial, slope = run.tape.states[int(entry[ROW]) + 1], run.vectors[2][: bar.size], 0.0
    if run.levels.count:
        _settle_ties(run, end, V, bar)
    by_level = cause != NO_CAUSE and cause % 4 == BY_LEVEL
    if by_level:  # how fast the margin falls as the step grows
        slope = _margin_slopes(run, cause, end, V, trial)
        collect_gradients(run, False)
        step_pullback(run, entry, trial, noise_bar[:0])
        collect_gradients(run, True)
        slope += system.tau_bar
    status = step_pullback(run, entry, bar, noise_bar)
    end_bar, run.time_bar = run.time_bar + system.tau_bar, system.t_bar - system.tau_bar
    V = run.tape.states[int(entry[ROW]) + 1]
    if not by_level:
        parts = entry[PARTS]
        _credit(run, cause, end + (parts - 1) * entry[LENGTH], V, end_bar / parts)
        run.time_bar += end_bar - end_bar / parts
    elif slope and status == OK:
        clear(trial)
        _margin_pullback(run, cause, end, V, -end_bar / slope, trial)
        status = step_pullback(run, entry, trial, noise_bar)
        add(1.0, trial, bar)
        run.time_bar += system.t_bar - system.tau_bar
    return status


@kernel
def _node_pullback(run: Run, entry: Vector, bar: Vector) -> None:
    """Of a mark, a jump or a projection."""
    system, t, u, b = run.system, entry[TIME], run.tape.states[int(entry[ROW])], run.member
    if entry[KIND] == PROJECTED:
        run.time_bar += consistent_pullback(system, run.algebra, t, u, bar)
    elif entry[KIND] == JUMPED:
        index, schedule, amounts = int(entry[INDEX]), run.given.schedule, run.bars.amounts
        reset = c.RESETS + 2 * int(schedule[b % len(schedule), index, c.EVENT_NUMBER])
        if system.routines[reset]:
            assign(1.0, bar, run.vectors[0])
            clear(bar)
            run.time_bar += pull(system, reset + 1, t, u, run.vectors[0][: bar.size], bar)
        elif amounts.size:
            add(1.0, bar, amounts[b % len(amounts), index])
    elif entry[CAUSE] != NO_CAUSE:
        rate(system, run.algebra, t, u, run.vectors[1])
        carried = dot(bar, run.vectors[1])
        _credit(run, int(entry[CAUSE]), t, u, run.time_bar + carried)
        run.time_bar = -carried


@kernel
def _reading_pullback(
    run: Run, entry: Vector, out_bar: Matrix, aside: Vector, noise_bar: Matrix
) -> int:
    """Of all that makes a reading between the nodes, or corrects one."""
    system, t, status, time_bar = run.system, entry[TIME], OK, 0.0
    j = int(entry[CAUSE] if entry[KIND] == STEPPED_ASIDE else entry[INDEX])
    bar = out_bar[j]
    if entry[KIND] == STEPPED_ASIDE:
        status = step_pullback(run, entry, bar, noise_bar)
        add(1.0, bar, aside[: bar.size])
        aside[-1] += system.t_bar - system.tau_bar
        time_bar = system.tau_bar
    elif entry[KIND] == INTERPOLATED:
        time_bar = pull(system, c.G + 1, t, bar[:0], bar[: system.matrices.m], bar[:0])
    elif entry[KIND] == CORRECTED:
        u = run.tape.records[int(entry[RECORD])][: bar.size]
        time_bar = consistent_pullback(system, run.algebra, t, u, bar)
    elif noise_bar.size:
        add(1.0, bar, noise_bar[j])
    _credit(run, 4 * j + BY_READING, t, bar, time_bar)
    return status


@kernel
def _unwind(
    run: Run, log: Matrix, work: Matrix, aside: Vector, places: Indices, states_bar: Matrix
) -> bool:
    """`work` holds the state's cotangent and the readings'. `aside` collects, from steps aside,
    those of a step's start and of its time."""
    system, tape, bars, b, n = run.system, run.tape, run.bars, run.member, work.shape[1]
    out_bar, bar, noise_bar = work[1:], work[0], bars.noise[b % len(bars.noise)]
    origin, modes, waiting = int(log[0, ROW]), system.captured.modes, False
    for k in range(len(log) - 1, -1, -1):
        entry, status = log[k], OK
        kind, row = entry[KIND], int(entry[ROW]) - origin
        if kind == STEPPED:
            if places.size and places[row + 1]:
                add(1.0, states_bar[places[row + 1]], bar)
            if system.timed:
                status = _timed_step_pullback(run, entry, bar, noise_bar)
            else:
                status = step_pullback(run, entry, bar, noise_bar)
            for i in range(n if n <= 64 or row % 4 == 0 else 0):
                bar[i] = bounded(bar[i])
            if waiting:
                add(1.0, aside[:n], bar)
                run.time_bar, waiting = run.time_bar + float(aside[n]), False
                clear(aside)
        elif kind == READ:
            add(1.0, out_bar[int(entry[INDEX])], bar)
        elif kind == FLIPPED:
            modes[int(entry[INDEX])], system.plan.contraction = entry[LENGTH], 1.0
        elif kind == JUMPED or kind == PROJECTED:
            if places.size and places[row + 1]:
                add(1.0, states_bar[places[row + 1]], bar)
            _node_pullback(run, entry, bar)
        elif kind == MARKED:
            if system.timed:
                _node_pullback(run, entry, bar)
        elif kind == RESTED:
            add(1.0, out_bar[0], bar)
            if not rest_pullback(run, tape.states[origin + row], bar):
                return False
            if norm(bar) == 0:
                break
        else:
            status = _reading_pullback(run, entry, out_bar, aside, noise_bar)
            waiting |= kind == STEPPED_ASIDE
        if status != OK:
            return False
    if places.size:
        add(1.0, states_bar[places[0]], bar)
    add(1.0, bar, bars.u0[b % len(bars.u0)])
    return norm(bar) < math.inf


@allocating_kernel
def march_pullback(run: Run, given_bar: Matrix) -> bool:
    """Add the gradients of the member at hand to run.bars. False if there are none."""
    system, tape, b = run.system, run.tape, run.member
    log, modes = tape.log[run.starts[b] : run.ends[b]], system.captured.modes
    work, n = zero_rows(len(given_bar) + 1, given_bar.shape[1]), given_bar.shape[1]
    assign(1.0, flat(given_bar), flat(work[1:]))
    collect_gradients(run, True)
    clear(flat(system.history))
    clear(flat(run.levels.margins))
    clear(modes)
    system.known_back, system.plan.contraction, run.time_bar = 0, 1.0, 0.0
    places, states_bar = empty_indices(0), work[:0]
    for k in range(len(log) if modes.size else 0):
        if log[k, KIND] == FLIPPED:
            modes[int(log[k, INDEX])] = log[k, NOMINAL]
    if run.settings[c.DEGREE]:
        places = empty_indices(len(log) + 1)
        places[:] = 0
        states_bar = interpolate_pullback(run, log, work[1:], places)

    return _unwind(run, log, work, zeros(n + 1), places, states_bar)
