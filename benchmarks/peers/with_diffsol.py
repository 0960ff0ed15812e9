"""diffsol, through pydiffsol. Its equations are written in DiffSL, which LLVM compiles."""

from copy import deepcopy
from dataclasses import dataclass
from functools import reduce
from operator import mul

import numpy as np
import pydiffsol

from benchmarks.ladders import Contender, Solver
from benchmarks.tasks import Array, Equations, Result, Task


@dataclass(frozen=True)
class Text:
    """An expression in DiffSL. LLVM finds the terms that repeat."""

    code: str

    def __str__(self) -> str:
        return self.code

    def __neg__(self) -> "Text":
        return Text(f"(-{self})")

    def __pow__(self, exponent: int) -> "Text":
        return reduce(mul, [self] * exponent)

    def sin(self) -> "Text":  # which np.sin calls
        return Text(f"sin({self})")

    def sqrt(self) -> "Text":
        return Text(f"sqrt({self})")


for _name, _sign in {"add": "+", "sub": "-", "mul": "*", "truediv": "/"}.items():
    setattr(Text, f"__{_name}__", lambda a, b, sign=_sign: Text(f"({a} {sign} ({b}))"))
    setattr(Text, f"__r{_name}__", lambda a, b, sign=_sign: Text(f"(({b}) {sign} {a})"))


def source(equations: Equations, parameters: int) -> str:
    rate, y0, algebraic = equations
    y, theta = [Text(f"y{i}") for i in range(y0.size)], [Text(f"p{i}") for i in range(parameters)]
    tensors = {
        "in": [f"{each} = 1" for each in theta],
        "u": [f"{each} = {start}" for each, start in zip(y, y0, strict=True)],
    }
    if algebraic:
        tensors["dudt"] = [f"d{each} = 0" for each in y]
        tensors["M"] = [f"d{each}" for each in y[:-algebraic]] + ["0"] * algebraic
    tensors["F"] = [str(each) for each in rate(np, Text("t"), y, theta)]
    return "\n".join(f"{name}_i {{ {', '.join(rows)} }}" for name, rows in tensors.items())


def solver(
    task: Task,
    method: str,
    matrix: str = "nalgebra_dense",
    linear: str = "default",
    *,
    adjoint: bool = False,
    controlled: bool = False,
    refresh: int | None = None,
) -> Solver:
    """`controlled` puts the sensitivities, or the adjoint, under the error test too.

    `refresh` renews the Jacobian after so many steps. With the default, the Oregonator exceeds
    diffsol's fixed limit of 50 failed Newton iterations.
    """
    equations = task.dae or task.ode
    code, size = source(equations, task.theta.size), equations.y0.size

    def states(y: Array) -> Array:
        return y.T[:, : task.scale.size] if task.dae else task.states(y.T)

    # u is affine in y and the data obey the same map, so the misfit is a sum of squares in y.
    offset = states(np.zeros((size, task.times.size)))
    columns = [states(np.outer(e, np.ones(task.times.size)))[0] - offset[0] for e in np.eye(size)]
    data = np.linalg.pinv(columns).T @ (task.data - offset).T
    weights = 2 * (np.square(columns) @ task.scale**-2)[:, None] * np.ones_like(data)
    theta, times = task.theta, task.times
    compiled = pydiffsol.Ode(
        code,
        matrix_type=getattr(pydiffsol, matrix),
        linear_solver=getattr(pydiffsol, linear),
        ode_solver=getattr(pydiffsol, method),
    )

    def at(tolerance: float) -> Contender:
        ode = deepcopy(compiled)
        ode.rtol, ode.atol = tolerance, tolerance * task.atol
        if controlled:
            ode.sens_rtol, ode.sens_atol = ode.rtol, ode.atol
        if refresh:
            ode.options.update_jacobian_after_steps = refresh
            ode.options.update_rhs_jacobian_after_steps = refresh
            ode.options.max_nonlinear_solver_iterations = 30

        def forward() -> tuple[float, Array, Array]:
            path = ode.solve_fwd_sens(theta, times)
            residual = (y := path.ys) - data
            pull = (weights * residual).ravel("F")
            gradient = np.array([pull.dot(each.ravel("F")) for each in path.sens])
            return pull.dot(residual.ravel("F")) / 2, gradient, y

        def backward() -> tuple[float, Array, Array]:
            path, checkpoint = ode.solve_adjoint_fwd(theta, times)
            residual = (y := path.ys) - data
            pull = weights * residual
            return np.vdot(pull, residual) / 2, ode.solve_adjoint_bkwd(path, checkpoint, pull), y

        run = backward if adjoint else forward
        _, gradient, y = run()
        return Contender(run, Result(states(y), np.ravel(gradient)))

    details = [method, matrix, linear, "adjoint" * adjoint, "controlled" * controlled]
    details += [f"refresh={refresh}"] * bool(refresh)
    shown = [each for each in details if each not in ("", "default", "nalgebra_dense")]
    return Solver("diffsol", ", ".join(shown), at)
