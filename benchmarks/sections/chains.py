"""Two chains of nutpie, one after the other and side by side."""

from collections.abc import Callable
from functools import partial

import numpy as np
import nutpie
import pymc as pm

import pmpdae
from benchmarks import meshes, tasks
from benchmarks.findings import Findings, Row, Target, at_least
from benchmarks.sampling import Experiment
from benchmarks.sections.mesh import plate_model
from benchmarks.sections.plane import END, NU
from benchmarks.timing import has_two_idle_cores, isolated, wall_seconds
from pmpdae.models import heat, taylor_green

ROUNDS = 2


def heat_model() -> pm.Model:
    task = tasks.heat()
    readings = Experiment.of(1.0, task.times, task.exact.u, 5, 0.01)
    return readings.model(partial(heat, 100), pmpdae.Midpoint(0.0005))


def _vortex_model(cells: int = 12) -> pm.Model:
    """With readings of the closed form, which owe nothing to the grid but their places."""
    x, y = taylor_green(cells).nodes.T
    times = END * np.array([0.5, 1.0])
    start = np.where(np.arange(x.size) < cells**2, np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y))
    readings = Experiment.of(NU, times, np.outer(np.exp(-2 * NU * times), start), 40, 0.02)
    return readings.model(partial(taylor_green, cells), pmpdae.SemiImplicitEuler(END / 10))


def _plate_model() -> pm.Model:
    return plate_model(meshes.Plate(meshes.box(24), 2), meshes.tolerances(1e-2))


# Each fit's model, its draws, and the speed-up that it should reach.
FITS: dict[str, tuple[Callable[[], pm.Model], int, float]] = {
    "heat": (heat_model, 400, 1.5),
    "Taylor–Green": (_vortex_model, 400, 1.6),
    "a plate of 625 nodes": (_plate_model, 150, 1.6),
}


def _in_turns(name: str, rounds: int) -> Row:
    model, draws, _ = FITS[name]
    compiled = nutpie.compile_pymc_model(model())

    def seconds(cores: int, draws: int = draws) -> float:
        options = {"draws": draws, "tune": draws, "chains": 2, "cores": cores, "seed": 1}
        return wall_seconds(lambda: nutpie.sample(compiled, progress_bar=False, **options))

    seconds(2, 10)  # this loads the kernels
    one, two = np.min([(seconds(1), seconds(2)) for _ in range(rounds)], axis=0)
    return {"fit": name, "one core (s)": one, "two cores (s)": two, "speed-up": one / two}


def measure(quick: bool) -> Findings:
    what = "Speed-up on two cores: two nutpie chains"
    if not has_two_idle_cores():
        return Findings([Target(what, "needs two idle cores", "≥ 1.6×", None)])
    rows = [isolated(_in_turns, name, 1 if quick else ROUNDS, cores=2) for name in FITS]
    targets = [
        at_least(f"{what}, {row['fit']}", float(row["speed-up"]), least)
        for row, (*_, least) in zip(rows, FITS.values(), strict=True)
    ]
    return Findings(targets, {"chains": rows})
