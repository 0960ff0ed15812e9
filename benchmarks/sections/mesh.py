"""Finite-element problems: in units of one `splu`, beside release 2, as they grow, and in NUTS."""

import io
import json
import os
import subprocess
import sys
import tarfile
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pymc as pm

import pmpdae
from benchmarks import meshes
from benchmarks.findings import Findings, Row, Target, at_least, at_most
from benchmarks.meshes import Array
from benchmarks.sampling import sample
from benchmarks.timing import added_bytes, fastest, isolated
from pmpdae._schemes.base import Scheme

ROOT = Path(__file__).parents[2]
RELEASE_2 = "5e36e58"

# By the name of each case: what it is, and its target.
IN_UNITS = {
    "plate": ("The plate with `Radau()`", 25),
    "membrane": ("`steady_state` on Aristoff and Bangerth's benchmark", 1),
    "stokes": ("Taylor–Hood Stokes in 10 Radau steps", 8),
    "pressure": ("The same with the pressure as an algebraic state", 16),
}
BESIDE_RELEASE_2 = {
    "readings": ("the plate with `Radau(dt)`, readings off the grid", 10),
    "knots": ("the plate with `Radau(dt)`, knots off the grid", 10),
    "navier-stokes": ("Navier–Stokes on the mesh of Stokes", 8),
    "diffusion": ("nonlinear diffusion on 10,201 nodes", 8),
    "cube": ("heat on 21³ nodes, with tolerances", 8),
}
AGREEMENT = 1e-3  # of the two releases' results, which is the loosest of the tolerances


def _in_units(quick: bool) -> list[Row]:
    rows: list[Row] = []
    for name in IN_UNITS:
        case = meshes.CASES[name](quick)
        seconds, unit = fastest([case.compiled(), case.unit()], 1.0)
        rows.append({"case": name, "seconds": seconds, "unit (s)": unit, "units": seconds / unit})
    return rows


def _timed(name: str, quick: bool, folder: str | Path) -> tuple[float, Array]:
    """The seconds and the results of a case, with the pmpdae in this folder."""
    command = [sys.executable, "-m", "benchmarks.meshes", name, *["--quick"] * quick]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    printed = subprocess.check_output(command, cwd=folder, env=environment)
    seconds, *results = json.loads(printed)
    return seconds, np.concatenate([np.divide(each, np.abs(each).max()) for each in results])


def _beside_release_2(quick: bool) -> list[Row]:
    """No rows if this is no clone that holds that release."""
    archive = subprocess.run(["git", "archive", RELEASE_2, "pmpdae"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        return []
    rows: list[Row] = []
    with TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        for name in BESIDE_RELEASE_2:
            now, ours = _timed(name, quick, ROOT)
            then, theirs = _timed(name, quick, folder)
            difference = float(abs(ours - theirs).max())
            if not difference < AGREEMENT:
                raise RuntimeError(f"On {name}, the two releases differ by {difference:.0e}.")
            row: Row = {"case": name, "seconds": now, "release 2 (s)": then}
            rows.append(row | {"speed-up": then / now, "relative difference": difference})
    return rows


def _growth(cells: tuple[int, int]) -> list[Row]:
    runs = [meshes.Plate(meshes.box(k)).case(meshes.tolerances(1e-3)).compiled() for k in cells]
    times = fastest(runs, 2.0)
    return [
        {"nodes": (k + 1) ** 2, "seconds": seconds, "memory (MB)": added_bytes(run) / 1e6}
        for k, seconds, run in zip(cells, times, runs, strict=True)
    ]


def plate_model(plate: meshes.Plate, scheme: Scheme) -> pm.Model:
    """The modes of ln κ, from the plate's readings with a noise of 2 % of the largest."""
    exact = plate.read(plate.problem(plate.theta), pmpdae.Radau()).eval(mode="FAST_COMPILE")
    noise_sd = 0.02 * exact.max()
    readings = np.random.default_rng(1).normal(exact, noise_sd)
    with pm.Model() as model:
        theta = pm.Normal("theta", 0, 0.3, shape=plate.theta.size)
        pm.Normal("y", plate.read(plate.problem(theta), scheme), noise_sd, observed=readings)
    return model


def _sampling(draws: int) -> list[Row]:
    plate = meshes.Plate(meshes.box(16))
    schemes = [meshes.tolerances(1e-3), pmpdae.Radau(), pmpdae.Radau(meshes.TIMES[-1] / 64)]
    fits = [sample(plate_model(plate, x), draws, draws, adaptation="low_rank") for x in schemes]
    return [{"scheme": str(x), **fit.summary} for x, fit in zip(schemes, fits, strict=True)]


def _ratio(rows: list[Row], name: str) -> float:
    return float(rows[1][name]) / float(rows[0][name])


def measure(quick: bool) -> Findings:
    units = isolated(_in_units, quick)
    releases = isolated(_beside_release_2, quick)
    growth = isolated(_growth, (20, 65) if quick else (64, 205))
    *adaptive, fine = fits = isolated(_sampling, 100 if quick else 200)

    targets = [
        at_most(what, float(row["units"]), most, " units")
        for row, (what, most) in zip(units, IN_UNITS.values(), strict=True)
    ]
    speed_ups = {row["case"]: float(row["speed-up"]) for row in releases}
    for name, (what, least) in BESIDE_RELEASE_2.items():
        what = f"Speed over release 2: {what}"
        unmeasured = Target(what, "needs the history", f"≥ {least}×", None)
        targets.append(at_least(what, speed_ups[name], least) if releases else unmeasured)
    gradients = max(_ratio([fine, each], "gradients per draw") for each in adaptive)
    divergences = sum(int(each["divergences"]) for each in adaptive)
    targets += [
        at_most("Time of the plate with ten times its nodes", _ratio(growth, "seconds"), 25),
        at_most("Its memory", _ratio(growth, "memory (MB)"), 15),
        at_most("Divergences of NUTS on a small plate, with tolerances", divergences, 0, ""),
        at_most("Its gradients per draw over those on a fine grid", gradients, 1.3),
    ]
    tables = {"mesh": units, "mesh-releases": releases, "mesh-growth": growth, "mesh-nuts": fits}
    return Findings(targets, {name: rows for name, rows in tables.items() if rows})
