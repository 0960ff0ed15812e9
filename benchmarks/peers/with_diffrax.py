"""diffrax, under jax.jit. Forward mode beats the adjoint, as there are so few parameters."""

import os

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.ladders import TOLERANCES, Contender, Solver, step_counts
from benchmarks.tasks import Result, Task
from benchmarks.testset import Symbolic

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_cpu_enable_async_dispatch", False)

MAX_STEPS = 2**15  # free of cost in forward mode
# Lets XLA compile a whole loop as one kernel, where it would otherwise dispatch each operation.
WHOLE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000"
os.environ.setdefault("XLA_FLAGS", WHOLE_LOOPS)


def solve(
    task: Task,
    method: diffrax.AbstractSolver,
    theta: Symbolic,
    *,
    tolerance: Symbolic = None,
    steps: Symbolic = None,
) -> Symbolic:
    path = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, theta: jnp.asarray(task.ode.rate(jnp, t, y, theta))),
        method,
        t0=0.0,
        t1=task.times[-1],
        dt0=None if steps is None else task.times[-1] / steps,
        y0=jnp.asarray(task.ode.y0),
        args=theta,
        saveat=diffrax.SaveAt(ts=task.times),
        stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance * task.atol)
        if steps is None
        else diffrax.ConstantStepSize(),
        adjoint=diffrax.ForwardMode(),
        max_steps=MAX_STEPS,
        throw=False,
    )
    return jax.vmap(lambda t, y: task.state(jnp, t, y))(task.times, path.ys)


def _solver(task: Task, method: diffrax.AbstractSolver, knob: str) -> Solver:
    """One compilation serves each value of `knob`, which is "tolerance" or "steps"."""

    def misfit(theta: Symbolic, setting: Symbolic) -> Symbolic:
        u = solve(task, method, theta, **{knob: setting})
        value = task.misfit(u)
        return value, (value, u)

    function = jax.jit(jax.jacfwd(misfit, has_aux=True))

    def at(setting: float) -> Contender:
        arguments = jnp.asarray(task.theta), jnp.asarray(float(setting))
        gradient, (_, u) = function(*arguments)
        return Contender(
            lambda: function(*arguments)[0].block_until_ready(),
            Result(np.asarray(u), np.asarray(gradient)),
        )

    name = type(method).__name__
    if knob == "steps":
        return Solver("diffrax", f"{name}, even steps", at, step_counts(task))
    return Solver("diffrax", name, at, TOLERANCES)


def adaptive(task: Task, method: str) -> Solver:
    return _solver(task, getattr(diffrax, method)(), "tolerance")


def even(task: Task, method: str) -> Solver:
    """An explicit method on a stiff problem ends up just inside its limit of stability."""
    return _solver(task, getattr(diffrax, method)(), "steps")
