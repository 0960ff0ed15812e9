"""The plate's misfit and gradient by SciPy, by CasADi's IDAS and by diffsol.

All three get the problem without its pinned nodes, and with A as Dᵀ diag(w) D on the mesh's edges.
They differentiate in w, and the chain rule to the 49 modes is done for them by hand.
"""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from benchmarks.meshes import TIMES, Array, Plate

type Run = Callable[[], list[Array]]  # as `Case.compiled` returns

# Schemes with one pole, and so one factorisation: u += τ Re c (M + aτA)⁻¹ (f − A u), by (a, c).
POLES: dict[str, tuple[complex, complex]] = {
    "Crank–Nicolson": (0.5, 1.0),
    "Radau, order 3": (1 / 3 + 1j / 18**0.5, 1 - 1j / 2**0.5),
    "Gauss, order 4": (1 / 4 + 1j / 48**0.5, 1 - 1j * 3**0.5),
}


class Reduced:
    """M u' + Dᵀ diag(w) D u = f for the free nodes, in an order that keeps factors sparse."""

    def __init__(self, plate: Plate) -> None:
        free = np.setdiff1d(np.arange(plate.source.size), plate.pinned)
        free = free[np.argsort(_factors(plate.M[free][:, free], "MMD_AT_PLUS_A").perm_c)]
        self.plate = plate
        self.M, self.f, self.H = plate.M[free][:, free], plate.source[free], plate.H[:, free]

        # On these right triangles each row of the gradient is a difference along one edge.
        ends = np.sort(plate.gradient.indices.reshape(-1, 2), axis=1)
        _, first, edge = np.unique(ends, axis=0, return_index=True, return_inverse=True)
        D = plate.gradient[first][:, free]
        is_used = np.diff(D.indptr) > 0
        self.D = D[is_used]
        element = np.tile(np.arange(plate.volumes.size), 2)
        self.to_edges = sp.csr_array((plate.volumes[element], (edge, element)))[is_used]

    def differentiated(self, solve: Callable[[Array], tuple[Array, Array]]) -> Run:
        """`solve` takes w, and returns the readings and the misfit's gradient in w."""

        def run() -> list[Array]:
            kappa = np.exp(self.plate.modes @ self.plate.theta)
            y, w_bar = solve(self.to_edges @ kappa)
            return [np.array((y**2).sum()), (kappa * (w_bar @ self.to_edges)) @ self.plate.modes, y]

        return run


def _factors(S: sp.sparray, order: str = "NATURAL") -> sp.linalg.SuperLU:
    return splu(sp.csc_array(S), order, diag_pivot_thresh=0.0, options={"SymmetricMode": True})


def by_hand(problem: Reduced, scheme: str, steps: int) -> Run:
    """Even steps, one `splu` with the order found beforehand, and the discrete adjoint."""
    M, D, H, f = problem.M, problem.D, problem.H, problem.f
    (a, c), tau, stride = POLES[scheme], TIMES[-1] / steps, steps // TIMES.size
    divergence = sp.csr_array(D.T)

    def solve(w: Array) -> tuple[Array, Array]:
        A = divergence @ sp.diags_array(w) @ D
        factors = _factors(M + a * tau * A)
        u, stages, y = np.zeros(f.size), [], []
        for step in range(steps):
            rate = factors.solve(f - A @ u)
            stages.append(u + a * tau * rate)
            u = u + (tau * c * rate).real
            if (step + 1) % stride == 0:
                y.append(H @ u)
        u_bar, w_bar = np.zeros(f.size), np.zeros(w.size)
        for step in reversed(range(steps)):
            if (step + 1) % stride == 0:
                u_bar += 2 * y[step // stride] @ H
            load = factors.solve(tau * c * u_bar)
            u_bar -= A @ load.real
            w_bar -= ((D @ load) * (D @ stages[step])).real
        return np.array(y), w_bar

    return problem.differentiated(solve)


def by_idas(problem: Reduced, rtol: float) -> Run:
    """CasADi takes no mass matrix, so M u is the differential state, and u the algebraic one.

    It starts anew at each reading, since its adjoint fails on one within a solve.
    """
    import casadi

    heat = problem.M.sum() / problem.f.size  # of a node: in this unit M u is as large as u
    M, D = (casadi.DM(sp.csc_matrix(each)) for each in (problem.M / heat, problem.D))
    H = casadi.DM(heat * _factors(problem.M).solve(problem.H.T.toarray()).T)
    stored, u = (casadi.MX.sym(name, problem.f.size) for name in ("stored", "u"))
    w = casadi.MX.sym("w", D.shape[0])
    equations = {"x": stored, "z": u, "p": w}
    equations |= {"ode": (problem.f - D.T @ (w * (D @ u))) / heat, "alg": M @ u - stored}
    options = {
        "reltol": rtol,
        "abstol": rtol / 10,
        "linear_solver": "csparse",
        "steps_per_checkpoint": 1000,
        "second_order_correction": False,
        "calc_icB": True,
        "suppress_algebraic": True,
        "disable_internal_warnings": True,
    }
    onward = casadi.integrator("onward", "idas", equations, 0.0, TIMES[0], options)
    ends = [{"xf": 0, "zf": 0}]
    for _ in TIMES:
        ends.append(onward(x0=ends[-1]["xf"], z0=ends[-1]["zf"], p=w))
    y = H @ casadi.horzcat(*(each["xf"] for each in ends[1:]))
    both = casadi.Function("both", [w], [y.T, casadi.gradient(casadi.sumsqr(y), w)])

    def solve(weights: Array) -> tuple[Array, Array]:
        readings, w_bar = both(weights)
        return readings.full(), w_bar.full().ravel()

    return problem.differentiated(solve)


def _tensor(name: str, S: sp.sparray) -> str:
    S = sp.coo_array(sp.csr_array(S).sorted_indices())
    entries = (f"({i}, {j}): {x:.17g}" for i, j, x in zip(S.row, S.col, S.data, strict=True))
    return f"{name}_ij {{ {', '.join(entries)} }}"


def _vector(name: str, values: Array) -> str:
    return f"{name}_i {{ {', '.join(f'{x:.17g}' for x in values)} }}"


def _in_diffsl(problem: Reduced, inputs: str, linear_solver: str) -> Callable[[float], Any]:
    """The problem is compiled once, and then takes a tolerance. `inputs` must define w."""
    import pydiffsol

    n = problem.f.size
    code = [
        inputs,
        *map(_tensor, ("mass", "grad", "div"), (problem.M, problem.D, problem.D.T)),
        _vector("load", problem.f),
        f"u_i {{ (0:{n}): y = 0 }}",
        f"dudt_i {{ (0:{n}): dy = 0 }}",
        "slope_i { grad_ij * y_j }",
        "flux_i { w_i * slope_i }",
        "loss_i { div_ij * flux_j }",
        "M_i { mass_ij * dy_j }",
        "F_i { load_i - loss_i }",
    ]
    solver = getattr(pydiffsol, linear_solver)
    compiled = pydiffsol.Ode(
        "\n".join(code), matrix_type=pydiffsol.faer_sparse, linear_solver=solver
    )

    def at(rtol: float) -> Any:
        ode = deepcopy(compiled)
        ode.rtol, ode.atol = rtol, rtol / 10
        return ode

    return at


def diffsol_adjoint(problem: Reduced) -> Callable[[float], Run]:
    """BDF with faer's sparse LU. With KLU, the adjoint of pydiffsol 0.6.2 ends the process."""
    with_tolerance = _in_diffsl(problem, f"in_i {{ (0:{problem.D.shape[0]}): w = 1 }}", "lu")

    def at(rtol: float) -> Run:
        ode = with_tolerance(rtol)

        def solve(w: Array) -> tuple[Array, Array]:
            path, checkpoint = ode.solve_adjoint_fwd(w, TIMES)
            y = problem.H @ path.ys
            u_bar = np.asfortranarray(2 * problem.H.T @ y)
            return y.T, np.ravel(ode.solve_adjoint_bkwd(path, checkpoint, u_bar))

        return problem.differentiated(solve)

    return at


def diffsol_klu(problem: Reduced) -> Callable[[float], Run]:
    """BDF with KLU and one forward sensitivity, that of the constant mode: 1 of the 49."""
    plate = problem.plate
    weights = _vector("given", problem.to_edges @ np.exp(plate.modes @ plate.theta))
    inputs = f"in_i {{ level = 1 }}\n{weights}\nw_i {{ level * given_i }}"
    with_tolerance = _in_diffsl(problem, inputs, "klu")

    def at(rtol: float) -> Run:
        ode = with_tolerance(rtol)

        def run() -> list[Array]:
            path = ode.solve_fwd_sens(np.ones(1), TIMES)
            y, slope = problem.H @ path.ys, problem.H @ path.sens[0]
            return [(y**2).sum(), np.array([2 * (y * slope).sum()]), y.T]

        return run

    return at
