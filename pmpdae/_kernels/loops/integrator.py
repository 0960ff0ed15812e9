"""A scheme as the loops hold it: its kernels by address, and its state unseen."""

import math

from pmpdae._kernels.contract import Routines
from pmpdae._kernels.linear.memory import zeros
from pmpdae._kernels.linking import (
    Matrix,
    Opaque,
    Vector,
    allocating_kernel,
    blank,
    indirect,
    inline_kernel,
    kernel,
    struct,
)
from pmpdae._kernels.method import Timing, Tolerance, Traits
from pmpdae._kernels.problem import Problem


@struct
class Integrator:
    routines: Routines
    state: Opaque
    traits: Traits
    tolerance: Tolerance  # the controller's, or else the next one
    to_rounding: Tolerance
    prepared_tau: float
    prepared_status: int


_blank_integrator = blank(Integrator)
_blank_traits = blank(Traits)


@indirect
def _setup(cell: int, problem: Problem, traits: Traits) -> Opaque:
    raise NotImplementedError


@indirect
def _reset(cell: int, state: Opaque, new_state: bool, new_force: bool) -> None: ...


@indirect
def _prepare(cell: int, state: Opaque, tau: float) -> int:
    raise NotImplementedError


@indirect
def _step(
    cell: int,
    state: Opaque,
    tolerance: Tolerance,
    t: float,
    tau: float,
    U: Vector,
    e: Vector,
    V: Vector,
    record: Matrix,
) -> tuple[int, float]:
    raise NotImplementedError


@indirect
def _pullback(
    cell: int,
    state: Opaque,
    tolerance: Tolerance,
    timing: Timing,
    t: float,
    tau: float,
    U: Vector,
    e: Vector,
    record: Matrix,
    bar: Vector,
    e_bar: Vector,
) -> int:
    raise NotImplementedError


@indirect
def scheme_dense(
    cell: int, state: Opaque, t: float, tau: float, theta: float, record: Matrix, out: Vector
) -> None:
    raise NotImplementedError


@indirect
def scheme_dense_pullback(
    cell: int,
    state: Opaque,
    timing: Timing,
    t: float,
    tau: float,
    theta: float,
    U: Vector,
    record: Matrix,
    bar: Vector,
) -> float:
    raise NotImplementedError


@allocating_kernel
def new_integrator(problem: Problem) -> Integrator:
    integrator = _blank_integrator()
    integrator.routines = problem.routines
    integrator.traits = _blank_traits()
    integrator.state = _setup(problem.routines.setup, problem, integrator.traits)
    integrator.to_rounding = Tolerance(False, 0.0, zeros(problem.n))
    integrator.tolerance = integrator.to_rounding
    integrator.prepared_tau = math.nan
    return integrator


@inline_kernel
def reset(integrator: Integrator, new_state: bool, new_force: bool) -> None:
    _reset(integrator.routines.reset, integrator.state, new_state, new_force)


@inline_kernel
def prepare(integrator: Integrator, tau: float) -> int:
    if tau != integrator.prepared_tau:
        integrator.prepared_tau = tau
        integrator.prepared_status = _prepare(integrator.routines.prepare, integrator.state, tau)
    return integrator.prepared_status


@inline_kernel
def scheme_step(
    integrator: Integrator, t: float, tau: float, U: Vector, e: Vector, V: Vector, record: Matrix
) -> tuple[int, float]:
    cell = integrator.routines.step
    return _step(cell, integrator.state, integrator.tolerance, t, tau, U, e, V, record)


@kernel
def repeat_step(
    integrator: Integrator, t: float, tau: float, U: Vector, e: Vector, V: Vector, record: Matrix
) -> int:
    """Take a step again, out of turn, for its record."""
    reset(integrator, True, False)
    cell = integrator.routines.step
    status, _ = _step(cell, integrator.state, integrator.to_rounding, t, tau, U, e, V, record)
    return status


@inline_kernel
def scheme_pullback(
    integrator: Integrator,
    timing: Timing,
    t: float,
    tau: float,
    U: Vector,
    e: Vector,
    record: Matrix,
    bar: Vector,
    e_bar: Vector,
) -> int:
    cell = integrator.routines.pullback
    tolerance = integrator.tolerance
    return _pullback(cell, integrator.state, tolerance, timing, t, tau, U, e, record, bar, e_bar)
