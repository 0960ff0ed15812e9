"""The equations of implicit stages: their residual and their linearisation.

X holds the stages one after another. Products leave the multipliers out, since a solve absorbs
them: its multipliers are then whole ones, where its states are corrections.
"""

from pmpdae._kernels.linear.factors import refactor
from pmpdae._kernels.linear.memory import zero_rows, zeros
from pmpdae._kernels.linear.saddle import WITH_JACOBIAN, Saddle, factor_stages, new_saddle
from pmpdae._kernels.linear.sparse import (
    multiply,
)
from pmpdae._kernels.linear.vectors import assign, clear, norm
from pmpdae._kernels.linking import (
    FIXED,
    Matrix,
    Vector,
    allocating_kernel,
    blank,
    inline_kernel,
    kernel,
    missing,
    on_stack,
    sized_kernel,
    struct,
)
from pmpdae._kernels.nonlinear.guards import Guards, new_guards
from pmpdae._kernels.problem import (
    EPSILON,
    FEW_STATES,
    Problem,
    force,
    net_force,
)
from pmpdae._kernels.storage import (
    linearisation,
    linearisation_size,
    store,
)

MOST_WEIGHTS = 25  # those of five stages
STORAGE_ROUNDING = 4 * EPSILON  # s takes several operations


@struct
class Stages:
    """The equations of the stages W, each a vector of length n + m that ends in ν:

    Σⱼ wᵢⱼ M (s(Wⱼ) − s(start)) + h (A Wᵢ − f(tᵢ, Wᵢ)) + Bᵀνᵢ = 0,    B Wᵢ = targetsᵢ

    Without storage, s is the identity.
    """

    problem: Problem
    guards: Guards  # missing if f has nothing to guard
    is_step: bool  # in time; or else they define a consistent state

    count: int
    weights: Vector  # w, by rows
    fractions: Vector  # of h, at which the times tᵢ lie after the step's start
    h: float
    times: Vector
    start: Vector
    targets: Matrix

    jacobians: Matrix  # these two are made when Newton's method is first needed
    saddle: Saddle

    residual: Vector  # scratch for all stages
    delta: Vector
    combined: Vector  # scratch for one

    stored: Vector  # s of all stages, laid out as they are; these four are empty without storage
    stored_start: Vector
    stored_start_bar: Vector
    slopes: Matrix  # ∂s/∂u of each stage, as the factors have it


_blank_stages = blank(Stages)


@allocating_kernel
def new_stages(problem: Problem, count: int, is_step: bool) -> Stages:
    """With w = 0, for the caller to fill in."""
    n = problem.n
    stages = _blank_stages()
    stages.problem = problem
    if problem.routines.guards:
        stages.guards = new_guards(problem)
    stages.is_step = is_step
    stages.count = count
    stages.weights = zeros(count * count)
    stages.fractions = zeros(count)
    stages.times = zeros(count)
    stages.start = zeros(n)
    stages.targets = zero_rows(count, problem.m)
    stages.residual = zeros(count * (n + problem.m))
    stages.delta = zeros(count * (n + problem.m))
    stages.combined = zeros(n)
    if problem.matrices.has_storage:
        stages.stored = zeros(count * (n + problem.m))
        stages.stored_start = zeros(n)
        stages.stored_start_bar = zeros(n)
        stages.slopes = zero_rows(count, problem.storage.S.indices.size)
    return stages


@kernel
def store_stages(stages: Stages, X: Vector) -> None:
    problem = stages.problem
    size = problem.n + problem.m
    store(problem, stages.start, stages.stored_start)
    for i in range(stages.count):
        store(problem, X[i * size :], stages.stored[i * size :])


@sized_kernel(FEW_STATES)
def subtract_mass_terms(n: int, stages: Stages, X: Vector, origin: Vector, R: Vector) -> None:
    """Rᵢ −= Σⱼ wᵢⱼ M (Xⱼ − origin). An empty origin is zero."""
    n = FIXED or n
    problem = stages.problem
    count = stages.count
    size = n + problem.m
    for i in range(count):
        into = R[i * size :] if problem.is_plain else stages.combined
        if not problem.is_plain:
            for k in range(n):
                into[k] = 0.0
        for j in range(count):
            weight = stages.weights[i * count + j]
            stage = X[j * size :]
            for k in range(n):
                into[k] -= weight * (stage[k] - origin[k] if origin.size else stage[k])
        if not problem.is_plain:
            multiply(1.0, problem.matrices.M, into, R[i * size :])


@sized_kernel(FEW_STATES)
def residual(n: int, stages: Stages, X: Vector, R: Vector) -> None:
    """Minus the left sides of the equations."""
    n = FIXED or n
    problem = stages.problem
    size = n + problem.m
    h = stages.h
    for i in range(stages.count):
        W = X[i * size :]
        r = R[i * size :]
        net_force(problem, stages.times[i], W, r)
        for k in range(n):
            r[k] *= h
        if problem.m:
            assign(1.0, stages.targets[i], r[n:])
            multiply(-1.0, problem.matrices.B, W, r[n:])
    if problem.matrices.has_storage:
        store_stages(stages, X)
        subtract_mass_terms(n, stages, stages.stored, stages.stored_start, R)
    else:
        subtract_mass_terms(n, stages, X, stages.start, R)


@kernel
def subtract_linear_mass_terms(stages: Stages, delta: Vector, R: Vector) -> None:
    """Those of a small change of the stages, from where they were linearised."""
    problem = stages.problem
    size = problem.n + problem.m
    if not problem.matrices.has_storage:
        return subtract_mass_terms(problem.n, stages, delta, delta[:0], R)
    S = problem.storage.S
    clear(stages.stored)
    for j in range(stages.count):
        assign(1.0, stages.slopes[j], S.values)
        multiply(1.0, S, delta[j * size :], stages.stored[j * size :])
    return subtract_mass_terms(problem.n, stages, stages.stored, delta[:0], R)


@kernel
def storage_rounding(stages: Stages, R: Vector) -> None:
    """R = the rounding that the storage left in the last residual. A flat one leaves none."""
    problem = stages.problem
    stored = stages.stored
    for start in range(0, stored.size, problem.n + problem.m):
        for k in range(problem.n):
            has_changed = stored[start + k] != stages.stored_start[k]
            stored[start + k] *= has_changed * STORAGE_ROUNDING
            stored[start + k] = abs(stored[start + k])
    clear(R)
    subtract_mass_terms(problem.n, stages, stored, stored[:0], R)


@inline_kernel
def weight_sum(stages: Stages, i: int) -> float:
    """Σⱼ wᵢⱼ, the weight of the start in stage i."""
    total = 0.0
    for j in range(stages.count):
        total += stages.weights[i * stages.count + j]
    return total


@kernel
def residual_at_state(stages: Stages, U: Vector, R: Vector) -> None:
    """`residual` with U in every stage, which takes each product once for all of them."""
    problem = stages.problem
    matrices = problem.matrices
    n = problem.n
    size = n + problem.m
    shared = stages.delta[:size]
    clear(shared)
    multiply(-stages.h, matrices.A, U, shared)
    multiply(-1.0, matrices.B, U, shared[n:])

    noise = stages.combined
    for k in range(n):
        noise[k] = stages.start[k] - U[k]
    is_noisy = norm(noise) != 0
    for i in range(stages.count):
        r = R[i * size :]
        force(problem, stages.times[i], U, r)
        for k in range(n):
            r[k] = stages.h * r[k] + shared[k]
        for k in range(problem.m):
            r[n + k] = stages.targets[i, k] + shared[n + k]
        if is_noisy:
            multiply(weight_sum(stages, i), matrices.M, noise, r)


@allocating_kernel
def _make_saddle(stages: Stages) -> None:
    matrices = stages.problem.matrices
    stages.saddle = new_saddle(matrices, stages.count, WITH_JACOBIAN)
    stages.jacobians = zero_rows(stages.count, linearisation_size(matrices))


@kernel
def linearise(stages: Stages, X: Vector, mass_factor: float, tested: bool) -> bool:
    """Factorise the equations' derivative at X, with w multiplied by `mass_factor`."""
    problem = stages.problem
    size = problem.n + problem.m
    if missing(stages.saddle):
        _make_saddle(stages)
    for i in range(stages.count):
        linearisation(problem, stages.times[i], X[i * size :], stages.jacobians[i])
        if problem.matrices.has_storage:
            assign(1.0, problem.storage.S.values, stages.slopes[i])
    weights = on_stack(MOST_WEIGHTS)
    assign(mass_factor, stages.weights, weights)
    saddle = stages.saddle
    factor_stages(saddle, weights, stages.h, stages.jacobians, tested)
    if problem.matrices.has_storage and not (stages.is_step or saddle.regular):
        saddle.regular = refactor(saddle.factors)  # in an instant, its columns differ by 1 / ε
    return saddle.regular
