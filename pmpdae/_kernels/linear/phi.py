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
from pmpdae._kernels.linear.memory import zeros
from pmpdae._kernels.linear.saddle import Saddle, accumulate_saddle, factor_saddle
from pmpdae._kernels.linear.sparse import accumulate, multiply, multiply_transposed, row_sum
from pmpdae._kernels.linear.vectors import add, assign, clear, dot, norm, scatter_probe
from pmpdae._kernels.linking import Matrix, Vector, allocating_kernel, kernel

GAMMA = 0.05  # with this shift,
TERMS = 28  # so many terms give twelve digits
SUBSTEP_ROWS = TERMS + 1  # what one substep records: its solves, and its start
MOST_SUBSTEPS = 1024

TAME = 300.0  # the growth of the last Chebyshev polynomial that still leaves ten digits
WILD = 100 * TAME  # a trial step only bounds the substeps, and so leaves a margin
POLYNOMIAL_GROWTH = 8.0  # over a doubling of the degree: twice what its square gives
OVERFLOW = 1e100
FIRST_SPLIT = 256.0  # an eigenvalue τλ up to about this size is in view at the step τ itself,
SPLIT_RATIO = 64.0  # and each trial step sees over this range
LARGEST_RADIUS = 1e30

# The rows of `work`. A series uses the first two, and its pullback the first three.
NEWER, OLDER = range(2)
START, RAMP, CHANGE = range(2, 5)
SOLVE_BAR, CHANGE_BAR, START_BAR, RAMP_BAR = range(2, 6)


def _series(j: int) -> Vector:
    def psi(x: Vector) -> Vector:
        s = (x + 1) / 2
        return hyp1f1(1, j + 1, (1 - 1 / s) / GAMMA) / (math.factorial(j) * s)

    # Interpolating at more points keeps the omitted terms from aliasing into those that are kept.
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
    n = saddle.matrices.n
    older, newer = zeros(n), zeros(n)
    halfway = zeros(n)  # each state's largest value over the first half of the terms
    x = zeros(n + saddle.matrices.m)
    scatter_probe(newer)
    for k in range(TERMS):
        clear(x)
        multiply(1.0, saddle.matrices.M, newer, x)
        solve(saddle.factors, x, False)
        twice = 2.0 if k else 1.0
        for i in range(n):
            older[i] = twice * (2.0 * x[i] - newer[i]) - older[i]
            if k < TERMS // 2:
                halfway[i] = max(halfway[i], abs(older[i]))
        older, newer = newer, older
    if not norm(newer) < OVERFLOW:
        return math.inf
    growth = 0.0
    for i in range(n):
        last = max(abs(older[i]), abs(newer[i]))
        if last > POLYNOMIAL_GROWTH * halfway[i]:
            growth = max(growth, last)
    return growth


@allocating_kernel
def fewest_substeps(saddle: Saddle, dt: float) -> int:
    """A lower bound on the substeps, for eigenvalues so large that they pass for s = 0.

    A probe at a shorter step brings them into view, and tells if they grow or oscillate.
    """
    A, M = saddle.matrices.A, saddle.matrices.M
    radius = 0.0  # about the spectral radius of dt M⁻¹A
    for i in range(M.rows):
        if row_sum(M, i) > 0:
            radius = max(radius, dt * row_sum(A, i) / row_sum(M, i))
    fewest = 1
    split = FIRST_SPLIT
    while split < min(radius, LARGEST_RADIUS):
        factor_saddle(saddle, 1.0, GAMMA * dt / split)
        if not _growth(saddle) < WILD:
            fewest = int(min(split, 2.0 * MOST_SUBSTEPS))
        split *= SPLIT_RATIO
    return fewest


@allocating_kernel
def is_tame(saddle: Saddle) -> bool:
    return _growth(saddle) < TAME


@kernel
def _series_sum(saddle: Saddle, F0: Vector, F1: Vector, record: Matrix, work: Matrix) -> None:
    """record[0] = R (ψ₁(M R) F0 + ψ₂(M R) F1), by Clenshaw's recurrence, after its solves."""
    n = saddle.matrices.n
    newer, older = work[NEWER], work[OLDER]
    clear(newer)
    clear(older)
    for k in range(TERMS - 1, -1, -1):
        twice = 2.0 if k else 1.0
        for i in range(n):
            older[i] = PSI_1[k] * F0[i] + PSI_2[k] * F1[i] - twice * newer[i] - older[i]
        if k < TERMS - 1:
            multiply(2.0 * twice, saddle.matrices.M, record[k + 1], older)
        newer, older = older, newer
        assign(1.0, newer, record[k])
        solve(saddle.factors, record[k], False)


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
    """Add to F0_bar and F1_bar, for the cotangent h bar of the sum."""
    n = saddle.matrices.n
    M = saddle.matrices.M
    newer, older = work[NEWER], work[OLDER]
    y = work[SOLVE_BAR]
    clear(newer)
    clear(older)
    clear(y)
    assign(h, bar[:n], y)
    for k in range(TERMS):
        solve(saddle.factors, y, True)
        accumulate_saddle(saddle, y, record[k])
        twice_before = 2.0 if k > 1 else 1.0
        for i in range(n):
            older[i] = y[i] - twice_before * newer[i] - older[i]
            F0_bar[i] += PSI_1[k] * older[i]
            F1_bar[i] += PSI_2[k] * older[i]
        newer, older = older, newer
        if k < TERMS - 1:
            twice = 2.0 if k else 1.0
            clear(y)
            multiply_transposed(2.0 * twice, M, newer, y)
            if M.bar.size:
                accumulate(2.0 * twice, M, newer, record[k + 1])


@kernel
def evolve(
    saddle: Saddle, count: int, F0: Vector, F1: Vector, u: Vector, record: Matrix, work: Matrix
) -> None:
    """u += w(τ), where M w' + A w + Bᵀμ = F0 + (t/τ) F1, B w = 0 and w(0) = 0.

    That is τ φ₁ M⁻¹F0 + τ φ₂ M⁻¹F1, in `count` substeps. Uses five rows of `work`.
    """
    h = saddle.beta / GAMMA
    w = work[CHANGE][: u.size]
    start = work[START]  # the net force as a substep begins,
    ramp = work[RAMP]  # and what the forcing gains over it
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
    n = u_bar.size
    h = saddle.beta / GAMMA
    w_bar = work[CHANGE_BAR][:n]
    start_bar = work[START_BAR][:n]
    ramp_bar = work[RAMP_BAR][:n]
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
