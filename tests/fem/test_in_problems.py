"""Forms of the state, inside f."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import scipy.sparse as sp

import pmpdae
from pmpdae._problem.pdae import parts_of
from tests.helpers import check_gradient, radau, value

skfem = pytest.importorskip("skfem")

from skfem.helpers import dot, grad  # noqa: E402
from skfem.models.poisson import mass  # noqa: E402


def flux_at(t):
    @skfem.LinearForm
    def flux(v, w):
        return -(w.a + w.u**2) * dot(grad(w.u), grad(v)) + np.cos(t) * w.u * v

    return flux


def plate(basis, a, **options):
    def f(t, u):
        return pmpdae.fem.assemble(flux_at(t), basis, a=a, u=u, **options)

    edge = basis.get_dofs().all()
    u0 = np.sin(np.pi * basis.doflocs).prod(0)
    u0[edge] = 0
    B = sp.eye_array(basis.N, format="csr")[edge]
    return pmpdae.PDAE(B=B, f=f, M=mass.assemble(basis), u0=u0), B, u0


BASIS = skfem.Basis(skfem.MeshTri().refined(3), skfem.ElementTriP1())


def test_nonlinear_diffusion_agrees_with_scipy_and_its_gradient_with_differences():
    a = pt.dscalar("a")
    problem, B, u0 = plate(BASIS, a)
    u = pmpdae.integrate(problem, pmpdae.Radau(dt=0.005), [0.1])

    def f(t, u):
        return flux_at(t).assemble(BASIS, a=0.3, u=u)

    M = mass.assemble(BASIS).toarray()
    expected = radau(0 * M, M, B.toarray(), f, lambda t: np.zeros(B.shape[0]), u0, [0.1])
    np.testing.assert_allclose(value(u, {a: 0.3}), expected, atol=1e-6)
    check_gradient(u, {a: np.array(0.3)})


def test_a_batch_inside_f_equals_a_loop():
    scheme = pmpdae.Radau(dt=0.01)
    together = pmpdae.solve(plate(BASIS, np.array([0.3, 1.0]), batched=["a"])[0], scheme, [0.05])
    for member, a in zip(together.u.values, [0.3, 1.0], strict=True):
        alone = pmpdae.solve(plate(BASIS, a)[0], scheme, [0.05])
        np.testing.assert_allclose(member, alone.u.values, atol=1e-10, equal_nan=False)


@pytest.mark.parametrize(
    ("mesh", "element"),
    [
        (skfem.MeshTri().refined(4), skfem.ElementTriP2()),
        (skfem.MeshTet().refined(3), skfem.ElementTetP1()),
        (skfem.MeshHex.init_tensor(*3 * [np.linspace(0, 1, 6)]), skfem.ElementHex1()),
    ],
    ids=["triangles", "tetrahedra", "hexahedra"],
)
def test_the_jacobian_has_the_pattern_of_the_mesh(mesh, element):
    basis = skfem.Basis(mesh, element, intorder=8)  # on hexahedra, 125 points
    functions = parts_of(plate(basis, 1.0)[0]).functions
    dofs = basis.element_dofs.astype(np.int64)
    assert functions.code.f.near is None
    np.testing.assert_array_equal(
        functions.jacobian.places, np.unique(dofs[:, None] * basis.N + dofs)
    )


def test_a_mean_over_the_mesh_stays_out_of_the_pattern():
    total = skfem.Functional(lambda w: w.u**2)
    basis = skfem.Basis(skfem.MeshTri().refined(4), skfem.ElementTriP1())
    problem = pmpdae.PDAE(
        f=lambda t, u: -pmpdae.fem.assemble(total, basis, u=u) * u, u0=np.ones(basis.N)
    )
    assert parts_of(problem).functions.jacobian.places.size == basis.N


def test_a_sensor_may_be_a_functional_of_the_state():
    energy = skfem.Functional(lambda w: w.c * dot(grad(w.u), grad(w.u)))
    problem, scheme, times = pmpdae.models.heat_2d(BASIS), pmpdae.Radau(), [0.01, 0.05]
    with pm.Model() as model:
        c = pm.LogNormal("c")

        def H(t, u):
            return pmpdae.fem.assemble(energy, BASIS, u=u, c=c)

        pmpdae.Observed("y", problem, scheme, times, H=H, noise_sd=0.1, observed=None)
    states = pmpdae.solve(problem, scheme, times).u.values
    expected = [[energy.assemble(BASIS, u=u, c=2.0)] for u in states]
    np.testing.assert_allclose(value(model["y_mean"], {c: 2.0}), expected, rtol=1e-5)
