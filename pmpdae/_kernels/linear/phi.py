"""The φ-functions of the pencil (A, M) on ker B, from one real factorisation.

Let R solve the saddle-point system of M + γhA with a homogeneous constraint. An eigenvalue z of
−h M⁻¹A on ker B is the eigenvalue s = 1 / (1 − γz) of M R, so the whole negative axis maps to
(0, 1], and

    φⱼ(−h M⁻¹A) M⁻¹ = R ψⱼ(M R),    ψⱼ(s) = φⱼ(z) / s.

A Chebyshev series gives ψⱼ on [0, 1] to twelve digits, whatever the stiffness. It is linear in its
argument and made of solves alone, so its pullback is exact. It degrades for eigenvalues off the
negative axis; a probe detects those, and the step is then split into substeps.
"""

import math

import numpy as np
from numpy.polynomial.chebyshev import chebinterpolate
from scipy.special import hyp1f1

from pmpdae._kernels.linear.factors import solve
from pmpdae._kernels.linear.memory import zero_rows
from pmpdae._kernels.linear.saddle import Saddle, accumulate_saddle, factor_saddle
from pmpdae._kernels.linear.sparse import accumulate, multiply, multiply_transposed, row_sum
from pmpdae._kernels.linear.vectors import add, assign, clear, dot, largest, norm, scatter_probe
from pmpdae._kernels.linking import Matrix, Vector, allocating_kernel, kernel

GAMMA = 0.05
TERMS = 28
SUBSTEP_ROWS = TERMS + 1  # what one substep records: its solves, and its start
MOST_SUBSTEPS = 1024
TAME = 300.0  # the growth of the last Chebyshev polynomial that still leaves ten digits


def _series(j: int) -> Vector:
    def psi(x: Vector) -> Vector:
        s = (x + 1) / 2
        return hyp1f1(1, j + 1, (1 - 1 / s) / GAMMA) / (math.factorial(j) * s)

    return np.array(chebinterpolate(psi, TERMS + 8)[:TERMS])  # type: ignore[type-var, arg-type]


PSI_1, PSI_2 = _series(1), _series(2)


@allocating_kernel
def _growth(saddle: Saddle) -> float:
    """How far the Chebyshev polynomials of R M amplify a probe, as a complex spectrum makes them.

    Each state is judged alone, or one wild mode would drown among many tame ones. Growth as the
    square of the degree is left out: it comes from states of unlike size, and does no harm.
    """
    if not saddle.regular:
        return math.inf
    n, M = saddle.matrices.n, saddle.matrices.M
    work = zero_rows(4, n + saddle.matrices.m)
    older, newer, x, halfway = work[0][:n], work[1][:n], work[2], work[3]
    scatter_probe(newer)
    for k in range(TERMS):
        clear(x)
        multiply(1.0, M, newer, x)
        solve(saddle.factors, x, False)
        for i in range(n):
            older[i] = (2.0 if k else 1.0) * (2.0 * x[i] - newer[i]) - older[i]
            halfway[i] = max(halfway[i], abs(older[i]) if k < TERMS // 2 else 0.0)
        older, newer = newer, older
    for i in range(n):
        last = max(abs(older[i]), abs(newer[i]))
        x[i] = last if last > 8 * halfway[i] else 0.0
    return largest(x[:n]) if norm(newer) < 1e100 else math.inf


@allocating_kernel
def fewest_substeps(saddle: Saddle, dt: float) -> int:
    """A lower bound on the substeps, for eigenvalues so large that they pass for s = 0.

    A probe at a shorter step brings them into view, and tells if they grow or oscillate.
    """
    matrices, radius = saddle.matrices, 0.0
    for i in range(matrices.n):
        if row_sum(matrices.M, i) > 0:
            radius = max(radius, dt * row_sum(matrices.A, i) / row_sum(matrices.M, i))
    fewest, split = 1, 256.0
    while split < min(radius, 1e30):
        factor_saddle(saddle, 1.0, GAMMA * dt / split)
        if not _growth(saddle) < 100 * TAME:
            fewest = int(min(split, 2.0 * MOST_SUBSTEPS))
        split *= 64
    return fewest


@allocating_kernel
def is_tame(saddle: Saddle) -> bool:
    return _growth(saddle) < TAME


@kernel
def _series_sum(saddle: Saddle, F0: Vector, F1: Vector, record: Matrix, work: Matrix) -> None:
    """record[0] = R (ψ₁(M R) F0 + ψ₂(M R) F1), by Clenshaw's recurrence, after its solves."""
    n, M = saddle.matrices.n, saddle.matrices.M
    newer, older = work[0], work[1]
    clear(newer)
    clear(older)
    for k in range(TERMS - 1, -1, -1):
        twice, x = (2.0 if k else 1.0), record[k]
        for i in range(n):
            older[i] = PSI_1[k] * F0[i] + PSI_2[k] * F1[i] - twice * newer[i] - older[i]
        if k < TERMS - 1:
            multiply(2.0 * twice, M, record[k + 1], older)
        newer, older = older, newer
        assign(1.0, newer, x)
        solve(saddle.factors, x, False)


@kernel
def _series_pullback(
    saddle: Saddle,
    h: float,
    bar: Vector,
    F0_bar: Vector,
    F1_bar: Vector,
    record: Matrix,
    work: Matrix,
) -> None:
    n, M = saddle.matrices.n, saddle.matrices.M
    newer, older, y = work[0], work[1], work[2]
    clear(newer)
    clear(older)
    clear(y)
    assign(h, bar[:n], y)
    for k in range(TERMS):
        solve(saddle.factors, y, True)
        accumulate_saddle(saddle, y, record[k])
        twice = 2.0 if k > 1 else 1.0
        for i in range(n):
            older[i] = y[i] - twice * newer[i] - older[i]
            F0_bar[i] += PSI_1[k] * older[i]
            F1_bar[i] += PSI_2[k] * older[i]
        newer, older = older, newer
        if k < TERMS - 1:
            clear(y)
            multiply_transposed(4.0 if k else 2.0, M, newer, y)
            if M.bar.size:
                accumulate(4.0 if k else 2.0, M, newer, record[k + 1])


@kernel
def evolve(
    saddle: Saddle, count: int, F0: Vector, F1: Vector, u: Vector, record: Matrix, work: Matrix
) -> None:
    """u += w(τ), where M w' + A w + Bᵀμ = F0 + (t/τ) F1, B w = 0 and w(0) = 0.

    That is τ φ₁ M⁻¹F0 + τ φ₂ M⁻¹F1, in `count` substeps. Uses five rows of `work`.
    """
    h, w, start, ramp = saddle.beta / GAMMA, work[4][: u.size], work[2], work[3]
    clear(w)
    assign(1.0 / count, F1, ramp)
    for j in range(count):
        rows = record[j * SUBSTEP_ROWS :]
        assign(1.0, F0, start)
        if j:
            add(j, ramp, start)
            multiply(-1.0, saddle.matrices.A, w, start)
            assign(1.0, w, rows[TERMS])
        _series_sum(saddle, start, ramp, rows, work)
        add(h, rows[0][: u.size], w)
    add(1.0, w, u)


@kernel
def evolve_pullback(
    saddle: Saddle,
    count: int,
    u_bar: Vector,
    F0_bar: Vector,
    F1_bar: Vector,
    record: Matrix,
    work: Matrix,
) -> None:
    """Overwrite F0_bar and F1_bar. Uses six rows of `work`."""
    n, h = u_bar.size, saddle.beta / GAMMA
    w_bar, start_bar, ramp_bar = work[3][:n], work[4][:n], work[5][:n]
    assign(1.0, u_bar, w_bar)
    clear(F0_bar)
    clear(ramp_bar)
    for j in range(count - 1, -1, -1):
        rows = record[j * SUBSTEP_ROWS :]
        clear(start_bar)
        saddle.beta_bar += dot(w_bar, rows[0]) / GAMMA
        _series_pullback(saddle, h, w_bar, start_bar, ramp_bar, rows, work)
        add(1.0, start_bar, F0_bar)
        if j:
            add(j, start_bar, ramp_bar)
            multiply_transposed(-1.0, saddle.matrices.A, start_bar, w_bar)
            accumulate(-1.0, saddle.matrices.A, start_bar, rows[TERMS])
    assign(1.0 / count, ramp_bar, F1_bar)
