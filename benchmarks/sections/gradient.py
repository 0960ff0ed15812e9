"""What the gradient adds to the cost of the value."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import pmpdae
from benchmarks import ours, tasks
from benchmarks.findings import Findings, Row, at_most, column
from benchmarks.timing import fastest, isolated
from pmpdae._ops.integrate_op import Adjoint, Integrate
from pmpdae._schemes.base import Scheme


def _row(task: tasks.Task, kind: type[Scheme], steps: int, noisy: bool) -> Row:
    """With noise, one vector holds the parameters, σ and xi, as a sampler has it."""
    k, shape = task.theta.size, (steps, task.scale.size)
    noise = np.append(1.0, np.random.default_rng(0).normal(size=shape))
    value = np.append(task.theta, noise if noisy else [])
    x = pt.tensor("x", dtype="float64", shape=value.shape)
    sigma, xi = (x[k], x[k + 1 :].reshape(shape)) if noisy else (0.0, None)
    scheme = kind(task.times[-1] / steps)
    misfit = task.misfit(pmpdae.integrate(task.problem(x), scheme, task.times, sigma=sigma, xi=xi))
    calls = [ours.bound(x, each, value) for each in ([misfit], [misfit, pytensor.grad(misfit, x)])]
    alone, both = fastest(calls, 0.2)
    return {
        "problem": f"{task.name}, {steps} steps{', with σ and xi' * noisy}",
        "scheme": kind.__name__,
        "value (s)": alone,
        "with gradient (s)": both,
        "ratio": both / alone,
    }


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


def _rows(quick: bool) -> list[Row]:
    neuron, heat = tasks.fitzhugh_nagumo(), tasks.heat()
    kinds = [pmpdae.Radau] if quick else [*ours.LOW_ORDER, pmpdae.Radau]
    return [
        *(_row(neuron, kind, 250, False) for kind in [*kinds, pmpdae.DormandPrince]),
        *(_row(heat, kind, 64, True) for kind in kinds),
    ]


def measure(quick: bool) -> Findings:
    rows = isolated(_rows, quick)
    what = "Value and gradient over the value alone, worst scheme"
    return Findings([at_most(what, max(column(rows, "ratio")), 3)], {"gradient": rows})
