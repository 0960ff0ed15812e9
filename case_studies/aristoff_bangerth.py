"""Aristoff and Bangerth's benchmark: 64 conductivities of a square, from 169 readings.

−∇·(a ∇u) = 10 with u = 0 on the edge, by bilinear elements on 32 × 32 cells. The conductivity a is
constant on each of 8 × 8 blocks (SIAM Review 65, 2023; arXiv:2102.07263).

The data are a table with the columns i, j and z, for u at (i / 14, j / 14). A second table may give
means to compare with, in the columns k and mean. With no file, the study simulates the readings.
"""

import sys
from pathlib import Path

if not __package__:  # run as a file: import from the checkout, not from this folder
    sys.path[0] = str(Path(__file__).resolve().parents[1])

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import scipy.sparse as sp
import skfem
from matplotlib.figure import Figure
from pytensor.tensor import TensorVariable
from skfem.helpers import dot, grad
from skfem.models.poisson import unit_load

import pmpdae
from case_studies._command import (
    command_line,
    measured_or_simulated,
    posterior_table,
    save,
    show,
)
from case_studies._reader import Column, DataError, read_table
from pmpdae import fem
from pmpdae._types import Floats

BLOCKS, CELLS, SENSORS = 8, 32, 13  # along a side
NOISE_SD = 0.05
TRUTH = np.ones((BLOCKS, BLOCKS))
TRUTH[1:3, 1:3], TRUTH[5:7, 5:7] = 0.1, 10.0


@skfem.BilinearForm
def conduction(u, v, w):  # type: ignore[no-untyped-def]
    return w.a * dot(grad(u), grad(v))


def square(cells: int) -> skfem.Basis:
    mesh = skfem.MeshQuad.init_tensor(*2 * [np.linspace(0, 1, cells + 1)])
    return skfem.Basis(mesh, skfem.ElementQuad1(), intorder=2)


def on_cells(theta: TensorVariable, basis: skfem.Basis) -> TensorVariable:
    column, row = (BLOCKS * basis.mesh.p[:, basis.mesh.t].mean(axis=1)).astype(int)
    return theta[column + BLOCKS * row]


def readings(theta: TensorVariable, cells: int) -> TensorVariable:
    basis = square(cells)
    problem = pmpdae.PDAE(
        A=fem.assemble(conduction, basis, a=on_cells(theta, basis)[:, None]),
        B=sp.eye_array(basis.N, format="csr")[basis.get_dofs().all()],
        f=10 * unit_load.assemble(basis),
        u0=np.zeros(basis.N),
    )
    places = np.mgrid[1 : SENSORS + 1, 1 : SENSORS + 1].reshape(2, -1) / (SENSORS + 1)
    return pmpdae.Operator(basis.probes(places)) @ pmpdae.steady_state(problem)


def model_of(measured: Floats, cells: int = CELLS) -> pm.Model:
    with pm.Model() as model:
        # The benchmark's density exp(−ln² θ / 8) is one in θ itself, which makes it this.
        theta = pm.LogNormal("theta", 4, 2, shape=BLOCKS**2, initval=np.ones(BLOCKS**2))
        pm.Normal("z", readings(theta, cells), NOISE_SD, observed=measured)
    return model


def simulate() -> Floats:
    """On a mesh eight times as fine."""
    return np.asarray(readings(pt.constant(TRUTH.ravel()), 8 * CELLS).eval(mode="FAST_COMPILE"))


def _column(path: Path, keys: list[str], name: str, expected: pd.Index) -> Floats:
    table = read_table(path, [Column(each) for each in (*keys, name)]).set_index(keys).sort_index()
    if list(table.index) != list(expected):
        first, last = expected[0], expected[-1]
        raise DataError(f"It needs one row for each {', '.join(keys)} from {first} to {last}.")
    return table[name].to_numpy(float)


def read(path: Path) -> Floats:
    return _column(path, ["i", "j"], "z", pd.MultiIndex.from_product(2 * [range(1, SENSORS + 1)]))


def read_means(path: Path) -> Floats:
    return _column(path, ["k"], "mean", pd.RangeIndex(BLOCKS**2))


def picture(draws: Floats, reference: Floats, label: str) -> Figure:
    """`draws` is (draw, block)."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
    median = np.median(draws, axis=0).reshape(BLOCKS, BLOCKS)
    image = left.imshow(median, origin="lower", extent=(0, 1, 0, 1), norm="log")
    figure.colorbar(image, label="posterior median of θ")
    right.axline((1, 1), (10, 10), color="0.7", linewidth=1)
    right.loglog(reference, draws.mean(axis=0), "o", markersize=4)
    right.set(xlabel=label, ylabel="mean of this run")
    return figure


def main(argv: list[str] | None = None) -> None:
    parser = command_line("aristoff_bangerth", __doc__)
    parser.add_argument("path", nargs="?", type=Path, help="the readings")
    parser.add_argument("means", nargs="?", type=Path, help="published posterior means")
    options = parser.parse_args(argv)
    truth = "θ = 1 but for 0.1 and 10 on two squares of four blocks"
    measured = measured_or_simulated(options.path, read, simulate, truth)
    reference, label = TRUTH.ravel(), "true θ"
    if options.means:
        reference = measured_or_simulated(options.means, read_means, simulate, truth)
        label = "published mean"

    model = model_of(measured)
    draws, chains = (500, 2) if options.quick else (2000, 4)
    options_for_nuts = {"adaptation": "low_rank", "target_accept": 0.9}
    idata = pm.sample(
        draws, tune=500, chains=chains, model=model, nuts=options_for_nuts, random_seed=0
    )
    print(pmpdae.check_mesh(idata, [model_of(measured, k * CELLS) for k in (2, 4)], model))
    theta = idata["posterior"]["theta"].values.reshape(-1, BLOCKS**2)
    save(options.out, {"fit": idata}, {"means": picture(theta, reference, label)})
    print(f"Saved {pmpdae.report(idata, options.out / 'fit.html', model)}")

    table = posterior_table(idata, ["theta"]).assign(**{label: reference})
    show("The conductivity of each block, with x running fastest", table)
    print("\nA mean may rest on rare large values, which a run this short does not find.")


if __name__ == "__main__":
    main()
