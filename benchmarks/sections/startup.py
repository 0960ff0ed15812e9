"""What a new process compiles before its first gradient."""

import os
import time
from tempfile import TemporaryDirectory

import pymc as pm
from numba.core.event import install_recorder
from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS

import pmpdae
from benchmarks.tables import duration, table, verdict
from benchmarks.timing import isolated
from pmpdae._kernels.linking import SOURCE_DIGEST

# Nodes, the prior's median, the step and the last time.
PROCESSES = {
    "First ever": (100, 1.0, 0.00625, 0.1),
    "Same model": (100, 1.0, 0.00625, 0.1),
    "Other prior, step and times": (100, 0.7, 0.01, 0.3),
    "Other mesh": (357, 1.0, 0.00625, 0.1),
}


def first_gradient(n: int, median: float, dt: float, end: float) -> tuple[int, int, float]:
    """The numbers of our kernels and of other functions that Numba compiles, and the time."""
    start = time.perf_counter()
    with install_recorder("numba:compile") as recorder, pm.Model() as model:
        problem = pmpdae.models.heat(n, median * pm.LogNormal("kappa", 0, 0.5))
        u = pmpdae.Trajectory("u", problem, pmpdae.Midpoint(dt), [end / 2, end], sigma=median)
        pm.Normal("y", u[:, 10], 0.01, observed=[0.1, 0.2])
        model.compile_fn([model.logp(), model.dlogp()])(model.initial_point())
    seconds = time.perf_counter() - start
    compiled = [event.data["dispatcher"].py_func for _, event in recorder.buffer if event.is_start]
    kernels = sum(CACHED_SRC_FUNCTIONS.get(each, "").startswith(SOURCE_DIGEST) for each in compiled)
    return kernels, len(compiled) - kernels, seconds


def measure(quick: bool) -> str:
    rows = []
    with TemporaryDirectory() as folder:
        empty_cache = f"{os.environ.get('PYTENSOR_FLAGS', '')},base_compiledir={folder}"
        environment = {} if quick else {"PYTENSOR_FLAGS": empty_cache}
        for k, (name, numbers) in enumerate(PROCESSES.items()):
            kernels, others, seconds = isolated(first_gradient, *numbers, environment=environment)
            if not (k or quick or kernels):
                raise RuntimeError("No kernel was counted on an empty cache: the count is broken.")
            standing = verdict("no kernel", kernels == 0) if k else ""
            rows.append([name, kernels, others, duration(seconds), standing])
    header = ["Process", "Kernels compiled", "Other Numba functions", "Time", "Target"]
    return table(header, rows[quick:])
