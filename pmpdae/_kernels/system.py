"""What a scheme sees: the problem in numbers, its factorisations, and one run through time."""

from pmpdae._kernels.jit import Integers, Matrix, Vector, indirect, kernel
from pmpdae._kernels.saddle import Matrices, Saddle
from pmpdae._kernels.struct import struct
from pmpdae._kernels.vectors import clear

# Places in the table of kernel addresses. A routine that is not needed has the address 0.
PREPARE, STEP, STEP_PULLBACK, F, F_STATE_PULLBACK, F_PARAMETER_PULLBACK = range(6)
F_JACOBIAN, SMALL_NEWTON = range(6, 8)

HISTORY = 4  # forces that are extrapolated into an implicit solve's first guess


@struct
class Captured:
    """The values that f closes over, flattened."""

    parameters: Vector
    data: Vector
    integers: Integers
    parameters_bar: Vector
    data_bar: Vector


@struct
class Plan:
    """What a scheme prepares once, for all of its steps and their pullbacks."""

    status: int
    step: Saddle
    lift: Saddle  # defines B⁻
    substeps: int
    record_rows: int  # how many vectors a step leaves for its pullback


@struct
class System:
    routines: Integers
    matrices: Matrices
    captured: Captured
    f_uses_state: bool
    t0: float
    dt: float
    plan: Plan
    mass: Saddle  # factorised only for multipliers, and to project u0


@struct
class Run:
    """A stretch of steps, numbered from 0, that starts `first` steps after t0."""

    system: System
    first: int
    states: Matrix
    noise: Matrix  # the perturbation e of each step; no rows if there is none
    g: Matrix  # at the grid points, then at the requested times
    slopes: Matrix  # ġ at the start and the end of each step, if the scheme asks for it
    records: Matrix  # for every step, or for one at a time
    work: Matrix  # scratch vectors of length n + m
    history: Matrix  # backward differences of the forces in the latest implicit solves
    noise_bar: Matrix
    g_bar: Matrix
    slopes_bar: Matrix


@indirect
def call_f(address: int, t: float, u: Vector, captured: Captured, out: Vector) -> None: ...


@indirect
def _call_pullback(
    address: int, t: float, u: Vector, captured: Captured, y: Vector, out: Vector
) -> None: ...


@kernel
def force(system: System, t: float, u: Vector, out: Vector) -> None:
    """out[:n] = f(t, u)"""
    n = system.matrices.n
    if system.routines[F]:
        call_f(system.routines[F], t, u[:n], system.captured, out)
    else:
        clear(out[:n])


@kernel
def force_state_pullback(system: System, t: float, u: Vector, y: Vector, out: Vector) -> None:
    """out[:n] = (∂f/∂u)ᵀ y"""
    n = system.matrices.n
    if system.routines[F_STATE_PULLBACK]:
        _call_pullback(system.routines[F_STATE_PULLBACK], t, u[:n], system.captured, y[:n], out)
    else:
        clear(out[:n])


@kernel
def force_parameter_pullback(system: System, t: float, u: Vector, y: Vector) -> None:
    """Add (∂f/∂θ)ᵀ y to the gradient of what f captures."""
    n, address = system.matrices.n, system.routines[F_PARAMETER_PULLBACK]
    if address:
        _call_pullback(address, t, u[:n], system.captured, y[:n], y[:0])


@kernel
def stage_time(run: Run, k: int, fraction: float) -> float:
    """The time at `fraction` of step k, moved a few roundings inside the step.

    A jump of f on a grid point then falls between two steps, however that point is rounded.
    """
    t0, dt = run.system.t0, run.system.dt
    t = t0 + (run.first + k + fraction) * dt
    return t + (0.5 - fraction) * 2e-14 * max(abs(t0), abs(t), dt)
