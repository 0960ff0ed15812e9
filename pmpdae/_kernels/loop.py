"""The time loop and its adjoint. Neither knows which scheme it runs."""

from pmpdae._kernels.factors import SINGULAR, solve
from pmpdae._kernels.jit import (
    Indices,
    Integers,
    Matrix,
    Vector,
    allocating_kernel,
    entry_kernel,
    indirect,
    kernel,
)
from pmpdae._kernels.memory import empty_indices, empty_rows, zero_rows, zeros
from pmpdae._kernels.readout import read, read_pullback
from pmpdae._kernels.saddle import (
    Matrices,
    factor_saddle,
    no_saddle,
    project,
    project_pullback,
    unpack_matrices,
    violation,
)
from pmpdae._kernels.sparse import multiply
from pmpdae._kernels.status import BLOW_UP, INCONSISTENT_START, OK, SINGULAR_MASS
from pmpdae._kernels.system import (
    HISTORY,
    PREPARE,
    STEP,
    STEP_PULLBACK,
    Captured,
    Plan,
    Run,
    System,
    force,
)
from pmpdae._kernels.vectors import add, assign, clear, norm

# Places in the vector of settings, and in that of a run's outcome.
T0, DT, DEGREE, PROJECT_U0, U0_TOLERANCE, F_USES_STATE, MULTIPLIERS, KEEP_RECORDS = range(8)
STATUS, FAILED_STEP, RESIDUAL = range(3)

WORK_ROWS = 12
RECORD_LIMIT = 2**24  # numbers kept for the adjoint; past it, the adjoint repeats each step


@indirect
def _prepare(address: int, matrices: Matrices, dt: float) -> Plan:
    raise NotImplementedError


@indirect
def _step(address: int, run: Run, k: int, record: Matrix) -> int:
    raise NotImplementedError


@indirect
def _step_pullback(address: int, run: Run, k: int, record: Matrix, bar: Vector) -> int:
    raise NotImplementedError


@entry_kernel
def assemble(
    routines: Integers,
    settings: Vector,
    structure: Indices,
    A: Vector,
    M: Vector,
    B: Vector,
    parameters: Vector,
    data: Vector,
    integers: Integers,
) -> System:
    """Put one problem's numbers together, and factorise."""
    matrices = unpack_matrices(structure, A, M, B)
    plan = _prepare(routines[PREPARE], matrices, settings[DT])
    mass = no_saddle()
    if matrices.m and (settings[PROJECT_U0] or settings[MULTIPLIERS]):
        mass = factor_saddle(matrices, 1.0, 0.0)
        if mass.factors.method == SINGULAR:
            plan.status = SINGULAR_MASS
    captured = Captured(parameters, data, integers, data[:0], data[:0])
    uses_state = settings[F_USES_STATE] != 0
    return System(routines, matrices, captured, uses_state, settings[T0], settings[DT], plan, mass)


@kernel
def _start(run: Run, settings: Vector) -> int:
    """Project or check u0. A projection leaves its solve in the last row of run.work."""
    system, u0, g = run.system, run.states[0], run.g
    if run.first > 0 or system.matrices.m == 0:
        return OK
    if settings[PROJECT_U0]:
        project(system.mass, g[0], u0, run.work[WORK_ROWS - 1])
    elif violation(system.matrices, g[0], u0, g[1], run.work[0]) > settings[U0_TOLERANCE]:
        return INCONSISTENT_START
    return OK


@kernel
def _advance(run: Run, outcome: Vector) -> int:
    system, states = run.system, run.states
    step, rows = system.routines[STEP], system.plan.record_rows
    stride = rows if run.records.shape[0] > rows else 0
    size, growth, surges = norm(states[0]), 1.0, 0
    for k in range(states.shape[0] - 1):
        outcome[FAILED_STEP] = k
        status = _step(step, run, k, run.records[k * stride : k * stride + rows])
        if status != OK:
            return status
        # An explicit step passes over a pole and overflows only many steps later. Growth
        # factors that keep doubling give it away sooner.
        previous, size = size, norm(states[k + 1])
        surges = surges + 1 if size > 2 * max(growth, 1.0) * previous > 0 else 0
        growth = size / previous if previous > 0 else 1.0
        if not size < 1e150 or (surges >= 3 and growth > 1e3 and system.f_uses_state):
            return BLOW_UP
    return OK if size < 1e150 else BLOW_UP


@entry_kernel
def march(
    system: System,
    settings: Vector,
    first: int,
    u0: Vector,
    noise: Matrix,
    g: Matrix,
    slopes: Matrix,
    positions: Vector,
    out: Matrix,
    outcome: Vector,
) -> Run:
    """Step from u0, and fill `out` at `positions` unless `outcome` reports a failure."""
    n, size = system.matrices.n, system.matrices.n + system.matrices.m
    steps, rows = g.shape[0] - positions.size - 1, system.plan.record_rows
    if settings[KEEP_RECORDS] and steps * rows * size <= RECORD_LIMIT:
        rows *= max(steps, 1)
    states, records = empty_rows(steps + 1, n), empty_rows(rows, size)
    work, history, none = zero_rows(WORK_ROWS, size), zero_rows(HISTORY, n), g[:0]
    run = Run(system, first, states, noise, g, slopes, records, work, history, none, none, none)
    assign(1.0, u0, states[0])
    outcome[FAILED_STEP] = 0
    status = system.plan.status
    if status == OK:
        status = _start(run, settings)
    if status == OK:
        status = _advance(run, outcome)
    if status == OK:
        outcome[RESIDUAL] = read(run, positions, int(settings[DEGREE]), out)
    outcome[STATUS] = status
    return run


@allocating_kernel
def march_pullback(
    run: Run, settings: Vector, positions: Vector, out_bar: Matrix, u0_bar: Vector
) -> int:
    """Sweep backwards, adding to u0_bar and to the gradients that `run` holds."""
    system, steps = run.system, run.states.shape[0] - 1
    rows = system.plan.record_rows
    kept = run.records.shape[0] > rows
    places, bar = empty_indices(steps + 2), zeros(u0_bar.size)
    states_bar = read_pullback(run, positions, int(settings[DEGREE]), out_bar, places)
    run.history = zero_rows(HISTORY, bar.size)
    # A step that is repeated for its record gets its own history, and must not move the states.
    none, history = run.g[:0], zero_rows(HISTORY, bar.size)
    again = Run(
        system, 0, run.states, run.noise, run.g, run.slopes, none, run.work, history,
        none, none, none,
    )  # fmt: skip
    end = zeros(bar.size)
    for k in range(steps - 1, -1, -1):
        if places[k + 1]:
            add(1.0, states_bar[places[k + 1]], bar)
        record = run.records[k * rows : (k + 1) * rows] if kept else run.records
        status = OK
        if not kept:
            for row in range(HISTORY):
                clear(history[row])
            assign(1.0, run.states[k + 1], end)
            status = _step(system.routines[STEP], again, k, record)
            assign(1.0, end, run.states[k + 1])
        if status == OK:
            status = _step_pullback(system.routines[STEP_PULLBACK], run, k, record, bar)
        if status != OK:
            return status
    add(1.0, states_bar[places[0]], bar)
    if settings[PROJECT_U0] and system.matrices.m:
        solved = run.work[WORK_ROWS - 1]
        project_pullback(system.mass, run.states[0], solved, bar, run.g_bar[0], run.work[0])
    add(1.0, bar, u0_bar)
    return OK


@entry_kernel
def multipliers(system: System, times: Vector, u: Matrix, slopes: Matrix, out: Matrix) -> None:
    """The λ of M v + Bᵀλ = f(t, u) − A u, B v = ġ, at each time."""
    n = system.matrices.n
    x = zeros(n + system.matrices.m)
    for j in range(times.size if system.matrices.m else 0):
        force(system, times[j], u[j], x)
        multiply(-1.0, system.matrices.A, u[j], x)
        assign(1.0, slopes[j], x[n:])
        solve(system.mass.factors, x, False)
        assign(1.0, x[n:], out[j])
