import sys

import numpy as np
import pytensor.tensor as pt
import pytest

import pmpdae
from pmpdae.models import heat_2d
from tests.helpers import check_gradient, stiff_schemes

skfem = pytest.importorskip("skfem")


def test_moving_boundary_data_converge_at_second_order():
    def exact(t, x, y):
        return np.exp(-5 * 0.3 * t) * np.cos(x + 2 * y)

    def error(cells):
        problem = heat_2d(cells, 0.3, u0=lambda x, y: exact(0, x, y), boundary=exact)
        u = pmpdae.solve(problem, pmpdae.Midpoint(0.002), [0.2]).u.values[0]
        return np.abs(u - exact(0.2, *problem.nodes.T)).max()

    assert np.log2(error(12) / error(24)) == pytest.approx(2, abs=0.1)


def test_the_default_bump_decays_at_the_rate_that_a_reaction_leaves():
    problem = heat_2d(32, 0.1, source=lambda t, x, y, u: 0.5 * u)
    u = pmpdae.solve(problem, pmpdae.Midpoint(0.01), [0.3]).u.values[0]
    exact = np.exp(0.3 * (0.5 - 0.2 * np.pi**2)) * np.sin(np.pi * problem.nodes).prod(1)
    np.testing.assert_allclose(u, exact, atol=1.5e-3)


@stiff_schemes
def test_quadratic_elements_are_exact_on_a_paraboloid_and_so_is_the_heat_flow(Scheme):
    def exact(t, x, y):
        return x**2 + y**2 + (4 * 0.5 + 3) * t

    basis = skfem.Basis(skfem.MeshTri.init_lshaped().refined(2), skfem.ElementTriP2())
    problem = heat_2d(basis, 0.5, u0=exact(0, *basis.doflocs), boundary=exact, source=3.0)
    found = pmpdae.solve(problem, Scheme(0.05), [0.2]).isel(time=0)
    # The exponential schemes split u into parts that are linear in t as well.
    np.testing.assert_allclose(found.u, exact(0.2, *problem.nodes.T), atol=1e-7)
    assert found.multiplier.sum() == pytest.approx(-4 * 0.5 * 3, rel=1e-6)  # −κ Δu × area


def test_a_conductivity_field_bends_the_steady_profile():
    def exact(t, x, y):  # (1 + x) u_x is constant
        return np.log1p(x)

    problem = heat_2d(16, lambda x, y: 1 + x, u0=lambda x, y: exact(0, x, y), boundary=exact)
    u = pmpdae.solve(problem, pmpdae.Midpoint(0.01), [0.3]).u.values[0]
    np.testing.assert_allclose(u, exact(0, *problem.nodes.T), atol=1e-4)


def test_multiplier_nodes_are_the_edge_of_a_given_mesh():
    problem = heat_2d(skfem.MeshQuad().refined(2), u0=2.0, boundary=2.0)
    assert (problem.n, problem.m) == (25, 16)
    np.testing.assert_allclose(np.abs(problem.multiplier_nodes - 0.5).max(1), 0.5)
    np.testing.assert_allclose(pmpdae.solve(problem, pmpdae.Midpoint(0.1), [0.3]).u, 2.0)


def test_gradients_reach_every_coefficient():
    kappa, wall, rate = pt.dscalars("kappa", "wall", "rate")
    problem = heat_2d(
        12,
        kappa,
        boundary=lambda t, x, y: wall * (1 + t * x),
        source=lambda t, x, y, u: rate * y * u**2,
        project_u0=True,
    )
    u = pmpdae.integrate(problem, pmpdae.Midpoint(0.02), [0.04, 0.1])
    check_gradient(u, {kappa: np.array(0.4), wall: np.array(0.3), rate: np.array(2.0)})


@pytest.mark.parametrize(
    "mesh",
    [1, "disc", skfem.MeshLine(), skfem.Basis(skfem.MeshTri(), skfem.ElementTriMorley())],
    ids=["one cell", "text", "line", "plate element"],
)
def test_an_unfit_mesh_is_refused(mesh):
    with pytest.raises(ValueError, match=r"mesh.* must be"):
        heat_2d(mesh)


def test_without_scikit_fem_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "skfem", None)
    with pytest.raises(ImportError, match="pip install scikit-fem"):
        heat_2d()
