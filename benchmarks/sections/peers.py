"""Value and gradient beside other solvers: on the same grid, and at equal accuracy."""

from collections.abc import Sequence

import pmpdae
from benchmarks import ours, tasks
from benchmarks.peers import with_casadi, with_diffrax, with_pymc_ode
from benchmarks.tables import at_least, duration, table
from benchmarks.tasks import Contender, Task, errors
from benchmarks.timing import fastest, isolated

AGREEMENT = 1e-6


def same_grid(task: Task, target: float, budget: float) -> list[str]:
    mine = ours.contender(task, pmpdae.ImplicitEuler, task.steps)
    theirs = with_diffrax.implicit_euler(task)
    difference = max(errors(theirs.result, mine.result))
    if not difference <= AGREEMENT:
        raise RuntimeError(f"On {task.name}, the two solvers differ by {difference:.1e}.")
    our_time, their_time = fastest([mine.run, theirs.run], budget)
    return [
        f"{task.name}, {task.steps} steps",
        duration(our_time),
        duration(their_time),
        f"{difference:.0e}",
        *at_least(their_time / our_time, target),
    ]


def equal_accuracy(
    task: Task, mine: Sequence[Contender], peers: Sequence[Contender], target: float, budget: float
) -> str:
    """Every contender, fastest first. Each peer is set against the fastest of ours."""
    everyone = [*mine, *peers]
    times = fastest([each.run for each in everyone], budget)
    best, rows = min(times[: len(mine)]), []
    for k in sorted(range(len(everyone)), key=times.__getitem__):
        if not tasks.is_accurate(task, everyone[k].result):
            raise RuntimeError(f"{everyone[k].name} is not accurate on {task.name}.")
        wrong = [f"{each:.1e}" for each in errors(everyone[k].result, task.exact)]
        standing = at_least(times[k] / best, target) if k >= len(mine) else ("", "")
        rows.append([everyone[k].name, duration(times[k]), *wrong, *standing])
    header = [f"{task.name}, equal accuracy", "Time", "Error of u", "Error of gradient"]
    return table([*header, "Our lead", "Target"], rows)


def _tables(quick: bool) -> str:
    neuron, scalar, heat = tasks.fitzhugh_nagumo(), tasks.fitzhugh_nagumo(1), tasks.heat()
    budget, schemes = (0.2, [pmpdae.Midpoint]) if quick else (2.0, ours.SCHEMES)
    grid = [same_grid(*each, budget) for each in ((neuron, 10), (scalar, 10), (heat, 50))]
    small = [
        with_diffrax.adaptive(neuron, "Tsit5"),
        with_diffrax.adaptive(scalar, "Dopri5"),
        with_diffrax.fixed(scalar, "Dopri5"),
        with_casadi.idas(scalar),
        *([] if quick else [with_pymc_ode.odeint(scalar)]),
    ]
    large = [
        with_diffrax.adaptive(heat, "Heun"),
        with_diffrax.fixed(heat, "Euler"),
        with_casadi.idas(heat, max_order=3),
    ]
    header = ["Implicit Euler, same grid", "pmpdae", "diffrax", "Difference", "Our lead", "Target"]
    return "\n\n".join(
        [
            table(header, grid),
            equal_accuracy(neuron, list(ours.accurate(neuron, schemes)), small, 1, budget),
            equal_accuracy(heat, list(ours.accurate(heat, schemes)), large, 20, budget),
        ]
    )


def measure(quick: bool) -> str:
    return isolated(_tables, quick)
