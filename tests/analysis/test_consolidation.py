"""Biot's equations, whose mass has zero rows but no zero columns, against Terzaghi's series."""

import numpy as np
import pytensor.tensor as pt
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import pmpdae
from tests.helpers import check_gradient

skfem = pytest.importorskip("skfem")
MODULUS, PERMEABILITY = 4.0, 0.3  # λ + 2μ of the column, and the flux for a unit gradient


def column(cells, storage, tied=False):
    """A unit load on a top that drains. If `tied`, a rigid plate carries it."""
    from skfem.models import elasticity, general, poisson

    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 1, cells + 1), np.linspace(0, 1, cells + 1))
    solid = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))
    fluid = solid.with_element(skfem.ElementTriP1())
    stiffness = elasticity.linear_elasticity(2.0, 1.0).assemble(solid)
    divergence = general.divergence.assemble(solid, fluid)
    flow = PERMEABILITY * poisson.laplace.assemble(fluid)
    A = sp.block_array([[stiffness, -divergence.T], [None, flow]])
    no_solid, no_fluid = (sp.csr_array((each.N, each.N)) for each in (solid, fluid))
    squeeze = pmpdae.Operator(sp.block_array([[no_solid, None], [divergence, no_fluid]]))
    store = pmpdae.Operator(sp.block_diag([no_solid, poisson.mass.assemble(fluid)]))

    unit = sp.eye_array(A.shape[0], format="csr")
    top = solid.get_dofs(lambda x: x[1] == 1).all("u^2")
    pinned = [
        solid.get_dofs(lambda x: (x[0] == 0) | (x[0] == 1)).all("u^1"),
        solid.get_dofs(lambda x: x[1] == 0).all("u^2"),
        solid.N + fluid.get_dofs(lambda x: x[1] == 1).all(),
    ]
    ties = [unit[top[1:]] - unit[top[:-1]]] if tied else []
    B = sp.vstack([unit[np.concatenate(pinned)], *ties])
    surface = solid.boundary(mesh.facets_satisfying(lambda x: x[1] == 1))
    load = np.zeros(A.shape[0])
    load[: solid.N] = skfem.LinearForm(lambda v, w: -v[1]).assemble(surface)
    problem = pmpdae.PDAE(A, B, load, M=squeeze + storage * store, u0=0 * load, project_u0=True)
    return problem, solid.N + fluid.get_dofs(lambda x: x[1] == 0).all()


@pytest.mark.parametrize(
    ("cells", "storage", "tied"), [(30, 0.2, False), (16, 0.0, False), (16, 0.2, True)]
)
def test_the_pressure_at_the_bottom(cells, storage, tied, capfd):
    problem, bottom = column(cells, storage, tied)
    times = np.array([0.0, 0.4, 1.0])
    u = pmpdae.solve(problem, pmpdae.Radau(0.1), times, progressbar=False).u.values

    odd = np.arange(1, 4000, 2)[:, None]
    decay = np.exp(-((odd * np.pi / 2) ** 2) * PERMEABILITY / (storage + 1 / MODULUS) * times)
    series = (4 / np.pi / odd * np.sin(odd * np.pi / 2) * decay).sum(axis=0)
    assert_allclose(u[:, bottom].mean(axis=1), series / (1 + storage * MODULUS), atol=2e-3)
    assert capfd.readouterr() == ("", "")


def test_the_storage_may_be_unknown():
    storage = pt.dscalar("storage")
    problem, bottom = column(6, storage)
    u = pmpdae.integrate(problem, pmpdae.Radau(0.1), [0.25, 0.5])
    check_gradient(u[:, bottom], {storage: 0.2})
