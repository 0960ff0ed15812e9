"""Limits on the step from modes that are not excited, and so show in no error estimate.

The states are right without these limits. But a gradient passes through such a mode, and is lost
if the step does not resolve it, or is unstable in it.
"""

import math

from pmpdae._kernels.contract import RESOLVED_SIGNALS
from pmpdae._kernels.linear.memory import zeros
from pmpdae._kernels.linear.sparse import multiply_transposed, row_sum
from pmpdae._kernels.linear.vectors import dot, scatter_probe
from pmpdae._kernels.linking import (
    FIXED,
    Vector,
    allocating_kernel,
    blank,
    inline_kernel,
    kernel,
    sized_kernel,
    struct,
)
from pmpdae._kernels.loops.scales import is_field
from pmpdae._kernels.problem import (
    FEW_STATES,
    Problem,
    divide_by_mass,
    factor_mass,
    force_state_pullback,
)
from pmpdae._kernels.storage import update_capacity

# The power method.
MOST_POWERS = 12
RADIUS_PRECISION = 0.05
UNLIKE_RATIOS = 4.0
PROBE_SHARE = 0.01  # added to the last iterate, in case another mode has become the fastest

# Tolerances resolve the state, so the radius changes little in a step. It is found again only
# when growth by this factor in each step could have made the step unstable, or after so many.
RADIUS_GROWTH = 1.3
MOST_UNTESTED_STEPS = 10

# Near the limit a stiff mode is hardly damped, and its response to a forcing is off by some per
# cent. If the forcing's amplitude is zero, that shows in the gradient alone.
FORCED_SHARE = 0.5

# Modes among states at rest.
ACCURATE_STEP = 2.0  # |τλ| over rtol ** (1 / 5), at which a step of order 5 resolves one
STABLE_SHARE = 0.6  # of the stability limit, which also keeps a complex pair inside it
STRONG_DAMPING = 0.7  # −Re λ / |λ|, above which a mode does not oscillate for long
LIFETIMES = 15.0  # after so many, a mode has decayed below any tolerance
ELAPSED_SHARE = 0.3  # steps then grow with the elapsed time, as those of any decay do
COLLINEAR = 1e-10  # the squared sine below which two iterates show one real eigenvalue


@struct
class Stability:
    problem: Problem
    limit: float  # of |τλ|, or 0 if the scheme has none

    radius: float  # an upper bound on the spectral radius of the Jacobian
    untested_steps: int
    last_ratio: float  # of two iterates' norms; 0 before the first
    iterate: Vector
    probe: Vector

    x: Vector  # scratch of length n + m
    y: Vector
    z: Vector


_blank_stability = blank(Stability)


@allocating_kernel
def new_stability(problem: Problem, limit: float) -> Stability:
    stability = _blank_stability()
    stability.problem = problem
    is_forced = problem.captured.integers[RESOLVED_SIGNALS] > 0
    stability.limit = FORCED_SHARE * limit if is_forced else limit
    stability.iterate = zeros(problem.n)
    stability.probe = zeros(problem.n)
    scatter_probe(stability.probe)
    stability.x = zeros(problem.n + problem.m)
    stability.y = zeros(problem.n + problem.m)
    stability.z = zeros(problem.n + problem.m)
    return stability


@inline_kernel
def doubt_radius(stability: Stability) -> None:
    stability.radius = math.inf


@kernel
def forget_radius(stability: Stability) -> None:
    doubt_radius(stability)
    stability.last_ratio = 0.0
    for k in range(stability.iterate.size):
        stability.iterate[k] = 0.0


@inline_kernel
def _jacobian_transposed(problem: Problem, t: float, u: Vector, y: Vector, out: Vector) -> None:
    """out = (∂f/∂u − A)ᵀ y"""
    force_state_pullback(problem, t, u, y, out)
    if problem.matrices.A.values.size:
        multiply_transposed(-1.0, problem.matrices.A, y, out)


@sized_kernel(FEW_STATES)
def _spectral_radius(n: int, stability: Stability, t: float, tau: float, u: Vector) -> float:
    """By the power method, which goes on from step to step, and is quick while τρ is small."""
    n = FIXED or n
    problem = stability.problem
    x = stability.x
    y = stability.iterate
    if not (problem.is_plain or factor_mass(problem)):
        return 0.0
    for k in range(n):
        y[k] += PROBE_SHARE * stability.probe[k]

    radius = 0.0
    for iteration in range(MOST_POWERS):
        before = 0.0
        for k in range(n):
            x[k] = y[k]
            before += abs(y[k])
        if not problem.is_plain:
            divide_by_mass(problem, x, True)
        _jacobian_transposed(problem, t, u, x, y)
        after = 0.0
        for k in range(n):
            after += abs(y[k])
        is_usable = 0 < after < math.inf
        for k in range(n):
            y[k] = y[k] / after if is_usable else 0.0
        if not is_usable:
            return 0.0

        previous = radius
        ratio = after / before
        radius = math.sqrt(ratio * (stability.last_ratio or ratio))  # an oscillator's alternate
        # Between states of unlike units the probe makes one huge ratio, which is in the first two
        # radii alike.
        may_settle = iteration > 1 or stability.last_ratio < UNLIKE_RATIOS * ratio
        stability.last_ratio = ratio
        bound = max(radius, ratio) if iteration == 0 else radius
        if tau * bound < 1 or (may_settle and abs(radius - previous) < RADIUS_PRECISION * radius):
            return bound
    return radius


@inline_kernel
def stable_step(stability: Stability, t: float, tau: float, u: Vector) -> float:
    """The longest stable step from u, or a lower bound on it if that is well above τ."""
    stability.radius *= RADIUS_GROWTH
    stability.untested_steps += 1
    is_safe = RADIUS_GROWTH * tau * stability.radius < stability.limit
    if not is_safe or stability.untested_steps > MOST_UNTESTED_STEPS:
        stability.radius = _spectral_radius(u.size, stability, t, tau, u)
        stability.untested_steps = 0
    return stability.limit / stability.radius


@kernel
def _among_resting(
    problem: Problem, t: float, U: Vector, V: Vector, y: Vector, out: Vector
) -> None:
    """out = (∂u'/∂u)ᵀ y within the states with U = V, with the mass lumped."""
    _jacobian_transposed(problem, t, V, y, out)
    for i in range(U.size):
        mass = row_sum(problem.matrices.C, i) if U[i] == V[i] else 0.0
        out[i] = out[i] / mass if mass else 0.0


@kernel
def _dominant_eigenvalue(x: Vector, y: Vector, z: Vector) -> tuple[float, float]:
    """Its real part and its modulus, from three iterates of the power method.

    Fitting z = a y + b x gives a pair of eigenvalues, the roots of λ² = a λ + b.
    """
    xx = dot(x, x)
    xy = dot(x, y)
    yy = dot(y, y)
    xz = dot(x, z)
    yz = dot(y, z)
    gram = xx * yy - xy * xy
    if gram > COLLINEAR * xx * yy:
        a = (xx * yz - xy * xz) / gram
        b = (yy * xz - xy * yz) / gram
    else:
        a = yz / yy
        b = 0.0
    discriminant = a * a / 4 + b
    if discriminant < 0:
        return a / 2, math.sqrt(-b)
    root = a / 2 + math.copysign(math.sqrt(discriminant), a)
    return root, abs(root)


@kernel
def resting_limit(stability: Stability, rtol: float, t: float, U: Vector, V: Vector) -> float:
    """The longest step that resolves the fastest mode among the states with U = V.

    A decaying mode matters for a few of its lifetimes, and after that only needs a stable step.
    """
    problem = stability.problem
    if not stability.limit and is_field(problem):
        return math.inf
    if problem.matrices.has_storage:
        update_capacity(problem, V)
    x = stability.x[: U.size]
    y = stability.y[: U.size]
    z = stability.z[: U.size]
    for i in range(U.size):
        z[i] = stability.probe[i] if U[i] == V[i] else 0.0
    _among_resting(problem, t, U, V, z, x)
    if not 0 < dot(x, x) < math.inf:
        return math.inf
    _among_resting(problem, t, U, V, x, y)
    _among_resting(problem, t, U, V, y, z)
    if not 0 < dot(z, z) < math.inf:
        return math.inf

    growth, speed = _dominant_eigenvalue(x, y, z)
    accurate = ACCURATE_STEP * rtol**0.2 / speed
    is_alive = growth > -STRONG_DAMPING * speed and growth * t > -LIFETIMES
    if is_alive:
        return accurate
    stable = STABLE_SHARE * stability.limit / speed if stability.limit else math.inf
    return max(accurate, min(ELAPSED_SHARE * t, stable))
