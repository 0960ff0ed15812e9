"""diffrax, under jax.jit. Forward mode beats the adjoint, as there are so few parameters."""

import os
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix

from benchmarks.tasks import STEPS_PER_READING, TOLERANCES, Contender, Result, Task, cheapest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_cpu_enable_async_dispatch", False)

MAX_STEPS = 2**15  # free of cost in forward mode
# Lets XLA compile a whole loop as one kernel, where it would otherwise dispatch each operation.
WHOLE_LOOPS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000"
os.environ.setdefault("XLA_FLAGS", WHOLE_LOOPS)


def solve(task: Task, solver: Any, theta: Any, *, tolerance: Any = None, steps: Any = None) -> Any:
    path = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, theta: task.rate(jnp, t, y, theta)),
        solver,
        t0=0.0,
        t1=task.times[-1],
        dt0=None if steps is None else task.times[-1] / steps,
        y0=jnp.asarray(task.y0),
        args=theta,
        saveat=diffrax.SaveAt(ts=task.times),
        stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance)
        if steps is None
        else diffrax.ConstantStepSize(),
        adjoint=diffrax.ForwardMode(),
        max_steps=MAX_STEPS,
        throw=False,
    )
    return jax.vmap(lambda t, y: task.state(jnp, t, y))(task.times, path.ys)


def _family(task: Task, solver: Any, knob: str) -> Callable[[float], Contender]:
    """The contender for each value of `knob`, "tolerance" or "steps", from one compilation."""
    data = task.data

    def misfit(theta: Any, setting: Any) -> Any:
        u = solve(task, solver, theta, **{knob: setting})
        value = jnp.sum((u - data) ** 2)
        return value, (value, u)

    function = jax.jit(jax.jacfwd(misfit, has_aux=True))

    def contender(setting: float) -> Contender:
        arguments = jnp.asarray(task.theta), jnp.asarray(float(setting))
        gradient, (_, u) = function(*arguments)
        detail = f"{setting} steps" if knob == "steps" else f"tolerance {setting:.0e}"
        return Contender(
            f"diffrax {type(solver).__name__}, {detail}",
            lambda: function(*arguments)[0].block_until_ready(),
            Result(np.asarray(u), np.asarray(gradient)),
            setting,
        )

    return contender


def implicit_euler(task: Task) -> Contender:
    root_finder = optimistix.Chord(rtol=1e-5, atol=1e-5)
    return _family(task, diffrax.ImplicitEuler(root_finder=root_finder), "steps")(task.steps)


def adaptive(task: Task, solver: str) -> Contender:
    family = _family(task, getattr(diffrax, solver)(), "tolerance")
    return cheapest(task, map(family, TOLERANCES))


def fixed(task: Task, solver: str) -> Contender:
    """An explicit method on a stiff problem ends up just inside its limit of stability."""
    family = _family(task, getattr(diffrax, solver)(), "steps")
    ladder = [task.times.size * k for k in (*STEPS_PER_READING, *range(25, 2000, 25))]
    return cheapest(task, map(family, ladder))
