"""CasADi's IDAS, with forward sensitivities and its equations compiled to C."""

import shutil
from contextlib import chdir
from tempfile import TemporaryDirectory
from typing import Any

import casadi
import numpy as np

from benchmarks.tasks import TOLERANCES, Contender, Result, Task, cheapest, heat_constraint

OPTIONS = {"linear_solver": "csparse", "second_order_correction": False}
COMPILED = {
    "jit": True,
    "jit_cleanup": False,
    "compiler": "shell",
    "jit_options": {"flags": ["-O3", "-march=native"], "cleanup": False},
}


def _equations(task: Task) -> dict[str, Any]:
    n, t = task.y0.size, casadi.SX.sym("t")
    y, theta = casadi.SX.sym("y", n), casadi.SX.sym("theta", task.theta.size)
    if n <= 2:
        return {"t": t, "x": y, "p": theta, "ode": task.rate(casadi, t, y, theta)}
    # Heat keeps its multiplier, at index 1: the projected equation has a dense Jacobian.
    b, multiplier = casadi.DM(heat_constraint(n)), casadi.SX.sym("multiplier")
    padded = casadi.vertcat(0, y, 0)
    rate = theta * (n + 1) ** 2 * (padded[2:] - 2 * y + padded[:-2]) + y**2 - b * multiplier
    return {"t": t, "x": y, "z": multiplier, "p": theta, "ode": rate, "alg": b.T @ rate - 1}


def contender(task: Task, tolerance: float, options: dict[str, Any]) -> Contender:
    options = options | {"abstol": tolerance, "reltol": tolerance}
    integrator = casadi.integrator("path", "idas", _equations(task), 0.0, task.times, options)
    theta = casadi.MX.sym("theta", task.theta.size)
    y = integrator(x0=task.y0, p=theta)["xf"]
    u = casadi.horzcat(*(task.state(casadi, t, y[:, k]) for k, t in enumerate(task.times))).T
    misfit = casadi.Function("misfit", [theta], [casadi.sumsqr(u - task.data), u], {"ad_weight": 0})
    function = misfit.factory("both", ["i0"], ["o0", "jac:o0:i0", "o1"])
    _, gradient, states = function(task.theta)

    # A buffer spares the conversion of arguments and results. It must outlive `run`, as must they.
    buffer, run = function.buffer()
    arrays = [task.theta.copy(), np.empty(1), np.empty(task.theta.size)]
    buffer.set_arg(0, memoryview(arrays[0]))
    buffer.set_res(0, memoryview(arrays[1]))
    buffer.set_res(1, memoryview(arrays[2]))
    return Contender(
        f"CasADi IDAS, tolerance {tolerance:.0e}",
        lambda: (run(), buffer, arrays),
        Result(states.full(), gradient.full().ravel()),
        tolerance,
    )


def idas(task: Task, max_order: int = 5) -> Contender:
    options = (
        OPTIONS | {"max_multistep_order": max_order} | (COMPILED if shutil.which("gcc") else {})
    )
    with TemporaryDirectory() as folder, chdir(folder):
        return cheapest(task, (contender(task, each, options) for each in TOLERANCES))
