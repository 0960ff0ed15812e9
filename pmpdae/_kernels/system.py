"""What a scheme sees: the problem in numbers, its functions, and room to work.

Kernels count time from t0, so that a late origin costs no digits.
"""

import math

from pmpdae._kernels.contract import (
    F_JACOBIAN,
    F_NEAR_PULLBACK,
    F_PULLBACK,
    F_STATE_PULLBACK,
    SLOPE,
    F,
    G,
)
from pmpdae._kernels.linear.saddle import Matrices, Saddle
from pmpdae._kernels.linear.sparse import multiply
from pmpdae._kernels.linear.vectors import clear, dot
from pmpdae._kernels.linking import (
    Indices,
    Integers,
    Matrix,
    Vector,
    indirect,
    inline_kernel,
    kernel,
    struct,
)

HISTORY = 4  # rows that a scheme may keep from step to step, in each direction
WORK_ROWS = 12


@struct
class Captured:
    """The values that f and g close over, flattened, and their gradients."""

    parameters: Vector
    data: Vector
    integers: Integers
    modes: Vector  # the branch that each switch is held on
    parameters_bar: Vector
    data_bar: Vector
    modes_bar: Vector
    t_bar: float


@struct
class Plan:
    """What a scheme keeps for all of its steps and their pullbacks."""

    tau: float  # the step that it was last prepared for
    status: int
    record_rows: int  # how many vectors a step leaves for its pullback
    step: Saddle
    lift: Saddle  # defines B⁻, for states that are interpolated
    pair: Saddle  # two stages, for a complex pair of eigenvalues
    substeps: int
    grows: bool  # whether A has a mode that grows too fast for the step
    inner: Vector  # the record's first rows hold states at these fractions of the step
    error_order: int  # the estimated error of a step falls as this power of τ
    stability: float  # the largest stable τλ on the negative axis, or 0 if there is no limit
    inertia: float  # a step is worth keeping unless it can grow by this factor
    contraction: float  # the latest rate of its iteration
    slow: float  # a rate that calls for a new Jacobian
    jacobian: Matrix
    dense: Matrix  # in place of `step` and `pair`, for a few unknowns
    factored: float  # the step that they hold,
    version: int  # and the version of the matrices


@struct
class Stages:
    """The equations of s implicit stages W, each a vector of length n + m that ends in ν:

    Σⱼ wᵢⱼ M (Wⱼ − start) + h (A Wᵢ − f(tᵢ, Wᵢ)) + Bᵀνᵢ = 0,    B Wᵢ = targetsᵢ
    """

    count: int
    weights: Vector  # w, by rows
    h: float
    times: Vector
    start: Vector
    targets: Matrix
    jacobians: Matrix  # these two are made when Newton's method is first needed
    saddle: Saddle
    work: Matrix  # scratch vectors of length s (n + m)


@struct
class System:
    routines: Integers
    matrices: Matrices
    captured: Captured
    t0: float
    pace: float  # 1, or 0 to hold the forcing at t0
    typical_step: float
    f_uses_state: bool
    f_is_local: bool  # whether the pattern J holds all of its Jacobian
    index: int  # of the algebraic equations, or 0 without any
    plain: bool  # M is the identity, and there is no B
    colours: Indices  # where each colour starts in `coloured`
    coloured: Indices  # the rows of J; those of one colour share no column
    plan: Plan
    stages: Stages
    mass: Saddle
    work: Matrix  # scratch vectors of length n + m, for a step
    spare: Matrix  # the same, for what a step calls
    guards: Matrix  # three vectors for what the guard function returns
    history: Matrix
    known: int  # the steps that `history` has seen, going forward and going back
    known_back: int
    previous_t: float
    previous_tau: float
    rtol: float  # 0 on a fixed grid
    atol: Vector  # infinite for a state whose error does not count
    error: float  # of the last step, in units of the tolerance
    stiffness: int  # steps that stability held down; counted unless negative
    timed: bool  # whether a pullback must reach the step's start and length
    t_bar: float
    tau_bar: float


@indirect
def call_value(cell: int, t: float, u: Vector, captured: Captured, out: Vector) -> None: ...


@indirect
def call_pullback(
    cell: int, t: float, u: Vector, captured: Captured, y: Vector, u_bar: Vector
) -> None: ...


@inline_kernel
def evaluate(system: System, routine: int, t: float, u: Vector, out: Vector) -> None:
    time = system.t0 + system.pace * t
    call_value(system.routines[routine], time, u[: system.matrices.n], system.captured, out)


@inline_kernel
def pull(system: System, routine: int, t: float, u: Vector, y: Vector, u_bar: Vector) -> float:
    """Run a pullback, if there is one, and return the gradient of t."""
    cell, captured, n = system.routines[routine], system.captured, system.matrices.n
    captured.t_bar = 0.0
    if cell:
        call_pullback(cell, system.t0 + system.pace * t, u[:n], captured, y, u_bar[:n])
    return system.pace * captured.t_bar


@inline_kernel
def force(system: System, t: float, u: Vector, out: Vector) -> None:
    """out[:n] = f(t, u)"""
    if system.routines[F]:
        evaluate(system, F, t, u, out[: system.matrices.n])
    else:
        clear(out[: system.matrices.n])


@inline_kernel
def net_force(system: System, t: float, u: Vector, out: Vector) -> None:
    """out[:n] = f(t, u) − A u"""
    force(system, t, u, out)
    if system.matrices.A.values.size:
        multiply(-1.0, system.matrices.A, u, out)


@inline_kernel
def target(system: System, t: float, out: Vector) -> None:
    """out[:m] = g(t)"""
    if system.routines[G]:
        evaluate(system, G, t, out[:0], out[: system.matrices.m])
    elif system.matrices.m:
        clear(out[: system.matrices.m])


@kernel
def slope(system: System, t: float, out: Vector) -> None:
    """out[:m] = ġ(t)"""
    if system.routines[SLOPE] and system.pace:
        evaluate(system, SLOPE, t, out[:0], out[: system.matrices.m])
    else:
        clear(out[: system.matrices.m])


@inline_kernel
def force_state_pullback(system: System, t: float, u: Vector, y: Vector, out: Vector) -> None:
    """out[:n] = (∂f/∂u)ᵀ y"""
    if system.f_uses_state:
        pull(system, F_STATE_PULLBACK, t, u, y[: system.matrices.n], out)
    else:
        clear(out[: system.matrices.n])


@inline_kernel
def _pull_within(
    system: System, routine: int, t: float, fraction: float, u: Vector, y: Vector, u_bar: Vector
) -> None:
    if system.routines[routine]:
        time_bar = pull(system, routine, t, u, y, u_bar)
        system.t_bar += time_bar
        system.tau_bar += fraction * time_bar


@inline_kernel
def force_pullback(
    system: System, t: float, fraction: float, u: Vector, y: Vector, u_bar: Vector
) -> None:
    """Pull y back through f, whose time t lies at `fraction` of the step.

    It adds to u_bar for an explicit scheme only: an implicit one has that in its matrix.
    """
    _pull_within(system, F_PULLBACK, t, fraction, u, y[: system.matrices.n], u_bar)


@inline_kernel
def target_pullback(system: System, t: float, fraction: float, y: Vector) -> None:
    _pull_within(system, G + 1, t, fraction, y[:0], y[: system.matrices.m], y[:0])


@kernel
def slope_pullback(system: System, t: float, fraction: float, y: Vector) -> None:
    _pull_within(system, SLOPE + 1, t, fraction, y[:0], y[: system.matrices.m], y[:0])


@kernel
def power(system: System, t: float, u: Vector, y: Vector) -> float:
    """yᵀ(f(t, u) − A u): what a stage adds to the gradient of the step's length."""
    net = system.spare[0][: system.matrices.n]
    net_force(system, t, u, net)
    return dot(net, y)


@kernel
def jacobian(system: System, t: float, u: Vector, values: Vector) -> None:
    """∂f/∂u on the pattern J, exactly, by one pullback for each colour."""
    n, J = system.matrices.n, system.matrices.J
    if system.routines[F_JACOBIAN]:
        evaluate(system, F_JACOBIAN, t, u, values)
        return
    y, row = system.spare[0][:n], system.spare[1]
    colours, coloured = system.colours, system.coloured
    indptr, indices = J.indptr, J.indices
    clear(y)
    for colour in range(colours.size - 1):
        rows = coloured[colours[colour] : colours[colour + 1]]
        for i in rows:
            y[i] = 1.0
        pull(system, F_NEAR_PULLBACK, t, u, y, row)
        for i in rows:
            y[i] = 0.0
            for k in range(indptr[i], indptr[i + 1]):
                values[k] = row[indices[k]]


@inline_kernel
def error_norm(system: System, error: Vector, U: Vector, V: Vector) -> float:
    """The root mean square of an error on the way from U to V, in units of the tolerance."""
    total, atol, rtol = 0.0, system.atol, system.rtol
    for k in range(U.size):
        total += (error[k] / (atol[k] + rtol * max(abs(U[k]), abs(V[k])))) ** 2
    return math.sqrt(total / U.size)
