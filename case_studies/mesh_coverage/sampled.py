"""A few cells once more as a user would fit them: by `Observed`, NUTS and `check_mesh`."""

import numpy as np
import pandas as pd
import pymc as pm
import scipy.sparse as sp
from pytensor.tensor import TensorVariable

import pmpdae
from case_studies.mesh_coverage import cases, study
from case_studies.mesh_coverage.cases import CASES, PRIOR_SD, Discretised
from pmpdae import fem
from pmpdae._ops.sensors import Reader

CELLS = [("smooth", 9, 0.002, 8), ("re-entrant corner", 1, 0.002, 8), ("flux readings", 9, 0.02, 8)]
LONG = 1e3  # two steps of this length reach the steady state


def problem_on(
    mesh: Discretised, unknowns: TensorVariable, count: int
) -> tuple[pmpdae.PDAE, Reader]:
    """The two experiments are a batch."""
    kappa = mesh.case.background(mesh.points) * np.exp(
        cases.modes(mesh.points)[..., :count] @ unknowns
    )
    problem = pmpdae.PDAE(
        A=fem.assemble(
            cases.conduction, mesh.basis, kappa=kappa, velocity=mesh.case.velocity(mesh.points)
        ),
        M=mesh.mass,
        f=mesh.loads.T,
        B=sp.eye_array(mesh.basis.N, format="csr")[mesh.edge],
        g=mesh.edge_values.T,
        u0=np.zeros(mesh.basis.N),
        project_u0=True,
    )
    if mesh.case.reads_flux:
        return problem, lambda t, u, multiplier: mesh.H.toarray() @ multiplier
    return problem, mesh.H


def compare(name: str, count: int, noise: float, cells: int) -> dict[str, object]:
    """On the cell's first data set: the same truth and noise, but with no quadratics."""
    case = CASES[name]
    cell = study.Cell(case, count, noise, cells, 2, 1)
    (truth,), cheap = cell.truth, study.corrected_fit(cell).posterior
    errors = cell.data[0] - study.readings_on(case, None).of_first(count)(truth)
    data = cases.exactly(case).readings(np.pad(truth, (0, PRIOR_SD.size - count))) + errors

    with pm.Model():
        unknowns = pm.Normal("unknowns", 0, cell.prior_sd)
        meshes = [cases.on_mesh(case, cells << k) for k in range(3)]
        (problem, H), *finer = (problem_on(each, unknowns, count) for each in meshes)
        pmpdae.Observed(
            "y",
            problem,
            pmpdae.ImplicitEuler(LONG),
            [2 * LONG],
            H=H,
            finer=finer,
            noise_sd=cell.sd[0],
            observed=data.reshape(2, 1, -1),
        )
        idata = pm.sample(tune=400, chains=2, nuts={"adaptation": "low_rank"}, random_seed=0)
        check = pmpdae.check_mesh(idata)

    draws = idata["posterior"]["unknowns"].values.reshape(-1, count)
    mean, sd = cheap.mean[0, :count], cheap.sd[0, :count]
    (verdict,) = study.check_corrected(cell, study.corrected_fit(cell), 1)
    return {
        "problem": name,
        "unknowns": count,
        "noise": noise,
        "means differ by, in sd": np.abs((draws.mean(axis=0) - mean) / sd).max(),
        "sds differ by": np.abs(draws.std(axis=0) / sd - 1).max(),
        "the study passes it": study.passes(verdict),
        "check_mesh": check.status,
    }


def table() -> pd.DataFrame:
    return pd.DataFrame([compare(*each) for each in CELLS])
