"""A fit on a coarse mesh that two finer ones correct, beside the fit on the finest."""

import time

import numpy as np
import pymc as pm
import scipy.sparse as sp
import skfem
from skfem.helpers import dot, grad
from skfem.models.poisson import mass

import pmpdae
from benchmarks.findings import Findings, Row, at_most
from benchmarks.sampling import Fit, sample
from benchmarks.tasks import Array
from benchmarks.testset import Symbolic
from benchmarks.timing import isolated
from pmpdae import fem

TRUTH = np.array([0.1, 0.3, -0.2, 0.15])  # of four cosine modes in log κ
TIMES = np.array([0.0125, 0.025, 0.05, 0.1])
SENSORS = np.random.default_rng(0).uniform(0.1, 0.9, (2, 16))
NOISE_SD = 0.003  # of readings up to about 0.6
SCHEME = pmpdae.Radau(rtol=1e-4, atol=1e-5)


@skfem.BilinearForm
def _conduction(u, v, w):  # type: ignore[no-untyped-def]
    return np.exp(w.log_kappa) * dot(grad(u), grad(v))


def _plate(theta: Symbolic, cells: int, element: skfem.Element | None = None) -> tuple:
    """A plate with a cold edge that is warmed near its middle, and its sensors."""
    mesh = skfem.MeshTri.init_tensor(*2 * [np.linspace(0, 1, cells + 1)])
    basis = skfem.Basis(mesh, element or skfem.ElementTriP1())
    x, y = basis.doflocs
    modes = np.stack(
        [np.cos(np.pi * i * x) * np.cos(np.pi * j * y) for i, j in np.ndindex(2, 2)], 1
    )
    M = mass.assemble(basis)
    problem = pmpdae.PDAE(
        A=fem.assemble(_conduction, basis, log_kappa=modes @ theta),
        M=M,
        f=M @ (40 * np.exp(-((x - 0.45) ** 2 + (y - 0.55) ** 2) / 0.05)),
        B=sp.eye_array(basis.N, format="csr")[basis.get_dofs().all()],
        u0=np.zeros(basis.N),
    )
    return problem, basis.probes(SENSORS)


def _readings() -> Array:
    """From cubic elements, which are as good as exact."""
    problem, H = _plate(TRUTH, 24, skfem.ElementTriP3())
    u = pmpdae.solve(problem, pmpdae.Radau(), TIMES).u.values
    return np.random.default_rng(1).normal(u @ H.T, NOISE_SD)


def _fit(meshes: list[int], readings: Array, draws: int) -> tuple[Fit, float]:
    """With all the time that it takes, from building the model to the last draw."""
    start = time.process_time()
    with pm.Model() as model:
        theta = pm.Normal("theta", 0, 0.3, shape=TRUTH.size)
        (problem, H), *finer = (_plate(theta, cells) for cells in meshes)
        pmpdae.Observed(
            "y", problem, SCHEME, TIMES, H=H, finer=finer, noise_sd=NOISE_SD, observed=readings
        )
    return sample(model, draws, draws, adaptation="low_rank"), time.process_time() - start


def measure(quick: bool) -> Findings:
    coarse, draws = (4, 50) if quick else (16, 500)
    readings = isolated(_readings)
    ways = {
        "coarse": [coarse],
        "corrected": [coarse, 2 * coarse, 4 * coarse],
        "finest": [4 * coarse],
    }
    rows: list[Row] = []
    seconds = {}
    for way, meshes in ways.items():
        if way != "coarse":  # so that what is timed is a second process
            isolated(_fit, meshes, readings, 5)
        fit, seconds[way] = isolated(_fit, meshes, readings, draws)
        errors = (fit.draws.mean(axis=(0, 1)) - TRUTH) / fit.draws.std(axis=(0, 1))
        rows.append(
            {
                "mesh": way,
                "nodes sampled on": (meshes[0] + 1) ** 2,
                "largest distance from the truth, in sd": float(np.abs(errors).max()),
                **fit.summary,
                "in all (s)": seconds[way],
            }
        )
    what = "A fit corrected by two finer meshes, over the fit on the finest: all the time"
    return Findings([at_most(what, seconds["corrected"] / seconds["finest"], 0.2)], {"finer": rows})
