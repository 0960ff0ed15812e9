"""`pymc.ode`, which has no options: SciPy's odeint at its default tolerance."""

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.ode import DifferentialEquation

from benchmarks.ours import bound
from benchmarks.tasks import Contender, Result, Task


def odeint(task: Task) -> Contender:
    """For small problems only: it integrates the n² sensitivities to the initial state as well."""
    n, theta = task.y0.size, pt.tensor("theta", dtype="float64", shape=task.theta.shape)
    equation = DifferentialEquation(
        lambda y, t, theta: task.rate(pt, t, y, theta),
        task.times,
        n_states=n,
        n_theta=theta.type.shape[0],
    )
    y = pt.specify_shape(equation(task.y0, theta), (task.times.size, n))
    u = task.state(pt, task.times[:, None], y)
    value = ((u - task.data) ** 2).sum()
    run = bound(theta, [value, pytensor.grad(value, theta), u], task.theta, "CVM")
    _, gradient, states = run()
    return Contender("pymc.ode", run, Result(np.array(states), np.array(gradient)), 1.5e-8)
