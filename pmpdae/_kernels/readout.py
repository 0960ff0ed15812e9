"""States at the requested times, from those on the grid.

Between grid points the neighbours are interpolated, and the result is projected so that it meets
the constraint at its own time.
"""

from pmpdae._kernels.jit import Indices, Matrix, Vector, allocating_kernel, kernel
from pmpdae._kernels.memory import zero_rows
from pmpdae._kernels.saddle import project, project_pullback, violation
from pmpdae._kernels.system import Run
from pmpdae._kernels.vectors import add, assign, clear


@kernel
def _weight(position: float, left: int, degree: int, k: int) -> float:
    """Lagrange's weight of grid point k, among those from `left` to `left + degree`."""
    weight = 1.0
    for j in range(left, left + degree + 1):
        if j != k:
            weight *= (position - j) / (k - j)
    return weight


@kernel
def _leftmost(position: float, degree: int, steps: int) -> int:
    return max(0, min(int(position) - (degree - 1) // 2, steps - degree))


@kernel
def _interpolate(run: Run, position: float, degree: int, g: Vector, u: Vector) -> None:
    """Leaves the projection's solve in run.work[0]."""
    left = _leftmost(position, degree, run.states.shape[0] - 1)
    clear(u)
    for k in range(left, left + degree + 1):
        add(_weight(position, left, degree, k), run.states[k], u)
    if g.size:
        project(run.system.plan.lift, g, u, run.work[0])


@kernel
def read(run: Run, positions: Vector, degree: int, out: Matrix) -> float:
    """Fill `out` at `positions`, counted in steps. Returns the worst constraint residual."""
    steps, matrices = run.states.shape[0] - 1, run.system.matrices
    worst = 0.0
    for j in range(positions.size):
        k, g, u = int(positions[j]), run.g[steps + 1 + j], out[j]
        if k == positions[j]:
            g = run.g[k]
            assign(1.0, run.states[k], u)
        else:
            _interpolate(run, positions[j], min(degree, steps), g, u)
        residual = violation(matrices, g, u, run.g[min(1, steps)], run.work[0])
        if residual > 1e-12:  # an ill-conditioned step, or a u0 that was rounded
            project(run.system.plan.lift, g, u, run.work[0])
            residual = violation(matrices, g, u, run.g[min(1, steps)], run.work[0])
        worst = max(worst, residual)
    return worst


@kernel
def _row_of(rows: Indices, k: int) -> int:
    if rows[k] == 0:
        rows[-1] += 1
        rows[k] = rows[-1]
    return rows[k]


@allocating_kernel
def read_pullback(
    run: Run, positions: Vector, degree: int, out_bar: Matrix, rows: Indices
) -> Matrix:
    """The cotangents of the states that were read: that of state k is in row rows[k].

    The others share row 0, which is zero. One more entry of `rows` counts those in use.
    """
    steps, n = run.states.shape[0] - 1, run.states.shape[1]
    degree = min(degree, steps)
    states_bar = zero_rows(1 + min(steps + 1, positions.size * (degree + 1)), n)
    for k in range(rows.size):
        rows[k] = 0
    u, u_bar = run.work[1][:n], run.work[2][:n]
    for j in range(positions.size):
        position, row = positions[j], steps + 1 + j
        if position == int(position):
            add(1.0, out_bar[j], states_bar[_row_of(rows, int(position))])
            continue
        assign(1.0, out_bar[j], u_bar)
        if run.system.matrices.m:
            _interpolate(run, position, degree, run.g[row], u)
            lift = run.system.plan.lift
            project_pullback(lift, u, run.work[0], u_bar, run.g_bar[row], run.work[3])
        left = _leftmost(position, degree, steps)
        for k in range(left, left + degree + 1):
            add(_weight(position, left, degree, k), u_bar, states_bar[_row_of(rows, k)])
    return states_bar
