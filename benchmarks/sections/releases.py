"""Finite-element problems beside release 2, which is taken from the repository's history."""

import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.findings import Findings, Row, Target, at_least
from benchmarks.history import ROOT, unpack
from benchmarks.meshes import Array
from benchmarks.timing import isolated

# By the name of each case: what it is, and its target.
CASES = {
    "readings": ("the plate with `Radau(dt)`, readings off the grid", 10),
    "knots": ("the plate with `Radau(dt)`, knots off the grid", 10),
    "navier-stokes": ("Navier–Stokes on the mesh of Stokes", 8),
    "diffusion": ("nonlinear diffusion on 10,201 nodes", 8),
    "cube": ("heat on 21³ nodes, with tolerances", 8),
}
AGREEMENT = 1e-3  # of the two releases' results, which is the loosest of the tolerances


def _timed(name: str, quick: bool, folder: Path) -> tuple[float, Array]:
    """The seconds and the scaled results of a case, with the pmpdae in this folder."""
    command = [sys.executable, "-m", "benchmarks.meshes", name, *["--quick"] * quick]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    printed = subprocess.check_output(command, cwd=folder, env=environment)
    seconds, *results = json.loads(printed)
    return seconds, np.concatenate([np.divide(each, np.abs(each).max()) for each in results])


def _compare(name: str, quick: bool, release_2: Path) -> Row:
    now, ours = _timed(name, quick, ROOT)
    then, theirs = _timed(name, quick, release_2)
    difference = float(abs(ours - theirs).max())
    if not difference < AGREEMENT:
        raise RuntimeError(f"On {name}, the two releases differ by {difference:.0e}.")
    return {
        "case": name,
        "seconds": now,
        "release 2 (s)": then,
        "speed-up": then / now,
        "relative difference": difference,
    }


def measure(quick: bool) -> Findings:
    with TemporaryDirectory() as folder:
        if not unpack(2, Path(folder)):
            return Findings([Target("Speed over release 2", "needs the history", "≥ 8×", None)])
        rows = [isolated(_compare, name, quick, Path(folder)) for name in CASES]
    targets = [
        at_least(f"Speed over release 2: {what}", float(row["speed-up"]), least)
        for row, (what, least) in zip(rows, CASES.values(), strict=True)
    ]
    return Findings(targets, {"releases": rows})
