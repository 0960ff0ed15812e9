"""A whole inverse problem: a conductivity field from temperatures, with its report."""

import time
from pathlib import Path
from tempfile import TemporaryDirectory

import arviz as az
import numpy as np
import pymc as pm
import scipy.sparse as sp
import skfem
from skfem.helpers import dot, grad
from skfem.models.poisson import mass

import pmpdae
from benchmarks.findings import Findings, Row, at_least, at_most
from benchmarks.timing import isolated
from pmpdae import fem

CONDUCTION = skfem.BilinearForm(lambda u, v, w: w.kappa * dot(grad(u), grad(v)))
SOURCE = skfem.LinearForm(lambda v, w: 50 * np.exp(-8 * ((w.x - 0.5) ** 2).sum(0)) * v)
TIMES = np.linspace(0.01, 0.1, 10)
NOISE = 0.01  # the warmest sensor reaches about 1.5


def plate(refinements: int) -> pm.Model:
    """Heated in the middle and cold at the edge, with two inclusions to be found."""
    basis = skfem.Basis(skfem.MeshTri().refined(refinements), skfem.ElementTriP1())
    H = basis.probes(np.mgrid[1:7, 1:7].reshape(2, -1) / 7)

    def problem(kappa: object) -> pmpdae.PDAE:
        return pmpdae.PDAE(
            A=fem.assemble(CONDUCTION, basis, kappa=kappa),
            M=fem.assemble(mass, basis),
            B=sp.eye_array(basis.N, format="csr")[basis.get_dofs().all()],
            f=fem.assemble(SOURCE, basis),
            u0=np.zeros(basis.N),
        )

    def inclusion(x: float, y: float) -> np.ndarray:
        return np.exp(-15 * ((basis.doflocs.T - [x, y]) ** 2).sum(1))

    truth = np.exp(inclusion(0.3, 0.65) - inclusion(0.7, 0.35))
    exact = pmpdae.solve(problem(truth), pmpdae.Radau(), TIMES, progressbar=False).u.values @ H.T
    data = np.random.default_rng(0).normal(exact, NOISE)
    with pm.Model() as model:
        prior = pm.gp.HSGP(m=[8, 8], c=1.6, cov_func=0.5**2 * pm.gp.cov.Matern52(2, ls=0.3))
        kappa = fem.Field("kappa", basis, np.exp(prior.prior("z", basis.doflocs.T)))
        scheme = pmpdae.Radau(rtol=1e-3, atol=1e-3)
        pmpdae.Observed("y", problem(kappa), scheme, TIMES, H=H, noise_sd=NOISE, observed=data)
    return model


def fit(refinements: int, tune: int, draws: int, folder: Path) -> Row:
    start = time.process_time()
    model = plate(refinements)
    options = {"nuts": {"adaptation": "low_rank"}, "random_seed": 0, "progressbar": False}
    idata = pm.sample(draws, tune=tune, chains=2, model=model, **options)
    sampled = time.process_time()
    pmpdae.report(idata, folder / "inverse.html", model)
    end = time.process_time()
    ess = az.ess(idata, var_names=["z_hsgp_coeffs", "kappa"], method="bulk")
    return {
        "nodes": idata["posterior"]["kappa"].shape[-1],
        "coefficients": idata["posterior"]["z_hsgp_coeffs"].shape[-1],
        "draws": 2 * draws,
        "least bulk ESS": min(float(each.min()) for each in ess.data_vars.values()),
        "divergences": int(idata["sample_stats"]["diverging"].sum()),
        "building and sampling (s)": sampled - start,
        "report (s)": end - sampled,
    }


def measure(quick: bool) -> Findings:
    with TemporaryDirectory() as folder:
        row = isolated(fit, 4, 100, 50, Path(folder))  # which also fills the cache
        if not quick:
            row = isolated(fit, 5, 300, 400, Path(folder))
    minutes = (float(row["building and sampling (s)"]) + float(row["report (s)"])) / 60
    what = f"{row['coefficients']} coefficients on {row['nodes']:,} nodes"
    targets = [
        at_most(f"A fit of {what}, with its report", minutes, 5, " CPU-min"),
        at_least("Its least bulk ESS", int(row["least bulk ESS"]), 400, ""),
    ]
    return Findings(targets, {"inverse": [row]})
