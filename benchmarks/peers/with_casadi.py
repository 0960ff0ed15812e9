"""SUNDIALS' CVODES and IDAS, through CasADi, with the equations compiled to C."""

import shutil
from contextlib import chdir
from functools import partial
from tempfile import TemporaryDirectory

import casadi
import numpy as np

from benchmarks.ladders import Contender, Solver
from benchmarks.tasks import Result, Task

casadi.GlobalOptions.setNumpyMode(-1)  # np.sqrt of a symbol is a symbol, with no warning

OPTIONS = {
    "linear_solver": "csparse",
    "second_order_correction": False,
    "max_num_steps": 100_000,
    "disable_internal_warnings": True,
    "show_eval_warnings": False,
}
COMPILED = {
    "jit": True,
    "jit_cleanup": False,
    "compiler": "shell",
    "jit_options": {"flags": ["-O3", "-march=native"], "cleanup": False},
}


def _contender(task: Task, plugin: str, options: dict[str, object], adjoint: bool) -> Contender:
    rate, y0, algebraic = task.dae or task.ode
    t, y, p = casadi.SX.sym("t"), casadi.SX.sym("y", y0.size), casadi.SX.sym("p", task.theta.size)
    rates, n = casadi.vertcat(*rate(casadi, t, y, p)), y0.size - algebraic
    equations = {"t": t, "p": p, "x": y[:n], "ode": rates[:n]}
    if algebraic:
        equations |= {"z": y[n:], "alg": rates[n:]}
    integrator = casadi.integrator("path", plugin, equations, 0.0, task.times, options)

    theta = casadi.MX.sym("theta", task.theta.size)
    path = integrator(x0=y0[:n], z0=y0[n:], p=theta)
    if algebraic:
        u = casadi.vertcat(path["xf"], path["zf"])[: task.scale.size, :].T
    else:
        u = casadi.horzcat(
            *(task.state(casadi, t, path["xf"][:, k]) for k, t in enumerate(task.times))
        ).T
    value = casadi.sumsqr((u - task.data) / np.broadcast_to(task.scale, task.data.shape).copy())
    misfit = casadi.Function("misfit", [theta], [value, u], {"ad_weight": int(adjoint)})
    function = misfit.factory("both", ["i0"], ["o0", "jac:o0:i0", "o1"])
    _, gradient, states = function(task.theta)

    # A buffer spares the conversion of arguments and results. It must outlive `run`, as must they.
    buffer, run = function.buffer()
    arrays = [task.theta.copy(), np.empty(1), np.empty(task.theta.size)]
    buffer.set_arg(0, memoryview(arrays[0]))
    buffer.set_res(0, memoryview(arrays[1]))
    buffer.set_res(1, memoryview(arrays[2]))
    return Contender(
        lambda: (run(), buffer, arrays), Result(states.full(), gradient.full().ravel())
    )


def solver(task: Task, *, adjoint: bool = False, **options: object) -> Solver:
    """IDAS where the task has algebraic equations, and otherwise CVODES."""
    plugin = "idas" if task.dae else "cvodes"

    def at(tolerance: float, compiled: bool = bool(shutil.which("gcc"))) -> Contender:
        chosen = OPTIONS | options | {"reltol": tolerance, "abstol": tolerance * task.atol}
        with TemporaryDirectory() as folder, chdir(folder):
            return _contender(task, plugin, chosen | (COMPILED if compiled else {}), adjoint)

    details = [plugin.upper(), *["adjoint"] * adjoint, *(f"{k}={v}" for k, v in options.items())]
    return Solver("CasADi", ", ".join(details), at, sketch=partial(at, compiled=False))
