"""Nonlinear terms from `fem.assemble`, beside the same terms written by hand with `Operator`s."""

from collections.abc import Callable

import numpy as np
import pytensor
import pytensor.tensor as pt
import scipy.sparse as sp
import skfem
from pytensor.tensor import TensorVariable
from skfem.helpers import dot, grad, mul

from benchmarks import ours
from benchmarks.findings import Findings, Row, at_most, column
from benchmarks.tasks import Array
from benchmarks.timing import fastest, isolated
from pmpdae import Operator
from pmpdae.fem import assemble

type Term = Callable[[TensorVariable], TensorVariable]


def _sampling(basis: skfem.Basis, pick: Callable[[skfem.DiscreteField], Array]) -> sp.csr_array:
    """The matrix from nodal values to what `pick` takes of a function, as (element, point)."""
    values = np.array([pick(function) for (function,) in basis.basis])
    rows = np.broadcast_to(np.arange(values[0].size).reshape(values[0].shape), values.shape)
    columns = np.broadcast_to(basis.element_dofs[..., None], values.shape)
    shape = values[0].size, basis.N
    return sp.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), shape)


def diffusion(cells: int) -> tuple[int, Term, Term]:
    """(1 + u²) ∇u · ∇v on linear triangles. By hand, the gradient is taken once on each."""
    mesh = skfem.MeshTri.init_tensor(*2 * [np.linspace(0, 1, cells + 1)])
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    form = skfem.LinearForm(lambda v, w: (1 + w.u**2) * dot(grad(w.u), grad(v)))
    value = Operator(_sampling(basis, np.asarray))
    slopes = [_sampling(basis, lambda x, k=k: x.grad[k][:, :1]) for k in range(2)]  # type: ignore[misc]

    def by_hand(u: TensorVariable) -> TensorVariable:
        weight = ((1 + (value @ u).reshape(basis.dx.shape) ** 2) * basis.dx).sum(1)
        return sum(Operator(D.T) @ (weight * (Operator(D) @ u)) for D in slopes)

    return basis.N, lambda u: assemble(form, basis, u=u), by_hand


def convection(cells: int) -> tuple[int, Term, Term]:
    """(u · ∇)u · v on quadratic triangles."""
    mesh = skfem.MeshTri.init_tensor(*2 * [np.linspace(0, 1, cells // 3 + 1)])
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))
    form = skfem.LinearForm(lambda v, w: dot(mul(grad(w.u), w.u), v))
    values = [_sampling(basis, lambda x, i=i: x[i]) for i in range(2)]  # type: ignore[misc]
    tests = [Operator(each.T * basis.dx.ravel()) for each in values]
    slopes = {k: _sampling(basis, lambda x, k=k: x.grad[k]) for k in np.ndindex(2, 2)}  # type: ignore[misc]

    def by_hand(u: TensorVariable) -> TensorVariable:
        velocity = [Operator(each) @ u for each in values]
        rates = [
            sum(velocity[j] * (Operator(slopes[i, j]) @ u) for j in range(2)) for i in range(2)
        ]
        return tests[0] @ rates[0] + tests[1] @ rates[1]

    return basis.N, lambda u: assemble(form, basis, u=u), by_hand


TERMS = {"nonlinear diffusion": diffusion, "convection of momentum": convection}


def beside_operators(name: str, cells: int) -> Row:
    n, *terms = TERMS[name](cells)
    u = pt.tensor("u", shape=(n,))
    point, weights = np.random.default_rng(0).normal(size=(2, n))
    calls = []
    for term in terms:
        load = term(u)
        calls.append(ours.bound(u, [load, pytensor.grad(load @ weights, u)], point))
    for found, expected in zip(*(call() for call in calls), strict=True):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11 * np.abs(expected).max())
    assembled, by_hand = fastest(calls, 1.0)
    return {
        "term": name,
        "states": int(n),
        "fem.assemble (s)": assembled,
        "Operators (s)": by_hand,
        "ratio": assembled / by_hand,
    }


def measure(quick: bool) -> Findings:
    rows = [isolated(beside_operators, name, 12 if quick else 100) for name in TERMS]
    what = "A nonlinear form and its gradient, over the same term by hand"
    return Findings([at_most(what, max(column(rows, "ratio")), 1.5)], {"forms": rows})
