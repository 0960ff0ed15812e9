"""`pymc.ode`, which has no options: SciPy's odeint at its default tolerance."""

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.ode import DifferentialEquation

from benchmarks.ladders import Contender, Solver
from benchmarks.ours import bound
from benchmarks.tasks import Result, Task

TOLERANCE = 1.5e-8


def solver(task: Task) -> Solver:
    """For small problems only: it integrates the n² sensitivities to the initial state as well."""
    rate, y0, _ = task.ode
    theta = pt.tensor("theta", dtype="float64", shape=task.theta.shape)
    equation = DifferentialEquation(
        lambda y, t, theta: rate(pt, t, y, theta),
        task.times,
        n_states=y0.size,
        n_theta=task.theta.size,
    )
    y = pt.specify_shape(equation(y0, theta), (task.times.size, y0.size))
    u = task.state(pt, task.times[:, None], y)
    value = task.misfit(u)
    run = bound(theta, [value, pytensor.grad(value, theta), u], task.theta, "CVM")
    _, gradient, states = run()
    only = Contender(run, Result(np.array(states), np.array(gradient)))
    return Solver("pymc.ode", "", lambda _: only, [TOLERANCE] * 2)
