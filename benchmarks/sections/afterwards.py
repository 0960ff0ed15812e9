"""What follows a fit on a mesh, beside the sampling: the step check, predictions and the report.

There are only four unknowns, so the sampling is about as cheap as it gets.
"""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time

import numpy as np
import nutpie
import pymc as pm
import skfem

import pmpdae
from benchmarks.findings import Findings, Row, at_most, column
from benchmarks.timing import cpu_seconds, isolated
from pmpdae._schemes.base import Scheme
from pmpdae._types import Floats

TIMES = np.linspace(0.0125, 0.1, 8)
NOISE = 0.005
SCHEMES = {  # the second is too coarse, which is the dearer case for the check
    "tolerances": pmpdae.Radau(rtol=1e-3, atol=1e-4),
    "even steps": pmpdae.ImplicitEuler(0.0125),
}


def plate(refinements: int, scheme: Scheme) -> pm.Model:
    """It cools through its edge, and the logarithm of its conductivity is bilinear."""
    basis = skfem.Basis(skfem.MeshTri().refined(refinements), skfem.ElementTriP1())
    H = basis.probes(np.mgrid[1:5, 1:5].reshape(2, -1) / 5)
    x, y = 2 * basis.doflocs - 1
    terms = np.column_stack([np.ones(basis.N), x, y, x * y])

    def problem(weights: Floats) -> pmpdae.PDAE:
        return pmpdae.models.heat_2d(basis, lambda x, y: np.exp(terms @ weights))

    truth = problem(np.array([0.1, 0.3, -0.2, 0.2]))
    exact = pmpdae.solve(truth, pmpdae.Radau(), TIMES, progressbar=False).u.values @ H.T
    data = np.random.default_rng(0).normal(exact, NOISE)
    with pm.Model() as model:
        unknown = problem(pm.Normal("weights", 0, 0.5, shape=4))
        pmpdae.Observed("y", unknown, scheme, TIMES, H=H, noise_sd=NOISE, observed=data)
    return model


def costs(name: str, refinements: int, draws: int, folder: Path) -> Row:
    model = plate(refinements, SCHEMES[name])
    compiled = nutpie.compile_pymc_model(model)
    sample = partial(nutpie.sample, compiled, seed=0, progress_bar=False)
    sample(draws=1, tune=1, chains=1)  # so that no compiling counts as sampling
    start = process_time()
    idata = sample(draws=draws, tune=300, chains=2)
    sampling = process_time() - start
    quiet = {"model": model, "progressbar": False}
    calls = {
        "check_step": lambda: pmpdae.check_step(idata.copy(), **quiet),
        "predict": lambda: pmpdae.predict(idata, "y", TIMES, **quiet),
        "report": lambda: pmpdae.report(idata, folder / "plate.html", **quiet),
    }
    row: Row = {"scheme": name, "nodes": (2**refinements + 1) ** 2, "sampling (s)": sampling}
    return row | {f"{key} / sampling": cpu_seconds(call) / sampling for key, call in calls.items()}


def measure(quick: bool) -> Findings:
    refinements, draws = (3, 50) if quick else (5, 500)
    with TemporaryDirectory() as folder:
        rows = [isolated(costs, name, refinements, draws, Path(folder)) for name in SCHEMES]
    targets = [
        at_most(
            f"`{name}` on a mesh, over the sampling", max(column(rows, f"{name} / sampling")), 1
        )
        for name in ("check_step", "predict", "report")
    ]
    return Findings(targets, {"afterwards": rows})
