"""A weak form of scikit-fem's, assembled with tensors in it."""

from collections.abc import Collection, Mapping

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable
from skfem import BilinearForm, Functional, LinearForm
from skfem.assembly.basis import AbstractBasis
from skfem.assembly.form.form import FormExtraParams

from pmpdae._graphs.evaluation import fold
from pmpdae._graphs.operator import Operator, on_cells
from pmpdae.fem import _quadrature as quadrature
from pmpdae.fem._arguments import functions_on, read_field
from pmpdae.fem._arrays import PointArray, read
from pmpdae.fem._cells import nodal_cells
from pmpdae.fem._entries import GRID
from pmpdae.fem._integrand import Integrand, Pair, Unreadable

type Form = BilinearForm | LinearForm | Functional

_FAILURES = (TypeError, ValueError, NotImplementedError, LookupError, AttributeError)


def assemble(
    form: Form,
    basis: AbstractBasis,
    test_basis: AbstractBasis | None = None,
    *,
    batched: Collection[str] = (),
    **fields: object,
) -> Operator | TensorVariable:
    """Assemble a form of scikit-fem, as `form.assemble` does, with fields that may be tensors.

    Inside `f` or `H`, a field may be the state or a part of it, or depend on t.

    Parameters
    ----------
    form : skfem.BilinearForm, LinearForm or Functional
        Written with NumPy and `skfem.helpers`.
    basis : a basis of scikit-fem, on cells or on facets
    test_basis : basis, optional
        For the rows of a `BilinearForm`, if they belong to another element than its columns.
    batched : list of str
        The fields whose first axis is a batch. Nodal values of shape (..., basis.N) are one
        without being named.
    **fields
        What the form finds in `w`. Each is a scalar; `basis.N` nodal values, which have a `.grad`;
        values of shape (..., elements, points) or (..., elements, 1) at the quadrature points; a
        pair (other_basis, nodal values); or a tuple of these.

    Returns
    -------
    An `Operator` for a `BilinearForm`, a tensor of shape (basis.N,) for a `LinearForm`, and a
    scalar tensor for a `Functional`, or one with its integrand's components. A batch comes first.
    """
    _require_fit(form, basis, test_basis)
    batched = [batched] if isinstance(batched, str) else batched
    for name in sorted(set(batched) - set(fields)):
        raise ValueError(f"batched names '{name}', but the fields are {list(fields)}.")
    test_basis = basis if test_basis is None else test_basis
    token = GRID.set(basis.dx.shape)
    try:
        w = {name: read_field(name, x, basis, name in batched) for name, x in fields.items()}
        result = _called(form, basis, test_basis, basis.default_parameters() | w)
        components = _components(form, result)
    finally:
        GRID.reset(token)

    dx = np.ascontiguousarray(basis.dx.T)
    if isinstance(form, Functional):
        return fold(_stacked(components, dx))
    rows = test_basis.element_dofs.astype(np.int64)
    if isinstance(form, LinearForm):
        return fold(quadrature.vector(components.item(), dx, rows, int(basis.N)))
    columns = basis.element_dofs.astype(np.int64)
    shape = int(test_basis.N), int(basis.N)
    matrix = quadrature.matrix(components.item(), dx, rows, columns, shape)
    return on_cells(matrix, nodal_cells(basis))


def _require_fit(form: object, basis: object, test_basis: object) -> None:
    if not isinstance(form, BilinearForm | LinearForm | Functional) or form.form is None:
        raise TypeError(
            f"form must be a BilinearForm, LinearForm or Functional of scikit-fem, but is "
            f"{form!r:.60}. Decorate a function with one of those."
        )
    if np.dtype(form.dtype).kind != "f":
        raise TypeError("form must be real. Write its real and imaginary parts as a mixed element.")
    if not isinstance(basis, AbstractBasis) or not isinstance(test_basis, AbstractBasis | None):
        raise TypeError(
            "basis and test_basis must each be one basis of scikit-fem, such as "
            "skfem.Basis(mesh, element). For several, add up the results."
        )
    if not basis.dx.size:
        raise ValueError("basis has no elements. Check how its cells or facets were chosen.")
    if test_basis is not None and not isinstance(form, BilinearForm):
        raise TypeError("Only a BilinearForm takes a test_basis. Pass the form's one basis alone.")
    if test_basis is not None and test_basis.dx.shape != basis.dx.shape:
        raise ValueError(
            f"basis has {basis.dx.shape} elements and quadrature points, but test_basis has "
            f"{test_basis.dx.shape}. Make one from the other, with basis.with_element(element)."
        )


def _called(
    form: Form, basis: AbstractBasis, test_basis: AbstractBasis, w: Mapping[str, object]
) -> PointArray:
    arguments: list[object] = []
    if isinstance(form, BilinearForm):
        arguments += functions_on(basis, lambda x: Integrand.of(1.0, Pair(trial=x)))
    if not isinstance(form, Functional):
        arguments += functions_on(test_basis, lambda x: Integrand.of(1.0, Pair(test=x)))
    try:
        result = form.form(*arguments, FormExtraParams(w))
        if result is None:
            raise Unreadable("The form returned None. Is a `return` missing?")
        return read(result)
    except Unreadable:
        raise
    except _FAILURES as error:
        if isinstance(error.__cause__, Unreadable):  # as NumPy fills an array of floats
            raise error.__cause__ from None
        raise Unreadable(
            f"The form is called on symbols, and failed with {type(error).__name__}: {error}\n"
            "Write it with NumPy and skfem.helpers, as in np.exp(w.k), and pass it tensors as "
            f"fields. Here w holds {', '.join(w)}. For what NumPy lacks, apply PyTensor to a field "
            "before you pass it. Name a field in `batched` if its first axis is a batch."
        ) from error


def _components(form: Form, result: PointArray) -> np.ndarray:
    """The integrands that the form has returned."""
    if result.ndim and not result.located and result.shape[-2:] != (1, 1):
        raise Unreadable(f"The form returns the shape {result.shape}, and no value at each point.")
    components = result.integrands.reshape(result.shape[:-2])
    if isinstance(form, Functional):
        return components
    if components.ndim:
        raise Unreadable(
            f"The form returns components of shape {components.shape}, and must return a scalar. "
            "Contract them with dot or ddot. If they are a field's batch, name it in `batched`."
        )
    for pair in components.item().nonzero:
        if pair.test is None:
            raise Unreadable("A term of the form lacks the test function. Multiply it by v.")
        if pair.trial is None and isinstance(form, BilinearForm):
            raise Unreadable(
                "A term of the BilinearForm lacks the trial function. Move it to a LinearForm."
            )
    return components


def _stacked(components: np.ndarray, dx: np.ndarray) -> TensorVariable:
    if not components.ndim:
        return quadrature.scalar(components.item(), dx)
    rows = [_stacked(components[k, ...], dx) for k in range(len(components))]
    return pt.stack(pt.broadcast_arrays(*rows), axis=-components.ndim)
