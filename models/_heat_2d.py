"""The heat equation by finite elements, with its Dirichlet data as the constraint."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp
from pytensor.tensor import TensorVariable

from pmpdae._graphs.arrays import Numbers, as_tensor, require_count
from pmpdae._graphs.operator import Operator
from pmpdae._problem.noise import Noise
from pmpdae.models._meshed import MeshedPDAE

if TYPE_CHECKING:
    from skfem import Basis, Mesh

type Field = Callable[..., Numbers] | Numbers


def heat_2d(
    mesh: "int | Mesh | Basis" = 32,
    kappa: Field = 1.0,
    *,
    u0: Field | None = None,
    boundary: Field = 0.0,
    source: Field | None = None,
    project_u0: bool = False,
    noise: Noise = None,
) -> MeshedPDAE:
    """u' = κ Δu + source in a plane domain, and u = boundary on its edge. It needs scikit-fem.

    The state is u at the result's `nodes`. The multiplier is the heat that leaves in unit time
    around each of its `multiplier_nodes`, which are those on the edge.

    Parameters
    ----------
    mesh : int, skfem.Mesh or skfem.Basis of Lagrange elements
        A number divides each side of the unit square into so many parts, for linear triangles.
    kappa : float, tensor or callable (x, y)
        A vector is a batch of constants. A callable gives a field, u' = ∇·(κ ∇u) + source, by its
        values at the nodes.
    u0 : callable (x, y), or values at the nodes
        By default sin(πx) sin(πy).
    boundary : callable (t, x, y), or constant
    source : callable (t, x, y, u), or constant, optional
        It is interpolated between the nodes. Here x and y are arrays, and t and u are tensors.
    project_u0, noise
        As for `PDAE`.
    """
    basis = _basis(mesh)
    x, y = basis.doflocs
    edge = basis.get_dofs().all()
    if u0 is None:
        u0 = np.sin(np.pi * x) * np.sin(np.pi * y)

    def spread(name: str, given: Field, *arguments: Numbers) -> TensorVariable:
        values = as_tensor(name, given(*arguments) if callable(given) else given)
        return values if values.ndim else values * np.ones(basis.N)

    conductivity = spread("kappa", kappa, x, y) if callable(kappa) else None
    A, M = _matrices(basis, conductivity)
    return MeshedPDAE(
        nodes=basis.doflocs.T,
        multiplier_nodes=basis.doflocs.T[edge],
        A=A if callable(kappa) else A * kappa,
        B=sp.eye_array(basis.N, format="csr")[edge],
        f=None if source is None else lambda t, u: M @ spread("source", source, t, x, y, u),
        g=(lambda t: boundary(t, x[edge], y[edge])) if callable(boundary) else boundary,
        u0=spread("u0", u0, x, y),
        M=M,
        project_u0=project_u0,
        noise=noise,
    )


def _matrices(basis: "Basis", conductivity: TensorVariable | None) -> tuple[Operator, Operator]:
    """The stiffness matrix, for a conductivity of 1 by default, and the mass matrix."""
    from skfem import BilinearForm
    from skfem.helpers import dot, grad
    from skfem.models.poisson import mass

    from pmpdae.fem import assemble

    diffusion = BilinearForm(lambda u, v, w: w.kappa * dot(grad(u), grad(v)))
    kappa = 1.0 if conductivity is None else conductivity
    return assemble(diffusion, basis, kappa=kappa), assemble(mass, basis)


def _basis(mesh: "int | Mesh | Basis") -> "Basis":
    try:
        import skfem
    except ImportError:
        raise ImportError("heat_2d needs scikit-fem. Run: pip install scikit-fem") from None

    if not isinstance(mesh, skfem.Mesh | skfem.Basis):
        require_count("mesh, unless it is a Mesh or Basis of scikit-fem,", mesh, 2)
        mesh = skfem.MeshTri.init_tensor(*2 * [np.linspace(0, 1, mesh + 1)])
    basis = mesh if isinstance(mesh, skfem.Basis) else skfem.Basis(mesh, mesh.elem())
    lagrange = set(basis.elem.dofnames) == {"u"} and np.isfinite(basis.doflocs).all()
    if basis.mesh.dim() != 2 or not lagrange:
        raise ValueError(
            "mesh must be plane, with scalar Lagrange elements such as ElementTriP2, but has "
            f"{type(basis.elem).__name__}. For others, pass their matrices to pmpdae.PDAE."
        )
    return basis
