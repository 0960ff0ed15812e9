import numpy as np
import pytensor.tensor as pt
import pytest

import pmpdae
from pmpdae._mesh.resolution import refinement, resolution_of
from tests.mesh.rods import rod

skfem = pytest.importorskip("skfem")


def on(mesh, element=None):
    from skfem.models.poisson import laplace

    basis = skfem.Basis(mesh, element or mesh.elem())
    return resolution_of(pmpdae.PDAE(laplace.assemble(basis), u0=np.zeros(basis.N)))


@pytest.mark.parametrize(
    "mesh",
    [
        skfem.MeshLine().refined(4),
        skfem.MeshTri.init_circle(2),
        skfem.MeshTri.init_lshaped().refined(2),
        skfem.MeshQuad().refined(2),
        skfem.MeshHex().refined(2),
    ],
    ids=lambda mesh: type(mesh).__name__,
)
def test_halved_cells_are_seen_in_any_dimension(mesh):
    coarse = on(mesh)
    assert coarse.is_mesh and refinement(coarse, on(mesh.refined())) == 2


def test_other_refinements():
    rods = [resolution_of(rod(1.0, cells)) for cells in (16, 20, 48)]
    assert refinement(rods[0], rods[1]) == 1.25 and refinement(rods[0], rods[2]) == 3
    mesh = skfem.MeshTri().refined(3)
    assert 1.4 < refinement(on(mesh), on(mesh, skfem.ElementTriP2())) < 2


def test_a_mesh_is_seen_in_f_and_none_in_a_network():
    upwind = pmpdae.PDAE(f=lambda t, u: pt.concatenate([[0.0], u[:-1]]) - u, u0=np.ones(30))
    assert resolution_of(upwind).is_mesh
    pools = pmpdae.PDAE(f=lambda t, u: u[0] * np.arange(30) - u, u0=np.ones(30))
    assert not resolution_of(pools).is_mesh
    assert not resolution_of(pmpdae.models.fitzhugh_nagumo()).is_mesh
