"""The README's example from an empty cache, beside a PyMC model with a closed form."""

import ast
import os
import re
import time
from contextlib import chdir, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import pymc as pm

from benchmarks.findings import Findings, Row, at_most, column
from benchmarks.timing import isolated

README = Path(__file__).parents[2] / "README.md"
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


def example() -> str:
    return str(re.findall(r"^```python\n(.*?)^```", README.read_text("utf-8"), re.S | re.M)[0])


def until_sampled(script: str) -> float:
    """The processor time of a script from after its imports to the end of its sampling."""
    body, names, sample = ast.parse(script).body, {"__name__": "__main__"}, pm.sample
    imports: list[ast.stmt] = [x for x in body if isinstance(x, ast.Import | ast.ImportFrom)]
    exec(compile(ast.Module(imports, []), "script", "exec"), names)

    def last_sample(*arguments: object, **options: object) -> None:
        sample(*arguments, **options | {"chains": 2, "cores": 1, "quiet": True})
        raise _Sampled

    def clock() -> float:  # a C compiler, if PyTensor calls one, counts too
        return time.process_time() + os.times().children_user + os.times().children_system

    start = clock()
    with (
        TemporaryDirectory() as folder,
        chdir(folder),
        patch.object(pm, "sample", last_sample),
        suppress(_Sampled),
    ):
        exec(script, names)
    return clock() - start


def _cold_and_warm(name: str, script: str) -> Row:
    row: Row = {"model": name}
    with TemporaryDirectory() as folder:
        flags = f"{os.environ.get('PYTENSOR_FLAGS', '')},base_compiledir={folder}"
        before = 0
        for cache in "empty", "filled":
            seconds = isolated(until_sampled, script, environment={"PYTENSOR_FLAGS": flags})
            kernels = sum(each.is_file() for each in Path(folder, "pmpdae").rglob("*"))
            row |= {f"{cache} cache (s)": seconds, f"{cache} cache, kernels": kernels - before}
            before = kernels
    return row


def measure(quick: bool) -> Findings:
    rows = [_cold_and_warm("README", example()), _cold_and_warm("closed form", CLOSED_FORM)]
    if not rows[0]["empty cache, kernels"]:
        raise RuntimeError("No kernel was counted on an empty cache: the count is broken.")
    (cold, plain), (warm, _) = (column(rows, f"{x} cache (s)") for x in ("empty", "filled"))
    again = int(rows[0]["filled cache, kernels"])
    targets = [
        at_most(
            f"The README's example from an empty cache ({cold:.0f} s), over a closed form",
            cold / plain,
            3,
        ),
        at_most(f"Kernels that its second run ({warm:.0f} s) compiles", again, 0, ""),
    ]
    return Findings(targets, {"startup": rows})
