"""The slow modes of the flow near a state, by Arnoldi's method with shift and inversion.

With the factors of σM + A − J at hand, a mode that grows at the rate λ is an eigenvector of their
inverse times M, for the eigenvalue μ = 1 / (σ − λ). Those nearest to σ are found first. The
factors are those of one stage with h = 1 and w = σ. With storage, M is the capacity there.
"""

import math

import numba
import numpy as np

from pmpdae._kernels.linear.memory import zero_rows
from pmpdae._kernels.linear.sparse import multiply
from pmpdae._kernels.linear.vectors import add, assign, clear, dot, scatter_probe
from pmpdae._kernels.linking import Matrix, Vector, allocating_kernel, kernel
from pmpdae._kernels.nonlinear.krylov import precondition
from pmpdae._kernels.nonlinear.stages import Stages

KRYLOV_SIZE = 16  # so many solves cost about one factorisation
BREAKDOWN = 1e-13  # a new direction that is so small a share of the product is rounding
INSTANTANEOUS = 1e-10  # of the largest μ: a smaller one is that of an algebraic state
CONVERGED = 0.1  # a Ritz value's residual, relative to it

SAMPLES_PER_DECADE = 2
MOST_SAMPLES = 24
LIFETIMES = 3.0  # of the slowest mode, after which nothing new happens


@kernel
def _apply(stages: Stages, x: Vector, out: Vector) -> None:
    clear(out)
    multiply(1.0, stages.problem.matrices.C, x, out)
    precondition(stages, out, False)


@allocating_kernel
def _arnoldi(stages: Stages, basis: Matrix) -> Matrix:
    """From basis[0], which it normalises. Returns the k columns of the Hessenberg matrix as rows,
    with room to spare at their ends."""
    H = zero_rows(len(basis) - 1, len(basis))
    length = math.sqrt(dot(basis[0], basis[0]))
    if not 0 < length < math.inf:
        return H[:0]
    assign(1.0 / length, basis[0], basis[0])
    for k in range(len(H)):
        w = basis[k + 1]
        _apply(stages, basis[k], w)
        product = math.sqrt(dot(w, w))
        for _ in range(2):  # twice is enough, as Kahan showed
            for j in range(k + 1):
                share = dot(basis[j], w)
                H[k, j] += share
                add(-share, basis[j], w)
        length = math.sqrt(dot(w, w))
        if not length > BREAKDOWN * product:
            return H[: k + 1]
        H[k, k + 1] = length
        assign(1.0 / length, w, w)
    return H


def _ritz_pairs(columns: Matrix) -> tuple[np.ndarray, np.ndarray]:
    count = len(columns)
    return np.linalg.eig(columns[:, :count].T)


def _least_stable(columns: Matrix, shift: float) -> tuple[float, float, float]:
    if not np.isfinite(columns).all():
        return math.nan, math.nan, math.nan
    count = len(columns)
    values, vectors = _ritz_pairs(columns)
    residuals = np.abs(columns[-1, count] * vectors[-1])
    sizes = np.abs(values)
    trusted = (residuals < CONVERGED * sizes) & (sizes > INSTANTANEOUS * sizes.max())
    if not trusted.any():
        return -math.inf, math.inf, 1.0
    rates = shift - 1 / values[trusted]
    worst = rates[rates.real.argmax()]
    with np.errstate(all="ignore"):
        ringing = np.nanmax(np.abs(rates / rates.real), initial=1.0)
    return float(worst.real), float(abs(worst)), float(ringing)


@allocating_kernel
def least_stable_mode(stages: Stages) -> tuple[float, float, float]:
    """Its rate of growth and its |λ|; and the largest |λ / Re λ| of any mode."""
    problem = stages.problem
    basis = zero_rows(min(problem.n, KRYLOV_SIZE) + 1, problem.n + problem.m)
    scatter_probe(basis[0][: problem.n])
    if problem.m or problem.index or problem.matrices.has_storage:
        # Onto the states that meet the constraints, hidden ones too.
        _apply(stages, basis[0], basis[1])
        _apply(stages, basis[1], basis[0])
    columns = _arnoldi(stages, basis)
    if len(columns) == 0:  # no state has a mass
        return -math.inf, math.inf, 1.0
    shift = stages.weights[0]
    with numba.objmode(growth="float64", speed="float64", ringing="float64"):
        growth, speed, ringing = _least_stable(columns, shift)
    return growth, speed, ringing


def _decay(columns: Matrix) -> Matrix:
    """The coordinates of the first basis vector as it decays, at times that span all its modes."""
    count = len(columns)
    try:
        values, vectors = _ritz_pairs(columns)
        amplitudes = np.linalg.solve(vectors, np.eye(count)[0])
    except np.linalg.LinAlgError:
        return np.full((1, count), np.nan)
    lifetimes = np.maximum(np.abs(values), INSTANTANEOUS * np.abs(values).max() + 1e-300)
    # One that has not converged may lie on the wrong side of the axis.
    rates = (-np.abs(values.real) + 1j * values.imag) / lifetimes / lifetimes
    first, last = lifetimes.min() / LIFETIMES, LIFETIMES * lifetimes.max()
    samples = min(math.ceil(SAMPLES_PER_DECADE * math.log10(last / first)) + 2, MOST_SAMPLES)
    times = np.append(0.0, np.geomspace(first, last, samples))
    return np.ascontiguousarray(((amplitudes * np.exp(np.outer(times, rates))) @ vectors.T).real)


@allocating_kernel
def linear_path(stages: Stages, deviation: Vector) -> Matrix:
    """Samples of the linearised flow's way from this deviation to zero. It takes σ = 0."""
    problem = stages.problem
    basis = zero_rows(min(problem.n, KRYLOV_SIZE) + 1, problem.n + problem.m)
    assign(1.0, deviation, basis[0])
    length = math.sqrt(dot(deviation, deviation))
    columns = _arnoldi(stages, basis)
    if len(columns) == 0:
        return zero_rows(0, problem.n)
    with numba.objmode(coordinates="float64[:, ::1]"):
        coordinates = _decay(columns)
    path = zero_rows(len(coordinates), problem.n)
    for sample in range(len(path)):
        for j in range(len(columns)):
            add(length * coordinates[sample, j], basis[j][: problem.n], path[sample])
    return path
