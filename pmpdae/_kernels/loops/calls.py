"""The loops' calls to a scheme, whose kernels they know only by address."""

from pmpdae._kernels.contract import PREPARE, STEP
from pmpdae._kernels.linear.vectors import clear
from pmpdae._kernels.linking import Matrix, Vector, flat, indirect, inline_kernel, kernel
from pmpdae._kernels.loops.run import Run
from pmpdae._kernels.system import System

# Rows of run.vectors that a step owns.
SHARE, SHARE_BAR, FIRST_PASS, FIRST_BAR = range(4, 8)


@indirect
def _prepare(cell: int, system: System, tau: float) -> int:
    raise NotImplementedError


@indirect
def scheme_step(
    cell: int, system: System, t: float, tau: float, U: Vector, e: Vector, V: Vector, record: Matrix
) -> int:
    raise NotImplementedError


@indirect
def scheme_pullback(
    cell: int,
    system: System,
    t: float,
    tau: float,
    U: Vector,
    e: Vector,
    record: Matrix,
    bar: Vector,
    e_bar: Vector,
) -> int:
    raise NotImplementedError


@inline_kernel
def prepare(system: System, tau: float) -> int:
    plan = system.plan
    if tau != plan.tau:
        plan.tau, plan.status = tau, _prepare(system.routines[PREPARE], system, tau)
    return plan.status


@kernel
def repeat_step(run: Run, t: float, tau: float, U: Vector, e: Vector, record: Matrix) -> int:
    """Take a step again for its record, into the row FIRST_PASS."""
    system, rtol, V = run.system, run.system.rtol, run.vectors[FIRST_PASS][: U.size]
    system.known, system.rtol = 0, 0.0
    clear(flat(system.history[: len(system.history) // 2]))
    status = scheme_step(system.routines[STEP], system, t, tau, U, e, V, record)
    system.rtol = rtol
    return status
