"""Plain arrays put together into a `Run`, and pointed at one member of the batch."""

import math

from pmpdae._kernels import contract as c
from pmpdae._kernels.contract import Batch, Routines, Settings
from pmpdae._kernels.linear.memory import zeros
from pmpdae._kernels.linear.saddle import Matrices
from pmpdae._kernels.linear.sparse import Sparse, unpack_sparse
from pmpdae._kernels.linking import Indices, Integers, allocating_kernel, blank, fill
from pmpdae._kernels.loops.control import new_controller
from pmpdae._kernels.loops.grid import MOST_EVEN_STEPS, Grid
from pmpdae._kernels.loops.integrator import new_integrator
from pmpdae._kernels.loops.queue import new_queue
from pmpdae._kernels.loops.rest import new_rest
from pmpdae._kernels.loops.run import Domain, Member, Noise, Output, Run, turn_to
from pmpdae._kernels.loops.signals import new_signals
from pmpdae._kernels.loops.step import Step
from pmpdae._kernels.loops.switches import new_switches
from pmpdae._kernels.loops.tape import RECORD_LIMIT, Tape, new_tape
from pmpdae._kernels.loops.troughs import has_troughs
from pmpdae._kernels.nonlinear.consistent import Constraints
from pmpdae._kernels.nonlinear.guards import new_guards
from pmpdae._kernels.nonlinear.stages import Stages, new_stages
from pmpdae._kernels.problem import Captured, Colouring, Problem, Storage

# A new tape has room for a fixed grid, or for so many steps besides one to each reading.
LIKELY_STEPS = 48
SPARE_ROWS = 4  # for the start, its projection, and the step at hand
# One that is rewound when it is full holds about so many numbers, within these counts of states.
REWOUND_NUMBERS = 2**19
FEWEST_REWOUND_ROWS = 8
MOST_REWOUND_ROWS = 2**14

_blank_captured = blank(Captured)
_blank_constraints = blank(Constraints)
_blank_member = blank(Member)
_blank_noise = blank(Noise)
_blank_output = blank(Output)
_blank_problem = blank(Problem)
_blank_routines = blank(Routines)
_blank_run = blank(Run)
_blank_settings = blank(Settings)
_blank_sparse = blank(Sparse)
_blank_step = blank(Step)


@allocating_kernel
def _section(structure: Indices, k: int) -> Indices:
    return structure[structure[k] : structure[k + 1]]


@allocating_kernel
def _new_captured(given: Batch, settings: Settings) -> Captured:
    captured = _blank_captured()
    captured.integers = counts = given.integers[0]
    modes = counts[c.CLOCK_COUNT] + counts[c.LEVEL_COUNT] + counts[c.FIELD_COUNT]
    if settings.index == 2:
        modes += 1 + given.u0.shape[1]  # the phase and the anchor of a consistent state
    if modes:
        captured.modes = zeros(modes)
        captured.modes_bar = zeros(modes)
    return captured


@allocating_kernel
def _new_colouring(structure: Indices, first: int, n: int) -> Colouring:
    """Of the function whose sections start at `first`."""
    starts = _section(structure, first + c.COLOUR_STARTS)
    rows = _section(structure, first + c.COLOURED_ROWS)
    return Colouring(starts, rows, zeros(n), zeros(n))


@allocating_kernel
def _add_storage(problem: Problem, structure: Indices) -> None:
    S = unpack_sparse(_section(structure, c.STORAGE_SECTIONS + c.JACOBIAN_PATTERN))
    C = unpack_sparse(_section(structure, c.STORAGE_SECTIONS + c.CAPACITY_PATTERN))
    S.values = zeros(S.indices.size)
    C.values = zeros(C.indices.size)
    problem.storage = Storage(S, _new_colouring(structure, c.STORAGE_SECTIONS, problem.n))
    problem.matrices.C = C
    problem.matrices.has_storage = True
    problem.is_nonlinear = True
    problem.is_plain = False


@allocating_kernel
def _new_problem(
    table: Integers,
    settings: Settings,
    structure: Indices,
    force: int,
    captured: Captured,
    A: Sparse,
    M: Sparse,
    B: Sparse,
) -> Problem:
    """`force` is the first of the sections of f, or of Φ."""
    problem = _blank_problem()
    problem.n = n = M.rows
    problem.m = m = B.rows
    problem.routines = _blank_routines()
    fill(problem.routines, table)
    problem.captured = captured

    J = unpack_sparse(_section(structure, force + c.JACOBIAN_PATTERN))
    layout = _section(structure, c.LAYOUT)
    jacobian_layout = _section(structure, force + c.JACOBIAN_LAYOUT)
    problem.matrices = Matrices(n, m, A, M, B, J, M, False, layout, jacobian_layout, 0)
    if problem.routines.f_near_pullback:
        problem.colouring = _new_colouring(structure, force, n)

    problem.t0 = settings.t0
    problem.time_rate = 0.0 if settings.goal == c.TO_REST else 1.0
    problem.typical_step = settings.typical_step
    problem.is_nonlinear = settings.f_uses_state
    problem.f_is_local = settings.f_is_local
    problem.index = settings.index
    problem.is_plain = settings.identity_mass and m == 0
    if problem.routines.storage:
        _add_storage(problem, structure)
    return problem


@allocating_kernel
def _consistency_stage(problem: Problem) -> Stages:
    stages = new_stages(problem, 1, False)
    stages.weights[0] = 1.0
    stages.h = 1.0
    return stages


@allocating_kernel
def _new_algebra(run: Run, table: Integers) -> Stages:
    """The one implicit stage that a consistent state solves."""
    matrices = run.problem.matrices
    problem = _new_problem(
        table[c.ALGEBRA_ROUTINES :],
        run.settings,
        run.given.structure,
        c.ALGEBRA_SECTIONS,
        run.problem.captured,
        _blank_sparse(),
        matrices.M,
        matrices.B,
    )
    problem.is_nonlinear = True
    return _consistency_stage(problem)


@allocating_kernel
def _new_domain(problem: Problem) -> Domain:
    guards = new_guards(problem)
    return Domain(guards, zeros(guards.size), zeros(guards.size), zeros(guards.size))


@allocating_kernel
def _likely_steps(given: Batch, settings: Settings) -> int:
    if settings.control == c.GIVEN:
        return given.stepping.size
    if settings.control == c.ADAPTIVE:
        return LIKELY_STEPS + given.times.shape[1]
    span = 0.0
    for t in given.times[0]:
        if t - settings.t0 > span:
            span = t - settings.t0
    return int(min(span / settings.typical_step, MOST_EVEN_STEPS))


@allocating_kernel
def _new_tape(run: Run, members: int) -> Tape:
    given = run.given
    n = run.problem.n
    m = run.problem.m
    rows = _likely_steps(given, run.settings) + SPARE_ROWS + 2 * given.schedule.shape[1]
    record_rows = run.integrator.traits.record_rows
    if run.settings.keeps_records:
        rows *= members
        record_rows = min(rows * record_rows, RECORD_LIMIT() // (n + m) + record_rows)
    elif run.settings.degree < 2:
        rows = min(rows, max(FEWEST_REWOUND_ROWS, min(REWOUND_NUMBERS // n, MOST_REWOUND_ROWS)))
    entries = rows + 2 * given.times.size  # a reading and the mark of its time
    return new_tape(members, rows, entries, record_rows, n, m)


@allocating_kernel
def _add_controller(run: Run) -> None:
    given = run.given
    integrator = run.integrator
    unweighted = _section(given.structure, c.INDEX_2_STATES)
    for i in unweighted:
        integrator.to_rounding.atol[i] = math.inf
    run.is_adaptive = run.settings.control == c.ADAPTIVE
    if run.is_adaptive:
        traits = integrator.traits
        atol = given.stepping
        run.controller = new_controller(run.problem, run.settings, traits, atol, unweighted)
        integrator.tolerance = run.controller.tolerance
        run.seeks_troughs = has_troughs(run.controller.scales)
    else:
        run.grid = Grid(run.problem, run.settings, given.stepping, 0.0, 0.0, 0)


@allocating_kernel
def assemble(table: Integers, given: Batch, members: int) -> Run:
    """`table` holds the cells of the kernels, as `Routines` describes."""
    structure = given.structure
    run = _blank_run()
    run.given = given
    run.settings = settings = _blank_settings()
    fill(settings, given.settings)
    run.member = _blank_member()
    run.member.index = -1
    run.resets = table[c.RESET_ROUTINES :]

    A = unpack_sparse(_section(structure, c.A_PATTERN))
    M = unpack_sparse(_section(structure, c.M_PATTERN))
    B = unpack_sparse(_section(structure, c.B_PATTERN))
    captured = _new_captured(given, settings)
    run.problem = problem = _new_problem(
        table, settings, structure, c.F_SECTIONS, captured, A, M, B
    )
    run.constraints = _blank_constraints()
    run.constraints.problem = problem
    run.constraints.solution = zeros(problem.n + problem.m)
    run.output = _blank_output()
    if problem.m:
        run.constraints.g = zeros(problem.m)
        run.output.g = zeros(problem.m)
        run.output.typical_g = zeros(problem.m)
    if problem.index:
        run.constraints.algebra = _new_algebra(run, table)
    if problem.matrices.has_storage:
        run.constraints.instant = _consistency_stage(problem)
    if problem.routines.guards:
        run.domain = _new_domain(problem)

    run.integrator = new_integrator(problem)
    run.noise = _blank_noise()
    run.noise.share = zeros(problem.n)
    run.step = _blank_step()
    _add_controller(run)
    if settings.goal == c.TO_REST:
        run.rest = new_rest(run.constraints, run.controller)
    run.readings = new_queue(given.times.shape[1])
    run.events = new_queue(given.schedule.shape[1])
    run.switches = new_switches(problem, _section(structure, c.DIRECTIONS))
    has_signals = problem.routines.signals or problem.routines.signal_bounds
    if (has_signals and run.is_adaptive) or captured.integers[c.SIGNALS_IN_SWITCHES]:
        run.signals = new_signals(problem)
    run.tape = _new_tape(run, members)
    return run


@allocating_kernel
def load_routines(run: Run, table: Integers) -> None:
    """Those of the adjoint, in place of the forward loop's."""
    fill(run.problem.routines, table)
    if run.problem.index:
        fill(run.constraints.algebra.problem.routines, table[c.ALGEBRA_ROUTINES :])
    run.resets = table[c.RESET_ROUTINES :]


@allocating_kernel
def select(run: Run, b: int) -> None:
    """Turn to member b. Factors are kept as long as the matrices are shared."""
    given = run.given
    member = run.member
    if b == member.index:
        return
    has_new_matrices = member.index < 0 or max(len(given.A), len(given.M), len(given.B)) > 1
    turn_to(member, given, b)
    if has_new_matrices:
        matrices = run.problem.matrices
        matrices.A.values = member.A
        matrices.M.values = member.M
        matrices.B.values = member.B
        matrices.version += 1
        if run.problem.index:
            run.constraints.algebra.problem.matrices.version = matrices.version
        run.integrator.prepared_tau = math.nan
    captured = run.problem.captured
    captured.parameters = member.parameters
    captured.data = member.data
    captured.integers = given.integers[b % len(given.integers)]
    run.noise.rows = member.noise
    run.noise.first_step = 0
