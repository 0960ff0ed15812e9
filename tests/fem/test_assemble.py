"""Forms with tensors in them, against scikit-fem's own assembly of the same forms with numbers."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.special
from pytensor.graph.traversal import applys_between

import pmpdae
from tests.helpers import check_gradient

skfem = pytest.importorskip("skfem")

from skfem import BilinearForm, Functional, LinearForm  # noqa: E402
from skfem import helpers as h  # noqa: E402
from skfem.helpers import ddot, div, dot, grad, mul, sym_grad  # noqa: E402
from skfem.models.elasticity import lame_parameters, linear_elasticity, linear_stress  # noqa: E402

from pmpdae.fem import assemble  # noqa: E402


def bent(mesh):
    """No two elements alike."""
    return mesh.morphed(
        *[lambda p, k=k: p[k] + 0.1 * np.sin(3 * p.sum(0)) for k in range(mesh.dim())]
    )


TRIANGLES = bent(skfem.MeshTri().refined(2))
TETRAHEDRA = bent(skfem.MeshTet().refined(1))
VELOCITY = skfem.ElementVector(skfem.ElementTriP2())
P1 = skfem.Basis(TRIANGLES, skfem.ElementTriP1())
VECTOR = skfem.Basis(TRIANGLES, VELOCITY)
MIXED = skfem.Basis(TRIANGLES, VELOCITY * skfem.ElementTriP1())
SOLID = skfem.Basis(TETRAHEDRA, skfem.ElementVector(skfem.ElementTetP1()))
SCALAR_BASES = {
    "line": skfem.Basis(skfem.MeshLine(np.linspace(0, 1, 6) ** 2), skfem.ElementLineP2()),
    "two triangles": skfem.Basis(skfem.MeshTri(), skfem.ElementTriP1()),
    "triangles": P1,
    "quadrilaterals": skfem.Basis(bent(skfem.MeshQuad().refined(1)), skfem.ElementQuad2()),
    "tetrahedra": skfem.Basis(TETRAHEDRA, skfem.ElementTetP1()),
    "hexahedra": skfem.Basis(bent(skfem.MeshHex().refined(1)), skfem.ElementHex1()),
    "subdomain": P1.with_elements(lambda x: x[0] < 0.5),
    "edge": P1.boundary(),
    "faces": skfem.FacetBasis(TETRAHEDRA, skfem.ElementTetP2()),
}


def numbers(*shape):
    return np.asarray(np.random.default_rng(shape).uniform(0.5, 1.5, shape))


def dense(result):
    """The tensor of an assembled form, with an operator's entries in a full matrix."""
    if not isinstance(result, pmpdae.Operator):
        return result
    values, pattern = result._values, result._pattern
    full = pt.zeros((*tuple(values.shape)[:-1], *pattern.shape))
    return full[..., pattern.rows, pattern.columns].set(values)


def evaluated(result, point):
    mode = pytensor.compile.Mode("py", None)
    return pytensor.function(list(point), dense(result), mode)(*point.values())


def assert_same(found, expected):
    expected = expected.toarray() if hasattr(expected, "toarray") else expected
    assert np.abs(expected).max() > 0
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-13 * np.abs(expected).max())


def compare(form, *bases, gradient=False, **fields):
    """With every field a tensor, and with every field a number."""
    tensors = {name: pt.tensor(name, shape=x.shape) for name, x in fields.items()}
    point = dict(zip(tensors.values(), fields.values(), strict=True))
    plain = {name: x[()] for name, x in fields.items()}
    expected = form.assemble(*bases, **plain)
    result = assemble(form, *bases, **tensors)
    assert_same(evaluated(result, point), expected)
    assert_same(evaluated(assemble(form, *bases, **plain), {}), expected)
    if gradient:
        check_gradient(dense(result), point)


@BilinearForm
def diffusion(u, v, w):
    return np.exp(w.k) * dot(grad(u), grad(v))


@LinearForm
def nonlinear_diffusion(v, w):
    return (w.a + w.u**2) * dot(grad(w.u), grad(v)) - np.sin(w.x[0] * w.u) * v


@pytest.mark.parametrize("name", SCALAR_BASES)
def test_diffusion_on_cells_and_facets_in_one_to_three_dimensions(name):
    basis = SCALAR_BASES[name]
    gradient = name == "triangles"
    for shape in [(), (basis.N,), basis.dx.shape, (basis.nelems, 1)]:
        compare(diffusion, basis, k=numbers(*shape), gradient=gradient)
    compare(nonlinear_diffusion, basis, a=numbers(), u=numbers(basis.N), gradient=gradient)
    compare(Functional(lambda w: dot(w.u.grad, w.u.grad) / w.u), basis, u=numbers(basis.N))


def test_convection_with_streamline_diffusion():
    @BilinearForm
    def convection(u, v, w):
        upwind = w.h / np.linalg.norm(w.b, axis=0) * dot(w.b, grad(v))
        return dot(w.b, grad(u)) * (v + upwind)

    compare(convection, P1, b=numbers(2, *P1.dx.shape), gradient=True)


def test_a_robin_term_and_radiation():
    edge = P1.boundary(TRIANGLES.facets_satisfying(lambda x: x[0] < 0.3, boundaries_only=True))
    compare(BilinearForm(lambda u, v, w: w.a * u * v), edge, a=numbers(P1.N), gradient=True)
    radiation = LinearForm(lambda v, w: w.e * (w.u**4 - 1) * v + dot(grad(w.u), w.n) * v)
    compare(radiation, edge, e=numbers(), u=numbers(P1.N), gradient=True)


@pytest.mark.parametrize("basis", [VECTOR, SOLID], ids=["plane", "solid"])
def test_elasticity(basis):
    @BilinearForm
    def elasticity(u, v, w):
        stress = linear_stress(*lame_parameters(w.E, w.nu))
        return ddot(stress(sym_grad(u)), sym_grad(v))

    compare(elasticity, basis, E=numbers(basis.nelems, 1), nu=numbers() / 4, gradient=True)


def test_a_form_may_capture_its_tensors():
    E = pt.dscalar("E")
    found = assemble(linear_elasticity(*lame_parameters(E, 0.3)), VECTOR)
    expected = linear_elasticity(*lame_parameters(2.0, 0.3)).assemble(VECTOR)
    assert_same(evaluated(found, {E: 2.0}), expected)

    def convection(b):
        return BilinearForm(lambda u, v, w: dot(b, grad(u)) * v + b[0] * w.x[1] * u * v)

    b = pt.tensor("b", shape=(2,))
    expected = convection(numbers(2)).assemble(P1)
    assert_same(evaluated(assemble(convection(b), P1), {b: numbers(2)}), expected)


def test_hyperelasticity():
    @LinearForm
    def neo_hooke(v, w):
        F = h.identity(w.u) + 0.01 * grad(w.u)
        cofactor = h.transpose(h.inv(F))
        return ddot(w.mu * (F - cofactor) + np.log(h.det(F)) * cofactor, grad(v))

    compare(neo_hooke, SOLID, mu=numbers(), u=numbers(SOLID.N))


def test_stokes_as_one_mixed_form_and_by_blocks():
    @BilinearForm
    def stokes(u, p, v, q, w):
        return w.nu * ddot(grad(u), grad(v)) - div(u) * q - div(v) * p

    compare(stokes, MIXED, nu=numbers(*MIXED.dx.shape), gradient=True)
    pressure = VECTOR.with_element(skfem.ElementTriP1())
    exchange = BilinearForm(lambda a, b, v, q, w: w.k * (a - b) * (v - q))
    compare(exchange, pressure * pressure, k=numbers())
    compare(exchange.block(0, 1), pressure, k=numbers())
    compare(BilinearForm(lambda u, q, w: w.a * div(u) * q), VECTOR, pressure, a=numbers())


def test_navier_stokes():
    @LinearForm
    def momentum(v, q, w):
        u, p = w.state
        return dot(mul(grad(u), u), v) + w.nu * ddot(grad(u), grad(v)) - p * div(v) - q * div(u)

    compare(momentum, MIXED, state=numbers(MIXED.N), nu=numbers(), gradient=True)


def test_biot():
    @BilinearForm
    def stiffness(u, p, v, q, w):
        stress = 2 * w.mu * sym_grad(u) + h.eye(w.lam * div(u) - w.alpha * p, 2)
        return ddot(stress, sym_grad(v)) + w.k * dot(grad(p), grad(q))

    storage = BilinearForm(lambda u, p, v, q, w: (w.alpha * div(u) + w.c * p) * q)
    fields = {"mu": numbers(), "lam": numbers(), "k": numbers(MIXED.nelems, 1)}
    compare(stiffness, MIXED, alpha=numbers(), gradient=True, **fields)
    compare(storage, MIXED, alpha=numbers(), c=numbers(), gradient=True)


@pytest.mark.parametrize(
    ("element", "integrand"),
    [
        (skfem.ElementTriRT1(), lambda u, v, w: w.k * dot(u, v) + div(u) * div(v)),
        (skfem.ElementTriN1(), lambda u, v, w: h.curl(u) * h.curl(v) / w.k),
        (skfem.ElementTriMorley(), lambda u, v, w: w.k**3 * ddot(h.dd(u), h.dd(v))),
    ],
    ids=["divergence", "curl", "plate"],
)
def test_other_families_of_elements(element, integrand):
    basis = skfem.Basis(TRIANGLES, element)
    compare(BilinearForm(integrand), basis, k=numbers(basis.nelems, 1))


def test_a_penalty_on_jumps_couples_two_sides():
    element = skfem.ElementDG(skfem.ElementTriP1())
    sides = [skfem.InteriorFacetBasis(TRIANGLES, element, side=k) for k in (0, 1)]
    penalty = BilinearForm(lambda u, v, w: w.a / w.h * u * v - dot(grad(u), w.n) * v)
    compare(penalty, *sides, a=numbers())


def filled(v, w):
    flux = np.zeros_like(grad(v))
    flux[0] = w.k
    flux[1][...] = w.a
    same = flux
    same *= 2
    return dot(flux, grad(v))


IDIOMS = {
    "array of scalars": lambda v, w: dot(np.array([w.a, 0.0]), grad(v)),
    "array against x": lambda v, w: dot(np.array([w.a, np.exp(w.a)]), w.x) * v,
    "array with numbers": lambda v, w: dot(np.array([w.a * w.x[1], 0 * w.x[0]]), grad(v)),
    "array times x": lambda v, w: dot(np.sin(np.array([w.k, w.k**2]) * w.x[0]), grad(v)),
    "anisotropy": lambda v, w: dot(mul(np.diag([w.a, 2.0]), grad(w.k)), grad(v)),
    "curl": lambda v, w: dot(h.curl(w.k), grad(v)) + h.cross(grad(w.k), grad(v)) / 2,
    "regions": lambda v, w: np.where(w.x[0] < 0.5, w.a * v, grad(v)[1]) + (w.x[1] > 0.4) * v,
    "thresholds": lambda v, w: (1.0 * (w.k > 1) + 1.0 * (w.k > 0.9) - ~(w.k > 1.1)) * v,
    "masks": lambda v, w: ((w.k > 1) + (w.k > 0.9) * (w.x[0] > 0.3)) * v * (1 - (w.a == 1)),
    "select": lambda v, w: np.select([w.k > 1.1, w.k > 1], [w.a, w.k], 3) * v,
    "limits": lambda v, w: np.clip(w.k, 0.9, w.a) * np.maximum(1, abs(w.k)) * v,
    "table": lambda v, w: np.interp(w.k, [0.7, 1, 1.2], [1, 3, 2]) * v,
    "polynomial": lambda v, w: np.polyval([1, 2, 3], w.k) * scipy.special.erf(2**w.k) * v,
    "stack": lambda v, w: (np.stack([w.k, w.x[0]]) * grad(v)).sum(0),
    "sum": lambda v, w: sum(a * b for a, b in zip(w.k.grad, v.grad, strict=True)),
    "named axes": lambda v, w: np.einsum("ieq,ieq->eq", grad(w["k"]), grad(v)),
    "shapes": lambda v, w: np.ones(v.shape) * np.broadcast_to(w.k, (2, *v.shape))[1] * w.a * v,
    "filled": filled,
}


@pytest.mark.parametrize("name", IDIOMS)
def test_numpy_is_read_as_numpy_computes(name):
    def form(v, w):
        return IDIOMS[name](v, w) + w.a * w.k * v

    compare(LinearForm(form), P1, a=numbers(), k=numbers(P1.N))


def test_a_functional_may_have_components():
    edge = P1.boundary()
    compare(Functional(lambda w: w.p * w.n), edge, p=numbers(P1.N), gradient=True)


def test_a_field_may_lie_on_another_basis_or_be_a_tuple():
    form = BilinearForm(lambda u, v, w: w.k * dot(w.b, grad(u)) * v + dot(w.k.grad, u.grad) * v)
    other = P1.with_element(skfem.ElementTriP2())
    k, speed = pt.dvector("k"), pt.dscalar("speed")
    found = assemble(form, P1, k=(other, k), b=(speed, 2.0))
    expected = form.assemble(P1, k=other.interpolate(numbers(other.N)), b=(3.0, 2.0))
    assert_same(evaluated(found, {k: numbers(other.N), speed: 3.0}), expected)


@pytest.mark.parametrize("shape", [(), (P1.N,), P1.dx.shape], ids=["scalar", "nodes", "points"])
def test_a_batch_equals_a_loop(shape):
    values = numbers(2, *shape)  # as many members as a gradient has components
    k = pt.tensor("k", shape=values.shape)
    forms = [
        BilinearForm(lambda u, v, w: dot(w.k * grad(u), grad(v)) + u * v),
        LinearForm(lambda v, w: dot(w.k * w.x, grad(v)) + v),
        Functional(lambda w: np.array([w.k * w.x[0], w.x[1]])),
    ]
    for form in forms:
        found = assemble(form, P1, k=k, batched=[] if shape == (P1.N,) else ["k"])
        for member, own in zip(evaluated(found, {k: values}), values, strict=True):
            assert_same(member, form.assemble(P1, k=own))


def test_the_graph_does_not_grow_with_the_mesh():
    def nodes(refinements):
        basis = skfem.Basis(skfem.MeshTri().refined(refinements), skfem.ElementTriP2())
        k = pt.tensor("k", shape=(basis.N,))
        matrix = assemble(diffusion, basis, k=k)
        load = assemble(nonlinear_diffusion, basis, a=1.0, u=k)
        return len(list(applys_between([], [matrix._values, load])))

    assert nodes(1) == nodes(4) < 100


def overwritten(v, w):
    total = np.zeros(v.shape)
    total += w.k * v
    return total


def masked(v, w):
    k = np.array(w.k)
    k[w.x[0] < 0.5] = 1.0
    return k * v


REFUSED = {
    "square": (lambda v, w: w.k * v * v, "linear in its test"),
    "function of v": (lambda v, w: np.abs(v), "linear in its test"),
    "quotient": (lambda v, w: w.k / v, "linear in its test"),
    "no v": (lambda v, w: w.k * v + 1, "lacks the test function"),
    "vector": (lambda v, w: w.k * grad(v), "must return a scalar"),
    "nothing": (lambda v, w: None, "`return` missing"),
    "mean": (lambda v, w: w.k.mean() * v, "mixes the values"),
    "element's mean": (lambda v, w: np.mean(w.k, axis=1, keepdims=True) * v, "mixes the values"),
    "plain mean": (lambda v, w: np.asarray(w.k).mean(1)[:, None] * v, "mixes the values"),
    "one point": (lambda v, w: w.k[0, 0] * v, "mixes the values"),
    "plain point": (lambda v, w: np.asarray(w.k)[0, 0] * v, "mixes the values"),
    "reversed": (lambda v, w: w.k[::-1] * v, "mixes the values"),
    "rolled": (lambda v, w: np.roll(w.k, 7, axis=0) * v, "mixes the values"),
    "masked": (masked, "np.where for regions"),
    "if": (lambda v, w: v if w.k > 1 else -v, "np.where"),
    "in place": (overwritten, r"x = x \+ y"),
    "pytensor": (lambda v, w: pt.exp(w.k) * v, r"np\.exp\(w\.k\)"),
    "special": (lambda v, w: scipy.special.j0(w.k) * v, "j0 has no counterpart"),
    "complex": (lambda v, w: 1j * w.k * v, "real numbers"),
    "misspelt": (lambda v, w: w.kappa * v, "w holds x, h, k"),
    "captured batch": (lambda v, w: pt.tensor(shape=(3,)) * w.k * v, "`batched`"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_read_is_refused_with_the_remedy(name):
    integrand, remedy = REFUSED[name]
    with pytest.raises(TypeError, match=remedy):
        assemble(LinearForm(integrand), P1, k=pt.dvector("k"))


@pytest.mark.parametrize(
    ("arguments", "fields", "remedy"),
    [
        ([diffusion, P1], {"k": pt.tensor(shape=(P1.nelems,))}, r"k\[:, None\]"),
        ([diffusion, P1], {"k": np.ones(3)}, r"batched=\['k'\]"),
        ([diffusion, P1], {"k": pt.dmatrix()}, "specify_shape"),
        ([diffusion, P1], {"k": np.nan}, "must be finite"),
        ([diffusion, P1], {"k": (VECTOR, np.ones(VECTOR.N))}, "with_element"),
        ([diffusion, P1], {"k": 1.0, "batched": ["c"]}, "batched names 'c'"),
        ([diffusion, P1, VECTOR], {"k": 1.0}, "with_element"),
        ([diffusion, TRIANGLES], {}, "one basis"),
        ([lambda u, v, w: u * v, P1], {}, "Decorate"),
        ([BilinearForm(lambda u, v, w: (u + 1) * v), P1], {}, "Move it to a LinearForm"),
        ([LinearForm(lambda v, w: np.inf * v), P1], {}, "NaN or infinite"),
    ],
)
def test_unfit_arguments_are_refused(arguments, fields, remedy):
    with pytest.raises((TypeError, ValueError), match=remedy):
        assemble(*arguments, **fields)
