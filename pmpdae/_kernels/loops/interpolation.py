"""Readings between the nodes of a grid, by Lagrange's polynomials and a projection."""

from pmpdae._kernels.linear.memory import zeros
from pmpdae._kernels.linear.saddle import project, project_pullback, violation
from pmpdae._kernels.linear.vectors import add, assign, clear, dot
from pmpdae._kernels.linking import Indices, Matrix, Vector, allocating_kernel, kernel, struct
from pmpdae._kernels.loops.integrator import prepare
from pmpdae._kernels.loops.run import Run
from pmpdae._kernels.loops.tape import INTERPOLATED, Entry, Log, Nodes, Tape
from pmpdae._kernels.status import OK


@struct
class NodeBars:
    """The cotangents of the states that readings were interpolated among."""

    first_row: int  # of the member, on the tape
    places: Indices  # of each row from there on, in `bars`; 0 for one that has none
    bars: Matrix
    used: int


@kernel
def _lagrange(nodes: Nodes, t: float, k: int) -> tuple[float, float]:
    """The weight of node k at time t, and its derivative."""
    weight = 1.0
    derivative = 0.0
    for j in range(len(nodes)):
        if j != k:
            gap = nodes[k].t - nodes[j].t
            derivative = (derivative * (t - nodes[j].t) + weight) / gap
            weight *= (t - nodes[j].t) / gap
    return weight, derivative


@kernel
def _choose_nodes(tape: Tape, entry: Entry, degree: int) -> None:
    """Widen the entry's step to the neighbours that whole steps lead to, on each side in turn."""
    low = entry.row + 0
    high = low + 1
    for _ in range(degree):
        if high - low < degree and tape.nodes[low].ends_whole_step:
            low -= 1
        if high - low < degree and high < tape.row and tape.nodes[high + 1].ends_whole_step:
            high += 1
    entry.row = low
    entry.nodes = high - low + 1


@kernel
def _interpolate(run: Run, entry: Entry, u: Vector) -> int:
    """Leaves the projection's solve in `run.constraints`."""
    tape = run.tape
    problem = run.problem
    nodes = tape.nodes[entry.row : entry.row + entry.nodes]
    clear(u)
    for k in range(entry.nodes):
        weight, _ = _lagrange(nodes, entry.t, k)
        add(weight, tape.states[entry.row + k], u)
    if not problem.m:
        return OK
    status = prepare(run.integrator, problem.typical_step)
    if status == OK:
        g = tape.records[entry.record][: problem.m]
        project(run.integrator.traits.lift, g, u, run.constraints.solution)
    return status


@kernel
def interpolate_readings(run: Run, first: int) -> int:
    """Fill in the readings that wait in the log from entry `first` on."""
    tape = run.tape
    output = run.output
    for place in range(first, tape.entries):
        entry = tape.log[place]
        if entry.kind != INTERPOLATED:
            continue
        u = output.rows[entry.reading]
        _choose_nodes(tape, entry, run.settings.degree)
        status = _interpolate(run, entry, u)
        if status != OK:
            return status
        g = tape.records[entry.record]
        output.residual = max(output.residual, violation(run.problem.matrices, g, u, 1.0, g))
    return OK


@allocating_kernel
def _projection_pullback(run: Run, entry: Entry, u_bar: Vector, g_bar: Vector) -> int:
    u = zeros(u_bar.size)
    status = _interpolate(run, entry, u)
    if status == OK:
        scratch = zeros(u_bar.size + g_bar.size)
        clear(g_bar)
        lift = run.integrator.traits.lift
        project_pullback(lift, u, run.constraints.solution, u_bar, g_bar, scratch)
    return status


@kernel
def interpolation_pullback(
    run: Run, log: Log, out_bar: Matrix, times_bar: Vector, node_bars: NodeBars
) -> int:
    """Fill in `node_bars`. Each interpolated reading's own cotangent is replaced by that of g."""
    tape = run.tape
    g_bar = run.output.g
    for place in range(len(log)):
        entry = log[place]
        if entry.kind != INTERPOLATED:
            continue
        u_bar = out_bar[entry.reading]
        status = _projection_pullback(run, entry, u_bar, g_bar) if g_bar.size else OK
        if status != OK:
            return status

        nodes = tape.nodes[entry.row : entry.row + entry.nodes]
        for k in range(entry.nodes):
            own = entry.row + k - node_bars.first_row
            if not node_bars.places[own]:
                node_bars.used += 1
                node_bars.places[own] = node_bars.used
            weight, derivative = _lagrange(nodes, entry.t, k)
            add(weight, u_bar, node_bars.bars[node_bars.places[own]])
            if times_bar.size:
                times_bar[entry.reading] += derivative * dot(u_bar, tape.states[entry.row + k])
        assign(1.0, g_bar, u_bar)
    return OK
