"""What the gradient adds to the cost of the value."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import pmpdae
from benchmarks import ours, tasks
from benchmarks.tables import at_most, duration, table, verdict
from benchmarks.timing import fastest, isolated
from pmpdae._ops.integrate_op import Adjoint, Integrate


def _noisy_misfit(task: tasks.Task, Scheme: Any) -> tuple[Any, Any, Any]:
    """One vector of parameters, σ and xi, as a sampler has it; its value; and the misfit."""
    k, shape = task.theta.size, (task.steps, task.y0.size)
    value = np.concatenate([task.theta, [1.0], np.random.default_rng(0).normal(size=shape).ravel()])
    x = pt.tensor("x", dtype="float64", shape=value.shape)
    scheme, xi = Scheme(task.times[-1] / task.steps), x[k + 1 :].reshape(shape)
    u = pmpdae.integrate(task.problem(x[:k]), scheme, task.times, sigma=x[k], xi=xi)
    return x, value, ((u - task.data) ** 2).sum()


def _row(task: tasks.Task, Scheme: Any, noisy: bool, budget: float) -> list[str]:
    if noisy:
        x, value, misfit = _noisy_misfit(task, Scheme)
    else:
        (x, _, misfit), value = ours.misfit(task, Scheme, task.steps), task.theta
    calls = [ours.bound(x, each, value) for each in ([misfit], [misfit, pytensor.grad(misfit, x)])]
    alone, both = fastest(calls, budget)
    name = f"{task.name}, {task.steps} steps{', with σ and xi' * noisy}"
    return [name, Scheme.__name__, duration(alone), duration(both), *at_most(both / alone, 3)]


def gradient_free_loops() -> tuple[int, int]:
    """The numbers of forward and adjoint loops in the function that DEMetropolisZ calls."""
    task = tasks.heat()
    with pm.Model():
        problem = task.problem([pm.LogNormal("kappa")])
        u = pmpdae.integrate(problem, pmpdae.Midpoint(task.times[0]), task.times)
        pm.Normal("y", u, observed=task.data)
        step = pm.DEMetropolisZ(compile_kwargs={"mode": pytensor.compile.Mode("py", "fast_run")})
    ops = [type(node.op) for node in step.delta_logp.maker.fgraph.apply_nodes]
    return ops.count(Integrate), ops.count(Adjoint)


def _tables(quick: bool) -> str:
    neuron, heat = tasks.fitzhugh_nagumo(), tasks.heat()
    schemes, budget = (ours.SCHEMES[:1], 0.1) if quick else (ours.SCHEMES, 0.4)
    cases = (neuron, False), (heat, False), (heat, True)
    rows = [_row(task, Scheme, noisy, budget) for task, noisy in cases for Scheme in schemes]
    forward, adjoint = gradient_free_loops()
    return (
        table(["Problem", "Scheme", "Value", "With gradient", "Ratio", "Target"], rows)
        + f"\n\nThe function that `DEMetropolisZ` calls holds {forward} forward and {adjoint} "
        + f"adjoint loops. {verdict('No adjoint', forward > 0 == adjoint)}."
    )


def measure(quick: bool) -> str:
    return isolated(_tables, quick)
