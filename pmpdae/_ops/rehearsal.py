"""A first fit's kernels, compiled by a second process while the first compiles PyMC's graphs.

Most kernels do not depend on the model, but which of them it needs shows only as it runs. So the
second process takes the gradient of a stand-in with the same scheme, size and kinds of matrix, and
leaves its kernels in the cache. Nothing waits for it: what is not there yet is compiled as ever.
"""

import atexit
import json
import os
import subprocess
import sys
from contextlib import suppress
from hashlib import sha256
from importlib import import_module
from importlib.metadata import version
from multiprocessing import parent_process
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
import scipy.sparse as sp

from pmpdae._forms.form import STATE
from pmpdae._graphs.operator import Operator
from pmpdae._kernels.linking import MACHINERY
from pmpdae._kernels.problem import FEW_STATES
from pmpdae._ops.integrate_op import apply_batched
from pmpdae._problem.pdae import PDAE, parts_of
from pmpdae._problem.times import read_times
from pmpdae._schemes.base import Scheme
from pmpdae._solver.inputs import discretise, grid_of, program_of
from pmpdae._solver.resources import cores

SIDE = 30  # of the square that stands in for every large problem: too wide to pass for a band
ROD_STATES = 40  # likewise, for those whose rows have few entries
ROD_ENTRIES = 3
STEP = 0.25
TIMES = [0.4, 1.0]  # off the grid, and on it


class StandIn(NamedTuple):
    """What decides most of the kernels that a solve needs."""

    scheme_module: str
    scheme: str
    is_adaptive: bool
    n: int
    m: int
    has_stiffness: bool
    is_nonlinear: bool

    @property
    def receipt(self) -> Path:
        """A file that says that it has been rehearsed."""
        key = sha256(f"{self}{MACHINERY}{version('pmpdae')}".encode()).hexdigest()[:24]
        return Path(pytensor.config.base_compiledir, "pmpdae", "rehearsed", key)


def _stand_in(problem: PDAE, scheme: Scheme) -> StandIn:
    parts = parts_of(problem)
    entries = parts.A._pattern.places.size
    n, m = problem.n, problem.m
    if n > FEW_STATES:
        n = SIDE**2 if entries > ROD_ENTRIES * n else ROD_STATES
        m = min(m, 1)
    kind = type(scheme)
    f = parts.functions.code.f
    is_nonlinear = f is not None and STATE in f.whole.reads
    return StandIn(kind.__module__, kind.__name__, scheme.adaptive, n, m, entries > 0, is_nonlinear)


def _laplacian(n: int) -> sp.sparray:
    if n == SIDE**2:
        return sp.kronsum(_laplacian(SIDE), _laplacian(SIDE))
    return 2 * sp.eye_array(n) - sp.eye_array(n, k=1) - sp.eye_array(n, k=-1)


def rehearse(stand_in: StandIn) -> None:
    n, m = stand_in.n, stand_in.m
    rate = pt.dscalar()
    problem = PDAE(
        Operator(_laplacian(n)) * rate if stand_in.has_stiffness else None,
        np.eye(m, n) if m else None,
        lambda t, u: -rate * (u**2 if stand_in.is_nonlinear else np.ones(n)),
        np.ones(m) if m else None,
        u0=np.ones(n),
    )
    kind = getattr(import_module(stand_in.scheme_module), stand_in.scheme)
    scheme = kind() if stand_in.is_adaptive else kind(STEP)
    inputs = discretise(problem, scheme, grid_of(problem, scheme, read_times(TIMES)))
    u, _, _ = apply_batched(program_of(problem, scheme), inputs)
    pytensor.function([rate], pt.grad(u.sum(), rate), "FAST_COMPILE")(1.0)
    stand_in.receipt.parent.mkdir(parents=True, exist_ok=True)
    stand_in.receipt.touch()


def main() -> None:
    rehearse(StandIn(*json.loads(sys.argv[1])))


_running: dict[StandIn, subprocess.Popen[bytes]] = {}


def _has_a_core_to_spare() -> bool:
    """A worker has none, nor has a process that was told to keep to one thread."""
    if parent_process() is not None or os.environ.get("OMP_NUM_THREADS") == "1":
        return False
    return cores() > 1 + sum(each.poll() is None for each in _running.values())


def _stop(process: subprocess.Popen[bytes], owner: int) -> None:
    if os.getpid() == owner:  # and not a fork
        process.kill()
        process.wait()


def start_rehearsal(problem: PDAE, scheme: Scheme) -> None:
    """Once for each kind of problem, if the cache is in use."""
    is_python = sys.executable and not getattr(sys, "frozen", False)
    if not (is_python and pytensor.config.numba__cache and _has_a_core_to_spare()):
        return
    stand_in = _stand_in(problem, scheme)
    is_ours = stand_in.scheme_module.startswith("pmpdae.")
    if not is_ours or stand_in in _running or stand_in.receipt.exists():
        return
    flags = os.environ.get("PYTENSOR_FLAGS", "")
    environment = os.environ | {
        "PYTENSOR_FLAGS": f'{flags},base_compiledir="{pytensor.config.base_compiledir}"',
        "PYTHONPATH": os.pathsep.join(sys.path),
    }
    script = f"from {__name__} import main; main()"
    with suppress(OSError):  # it would have saved time, and nothing else
        _running[stand_in] = process = subprocess.Popen(
            [sys.executable, "-c", script, json.dumps(stand_in)],
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        atexit.register(_stop, process, os.getpid())
