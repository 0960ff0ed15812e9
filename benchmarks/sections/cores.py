"""The same work on one core and on two."""

import os
from functools import partial
from typing import Any

import pmpdae
from benchmarks import tasks
from benchmarks.sampling import Experiment
from benchmarks.sections.plane import END, vortex_readings
from benchmarks.tables import at_least, duration, table
from benchmarks.timing import isolated, wall_seconds
from pmpdae.models import heat, taylor_green


def _ensembles(draws: int) -> dict[str, float]:
    scheme = pmpdae.Midpoint(0.001)
    options: dict[str, Any] = {"draws": draws, "random_seed": 1, "progressbar": False}
    calls: dict[str, Any] = {
        f"`solve`, {draws} paths of heat, n = 1,000": partial(
            pmpdae.solve, heat(1000), scheme, [0.1], sigma=1.0, **options
        ),
    }
    for n in 1000, 100:
        calls[f"`calibrate`, {draws} draws of heat, n = {n:,}"] = partial(
            pmpdae.calibrate, heat(n), scheme, 0.1, **options
        )
    return {name: min(wall_seconds(call) for _ in range(2)) for name, call in calls.items()}


def _chains(cores: int, draws: int) -> dict[str, float]:
    task = tasks.heat()
    readings = Experiment.of(1.0, task.times, task.exact.u, 5, 0.01)
    line = (lambda kappa: heat(100, kappa)), pmpdae.Midpoint(0.0005), draws
    plane = (lambda nu: taylor_green(12, nu)), pmpdae.SemiImplicitEuler(END / 10), draws // 2
    fits = {
        "Two nutpie chains, heat": readings.fit(*line, cores=cores),
        # A script on Linux forks. This process would spawn, and so time two imports of PyMC.
        "Two chains of PyMC's NUTS, heat": readings.fit(
            *line, cores=cores, nuts_sampler="pymc", mp_ctx="fork"
        ),
        "Two nutpie chains, Taylor–Green": vortex_readings(12).fit(*plane, cores=cores),
    }
    return {name: fit.sampling_seconds for name, fit in fits.items()}


def _seconds(cores: int, draws: int) -> dict[str, float]:
    return _ensembles(draws) | _chains(cores, draws)


def measure(quick: bool) -> str:
    if len(os.sched_getaffinity(0)) < 2:
        return "Not measured: the machine has one core."
    one, two = (isolated(_seconds, k, 100 if quick else 400, cores=k) for k in (1, 2))
    rows = [
        [name, duration(one[name]), duration(two[name]), *at_least(one[name] / two[name], 1.5)]
        for name in one
    ]
    return table(["Wall time", "One core", "Two cores", "Speed-up", "Target"], rows)
