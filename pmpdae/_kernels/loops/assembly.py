"""Plain arrays put together into a `Run`, and pointed at one member of the batch."""

import math

from pmpdae._kernels import contract as c
from pmpdae._kernels.linear.memory import empty_indices, empty_rows, zero_rows, zeros
from pmpdae._kernels.linear.saddle import Matrices
from pmpdae._kernels.linear.sparse import Sparse, unpack_sparse
from pmpdae._kernels.linking import (
    Indices,
    IntegerRows,
    Integers,
    Vector,
    allocating_kernel,
    blank,
    indirect,
    kernel,
)
from pmpdae._kernels.loops.run import Batch, Queue, Run, Watch
from pmpdae._kernels.loops.tape import COLUMNS, RECORD_LIMIT, Tape
from pmpdae._kernels.nonlinear.stages import new_stages
from pmpdae._kernels.system import HISTORY, WORK_ROWS, Captured, Plan, System

STRETCH = 2**19  # numbers on a tape that is rewound when it is full
MARGIN_ROWS = 6

_blank_run, _blank_system, _blank_captured = blank(Run), blank(System), blank(Captured)
_blank_sparse, _blank_watch = blank(Sparse), blank(Watch)


@indirect
def _setup(cell: int, system: System) -> Plan:
    raise NotImplementedError


@allocating_kernel
def _section(structure: Indices, k: int) -> Indices:
    return structure[structure[k] : structure[k + 1]]


@allocating_kernel
def _new_system(
    routines: Integers,
    settings: Vector,
    structure: Indices,
    sections: int,
    A: Sparse,
    M: Sparse,
    B: Sparse,
) -> System:
    system, n, m = _blank_system(), M.rows, B.rows
    J, layout = unpack_sparse(_section(structure, sections)), _section(structure, sections + 1)
    system.matrices = Matrices(n, m, A, M, B, J, _section(structure, c.LAYOUT), layout, 0)
    system.colours = _section(structure, sections + 2)
    system.coloured = _section(structure, sections + 3)
    system.routines = routines
    system.t0, system.typical_step = settings[c.T0], settings[c.TYPICAL_STEP]
    system.pace, system.index = settings[c.GOAL] != c.TO_REST, int(settings[c.INDEX])
    system.f_uses_state, system.f_is_local = settings[c.F_USES_STATE], settings[c.F_IS_LOCAL]
    system.plain = settings[c.IDENTITY_MASS] and m == 0
    rows = zero_rows(WORK_ROWS + 2, n + m)
    system.work, system.spare = rows[:WORK_ROWS], rows[WORK_ROWS:]
    return system


@allocating_kernel
def algebra_routines(system: System) -> Integers:
    routines = system.routines.copy()
    for k in range(c.ALGEBRA):
        routines[k] = routines[c.ALGEBRA + k]
    routines[c.GUARDS] *= system.index == 1
    return routines


@allocating_kernel
def _new_algebra(system: System, settings: Vector, structure: Indices) -> System:
    routines, matrices, none = algebra_routines(system), system.matrices, _blank_sparse()
    algebra = _new_system(
        routines, settings, structure, c.ALGEBRA_SECTIONS, none, matrices.M, matrices.B
    )
    algebra.captured, algebra.guards, algebra.f_uses_state = system.captured, system.guards, True
    algebra.stages = new_stages(algebra, 1)
    algebra.stages.weights[0] = algebra.stages.h = 1.0
    return algebra


@allocating_kernel
def _new_watch(routine: int, count: int, first: int) -> Watch:
    watch = _blank_watch()
    watch.routine, watch.count, watch.first = routine, count, first
    if count:
        watch.margins, watch.last = zero_rows(MARGIN_ROWS, 3 * count), zeros(count)
        watch.streaks = zeros(count)
    return watch


@allocating_kernel
def _new_tape(run: Run, members: int) -> Tape:
    """With room for a fixed grid at once, and for a few steps of any other."""
    settings, matrices, times = run.settings, run.system.matrices, run.given.times
    steps, size = 48.0 + times.shape[1], matrices.n + matrices.m
    if settings[c.CONTROL] == c.GIVEN:
        steps = run.course.size
    elif settings[c.CONTROL] == c.EVEN:
        steps = 0.0
        for t in times[0]:
            steps = max(
                steps, min((t - settings[c.T0]) / settings[c.TYPICAL_STEP], 1e7) if t == t else 0
            )
    count, rows = int(steps) + 4 + 2 * run.given.schedule.shape[1], run.system.plan.record_rows
    if settings[c.KEEP_RECORDS]:
        count *= members
        rows = max(rows, min(count * rows, RECORD_LIMIT // size + rows))
    elif settings[c.DEGREE] < 2:
        count = min(count, max(8, min(STRETCH // matrices.n, 2**14)))
    states = empty_rows(count, matrices.n)
    nodes, log = empty_rows(count, 2), empty_rows(count + times.size, COLUMNS)
    return Tape(
        states, nodes, -1, log, 0, empty_rows(rows, size), 0, settings[c.TAPE_GIGABYTES] * 1e9 / 8
    )


@allocating_kernel
def assemble(
    routines: Integers,
    settings: Vector,
    structure: Indices,
    course: Vector,
    integers: IntegerRows,
    given: Batch,
    members: int,
) -> Run:
    A = unpack_sparse(_section(structure, c.A_PATTERN))
    M = unpack_sparse(_section(structure, c.M_PATTERN))
    B, counts = unpack_sparse(_section(structure, c.B_PATTERN)), integers[0]
    system = _new_system(routines, settings, structure, c.F_SECTIONS, A, M, B)
    run, n = _blank_run(), M.rows
    clocks, levels, field = counts[c.CLOCK_COUNT], counts[c.LEVEL_COUNT], counts[c.FIELD_COUNT]
    system.captured = _blank_captured()
    modes = clocks + levels + field + (n + 1) * (system.index == 2)
    system.captured.modes, system.captured.modes_bar = zeros(modes), zeros(modes)
    guards = zero_rows(6, counts[c.DENOMINATORS] + counts[c.BASES] + counts[c.TABLE_MARGINS])
    system.guards, run.guards, own = guards[:3], guards[3:], zero_rows(2 * HISTORY + 3, n)
    system.history, system.atol, run.sizes = own[: 2 * HISTORY], own[2 * HISTORY], own[-2:]
    system.plan = _setup(routines[c.SETUP], system)

    run.system, run.settings, run.course = system, settings, course
    run.integers, run.given, run.member = integers, given, -1
    run.algebra = _new_algebra(system, settings, structure) if system.index else system
    run.directions = _section(structure, c.DIRECTIONS)
    run.unweighted = _section(structure, c.INDEX_2_STATES)
    run.clocks, run.levels = _new_watch(c.CLOCKS, clocks, 0), _new_watch(c.LEVELS, levels, clocks)
    run.field = _new_watch(c.FIELD, field, clocks + levels)
    readings, events = given.times.shape[1], given.schedule.shape[1]
    run.readings = Queue(zeros(readings), empty_indices(readings), 0, 0, 0.0)
    run.events = Queue(zeros(events), empty_indices(events), 0, 0, 0.0)
    run.vectors = zero_rows(8, n + B.rows)
    run.starts, run.ends = empty_indices(members), empty_indices(members)
    run.tape = _new_tape(run, members)
    return run


@kernel
def arrange(queue: Queue) -> None:
    """Shell's sort, which is quick on times in order, and keeps equal ones as they came."""
    times, order, count = queue.times, queue.order, 0
    for index in range(times.size):
        if not math.isnan(times[index]):
            order[count], count = index, count + 1
    gap = count
    while gap > 1:
        gap = max(1, gap * 5 // 11)
        for k in range(gap, count):
            index, j = order[k], k
            while j >= gap and (times[order[j - gap]], order[j - gap]) > (times[index], index):
                order[j], j = order[j - gap], j - gap
            order[j] = index
    queue.count, queue.done = count, 0
    queue.upcoming = times[order[0]] if count else math.inf


@allocating_kernel
def select(run: Run, b: int) -> None:
    """Turn to member b. Factors are kept as long as the matrices are shared."""
    given, system, matrices = run.given, run.system, run.system.matrices
    if b == run.member:
        return
    if run.member < 0 or max(len(given.A), len(given.M), len(given.B)) > 1:
        matrices.A.values, matrices.M.values = given.A[b % len(given.A)], given.M[b % len(given.M)]
        matrices.B.values, system.plan.tau = given.B[b % len(given.B)], math.nan
        matrices.version = run.algebra.matrices.version = matrices.version + 1
    captured, run.member = system.captured, b
    captured.parameters = given.parameters[b % len(given.parameters)]
    captured.data = given.data[b % len(given.data)]
    captured.integers = run.integers[b % len(run.integers)]
    run.noise, run.noise_from = given.noise[b % len(given.noise)], 0
