"""Newton steps, shortened state by state where the storage outruns its slope.

A step that was found with a small slope may leap over all of a latent heat, or from dry soil into
a flood, and the next one leaps back. But in ψ(u) = s(u) + κ u both s and u change at bounded rates.
So a state stops where ψ has changed by as much as the step expected. This is Newton's method in a
variable like that of Brenner and Cancès (2017).
"""

import math

from pmpdae._kernels.linear.memory import zeros
from pmpdae._kernels.linear.sparse import diagonal_entry, row_sum
from pmpdae._kernels.linear.vectors import largest
from pmpdae._kernels.linking import Vector, allocating_kernel, kernel, struct
from pmpdae._kernels.nonlinear.stages import STORAGE_ROUNDING, Stages
from pmpdae._kernels.problem import Problem
from pmpdae._kernels.storage import store

# κ, as a share of a state's own stiffness over its mass. A flat storage needs some. With all of it,
# a long step would hardly feel a latent heat.
STIFFNESS_SHARE = 1e-3
OVERSHOOT = 1.5  # ψ may change by this many times what was expected
MOST_HALVINGS = 50  # of a step, which leaves it the last digits


@struct
class Limiter:
    """Scratch for one stage, with an entry for each state."""

    stiffness: Vector  # κ
    expected: Vector  # the change of ψ
    before: Vector  # s
    after: Vector
    moved: Vector
    low: Vector  # shares of the step: too short, and too long
    high: Vector


@allocating_kernel
def new_limiter(n: int) -> Limiter:
    return Limiter(zeros(n), zeros(n), zeros(n), zeros(n), zeros(n), zeros(n), zeros(n))


@kernel
def _expect(limiter: Limiter, stages: Stages, j: int, delta: Vector) -> None:
    """For stage j. A state is left alone if B pins it, or if its storage follows others too."""
    matrices = stages.problem.matrices
    S = stages.problem.storage.S
    slopes = stages.slopes[j]
    weight = stages.weights[j * stages.count + j]
    for i in range(matrices.n):
        stiffness = diagonal_entry(matrices.A, matrices.A.values, i)
        stiffness -= diagonal_entry(matrices.J, stages.jacobians[j], i)
        kappa = STIFFNESS_SHARE * abs(stages.h * stiffness / (weight * row_sum(matrices.M, i)))
        limiter.stiffness[i] = kappa
        limiter.expected[i] = (abs(diagonal_entry(S, slopes, i)) + kappa) * abs(delta[i])
        for k in range(S.indptr[i], S.indptr[i + 1]):
            if S.indices[k] != i and slopes[k]:
                limiter.expected[i] = math.inf
    B = matrices.B
    for row in range(B.rows):
        if B.indptr[row + 1] == B.indptr[row] + 1:
            limiter.expected[B.indices[B.indptr[row]]] = math.inf


@kernel
def _halve(limiter: Limiter, problem: Problem, W: Vector, delta: Vector, is_first: bool) -> bool:
    """Try the middle of each state's bracket, or at first its whole step. True if any is open."""
    low = limiter.low
    high = limiter.high
    for i in range(problem.n):
        if is_first:
            low[i] = high[i] = 1.0
        limiter.moved[i] = W[i] + 0.5 * (low[i] + high[i]) * delta[i]
    store(problem, limiter.moved, limiter.after)

    rounding = STORAGE_ROUNDING * largest(limiter.before)
    is_open = False
    for i in range(problem.n):
        share = 0.5 * (low[i] + high[i])
        expected = limiter.expected[i]
        if not expected < math.inf or (low[i] == high[i] and not is_first):
            continue
        change = abs(limiter.after[i] - limiter.before[i])
        change += limiter.stiffness[i] * abs(limiter.moved[i] - W[i])
        is_rounding = abs(delta[i]) <= STORAGE_ROUNDING * abs(W[i])
        if not (change <= OVERSHOOT * expected + rounding or is_rounding):
            low[i] = 0.0 if is_first else low[i]
            high[i] = share
        else:
            low[i] = share
            high[i] = high[i] if change < expected else share
        is_open |= low[i] < high[i]
    return is_open


@kernel
def limit_step(limiter: Limiter, stages: Stages, X: Vector, delta: Vector) -> bool:
    """For a step that was found with the factors at X. Returns whether it was shortened."""
    problem = stages.problem
    size = problem.n + problem.m
    is_shortened = False
    for j in range(stages.count):
        W = X[j * size :]
        step = delta[j * size :]
        _expect(limiter, stages, j, step)
        store(problem, W, limiter.before)
        halvings = 0
        while _halve(limiter, problem, W, step, halvings == 0) and halvings < MOST_HALVINGS:
            halvings += 1
        for i in range(problem.n):
            step[i] *= limiter.high[i]
        is_shortened |= halvings > 0
    return is_shortened
