"""A fit of Robertson's reactions from an empty cache, beside a PyMC model with a closed form."""

import ast
import os
import time
from contextlib import chdir, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import pymc as pm

from benchmarks.findings import Findings, Row, at_most, column
from benchmarks.timing import isolated
from pmpdae._ops import rehearsal

ROBERTSON = """
import numpy as np
import pymc as pm

import pmpdae

times = np.geomspace(0.1, 1e4, 15)
with pm.Model():
    k1, k2 = pm.LogNormal("k1", np.log(0.1), 1), pm.LogNormal("k2", np.log(5e3), 1)

    def f(t, u):
        A, B, C = u
        r1, r2, r3 = k1 * A, k2 * B * C, 3e7 * B**2
        return [r2 - r1, r1 - r2 - r3, r3]

    problem, scheme = pmpdae.PDAE(f=f, u0=[1, 0, 0]), pmpdae.Radau()
    truth = pmpdae.solve(problem, scheme, times, point={"k1": 0.04, "k2": 1e4})
    data = np.random.default_rng(0).normal(truth.u[:, [0, 2]], 0.01)
    noise_sd = pm.HalfNormal("noise_sd", 0.05)
    pmpdae.Observed("y", problem, scheme, times, H=[0, 2], noise_sd=noise_sd, observed=data)
    pm.sample(random_seed=0)
"""
CLOSED_FORM = """
import numpy as np
import pymc as pm

times = np.linspace(0.1, 1, 10)
data = np.random.default_rng(0).normal(np.exp(-0.3 * times), 0.01)
with pm.Model():
    rate = pm.LogNormal("rate", -1, 0.5)
    pm.Normal("y", pm.math.exp(-rate * times), 0.01, observed=data)
    pm.sample(random_seed=0)
"""


class _Sampled(Exception):
    """Ends a script after its first `pm.sample`."""


def until_sampled(script: str) -> float:
    """The time by the clock of a script, from after its imports to the end of its sampling."""
    body, names, sample = ast.parse(script).body, {"__name__": "__main__"}, pm.sample
    imports: list[ast.stmt] = [x for x in body if isinstance(x, ast.Import | ast.ImportFrom)]
    exec(compile(ast.Module(imports, []), "script", "exec"), names)

    def last_sample(*arguments: object, **options: object) -> None:
        sample(*arguments, **options | {"chains": 2, "cores": 1, "quiet": True})
        raise _Sampled

    start = time.perf_counter()
    with (
        TemporaryDirectory() as folder,
        chdir(folder),
        patch.object(pm, "sample", last_sample),
        patch.object(rehearsal, "parent_process", lambda: None),  # as a user's script has none
        suppress(_Sampled),
    ):
        exec(script, names)
    return time.perf_counter() - start


def _cold_and_warm(name: str, script: str, cores: int) -> Row:
    row: Row = {"model": name, "cores": cores}
    with TemporaryDirectory() as folder:
        flags = {
            "PYTENSOR_FLAGS": f"{os.environ.get('PYTENSOR_FLAGS', '')},base_compiledir={folder}"
        }
        before = 0
        for cache in "empty", "filled":
            seconds = isolated(until_sampled, script, cores=cores, environment=flags)
            kernels = sum(each.is_file() for each in Path(folder, "pmpdae").rglob("*"))
            row |= {f"{cache} cache (s)": seconds, f"{cache} cache, kernels": kernels - before}
            before = kernels
    return row


def measure(quick: bool) -> Findings:
    rows = [
        _cold_and_warm("Robertson", ROBERTSON, 1),
        _cold_and_warm("Robertson", ROBERTSON, 2),
        _cold_and_warm("closed form", CLOSED_FORM, 1),
    ]
    if not rows[0]["empty cache, kernels"]:
        raise RuntimeError("No kernel was counted on an empty cache: the count is broken.")
    alone, helped, plain = column(rows, "empty cache (s)")
    warm = rows[0]["filled cache (s)"]
    again = int(rows[0]["filled cache, kernels"])
    targets = [
        at_most(
            f"Robertson's fit from an empty cache ({alone:.0f} s), over a closed form",
            alone / plain,
            3,
        ),
        at_most(f"The same with a second core ({helped:.0f} s)", helped / plain, 3),
        at_most(f"Kernels that its second run ({warm:.0f} s) compiles", again, 0, ""),
    ]
    return Findings(targets, {"startup": rows})
