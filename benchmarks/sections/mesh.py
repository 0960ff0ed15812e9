"""Finite-element problems: in units of one `splu`, as they grow, and in NUTS."""

import numpy as np
import pymc as pm

import pmpdae
from benchmarks import meshes
from benchmarks.findings import Findings, Row, at_most
from benchmarks.sampling import sample
from benchmarks.timing import added_bytes, fastest, isolated
from pmpdae._schemes.base import Scheme

# By the name of each case: what it is, and its target.
IN_UNITS = {
    "plate": ("The plate with `Radau()`", 25),
    "membrane": ("`steady_state` on Aristoff and Bangerth's benchmark", 1),
    "stokes": ("Taylor–Hood Stokes in 10 Radau steps", 8),
    "pressure": ("The same with the pressure as an algebraic state", 16),
}


def _in_units(quick: bool) -> list[Row]:
    rows: list[Row] = []
    for name in IN_UNITS:
        case = meshes.CASES[name](quick)
        seconds, unit = fastest([case.compiled(), case.unit()], 1.0)
        rows.append({"case": name, "seconds": seconds, "unit (s)": unit, "units": seconds / unit})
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
    growth = isolated(_growth, (20, 65) if quick else (64, 205))
    *adaptive, fine = fits = isolated(_sampling, 100 if quick else 200)

    targets = [
        at_most(what, float(row["units"]), most, " units")
        for row, (what, most) in zip(units, IN_UNITS.values(), strict=True)
    ]
    gradients = max(_ratio([fine, each], "gradients per draw") for each in adaptive)
    divergences = sum(int(each["divergences"]) for each in adaptive)
    targets += [
        at_most("Time of the plate with ten times its nodes", _ratio(growth, "seconds"), 25),
        at_most("Its memory", _ratio(growth, "memory (MB)"), 15),
        at_most("Divergences of NUTS on a small plate, with tolerances", divergences, 0, ""),
        at_most("Its gradients per draw over those on a fine grid", gradients, 1.3),
    ]
    return Findings(targets, {"mesh": units, "mesh-growth": growth, "mesh-nuts": fits})
