"""A deterministic on a mesh, which the trace can draw."""

import json
import math
from collections.abc import Sequence

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from skfem import CellBasis

from pmpdae._graphs.arrays import Numbers, as_tensor
from pmpdae._graphs.cells import FIELD_RECORD, Cells
from pmpdae._graphs.evaluation import shape_of, unknowns
from pmpdae.fem._cells import element_cells, nodal_cells

MOST_PARAMETERS = 8  # a longer variable behind a field holds coefficients, which mean little alone


def Field(
    name: str, basis: CellBasis, values: Numbers, *, dims: Sequence[str | None] | None = None
) -> TensorVariable:
    """Add a `pm.Deterministic` on a mesh. The trace holds the mesh too, for plots and reports.

    Parameters
    ----------
    basis : skfem.Basis
    values : tensor of shape (*batch, basis.N) or (*batch, elements)
        Nodal values, or one for each element.
    dims : tuple of str, optional
        Names for the batch's dimensions, and perhaps for the last; by default `<name>_node` or
        `<name>_element`.

    Returns
    -------
    TensorVariable
        The values. `assemble` takes nodal ones as they are, and the others as `values[:, None]`.
    """
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        raise TypeError("Field adds to a model, so call it inside `with pm.Model():`.")
    if not isinstance(name, str):
        raise TypeError(f"Field takes a name first, but got {name!r:.60}.")
    tensor = as_tensor(name, values)
    shape = shape_of(tensor)
    cells, unit = cells_for(name, basis, shape)
    tensor = pt.specify_shape(tensor, (..., shape[-1]))

    prefix = model.name_for(name)
    defaults = [*(f"{prefix}_batch_{k}" for k in range(tensor.ndim - 1)), f"{prefix}_{unit}"]
    given = [dims] if isinstance(dims, str) else list(dims or ())
    if len(given) > tensor.ndim:
        raise ValueError(f"{name} has {tensor.ndim} dimensions, but dims is {dims!r}.")
    given += [None] * (tensor.ndim - len(given))
    names = [each or default for each, default in zip(given, defaults, strict=True)]
    for dim, size in zip(names, shape, strict=True):
        if dim not in model.coords:
            model.add_coord(dim, np.arange(size or 0))
    field = pm.Deterministic(name, tensor, dims=names)

    record = {"name": prefix, "coefficients": _coefficients(tensor, model.root)}
    model.add_coord(prefix + FIELD_RECORD, [json.dumps(record)])
    pm.Data(f"{name}_field", np.zeros(1), dims=prefix + FIELD_RECORD)
    pm.Data(f"{name}_corners", cells.corners)
    pm.Data(f"{name}_entries", cells.entries)
    pm.Data(f"{name}_components", cells.components)
    return field


def _coefficients(field: TensorVariable, model: pm.Model) -> list[str]:
    """The long variables that a field is made of."""
    free = unknowns([field])
    named = {*free, *model.deterministics}.intersection(ancestors([field], free))
    sizes = {x.name: math.prod(size or 1 for size in shape_of(x)) for x in named if x.name}
    return sorted(name for name, size in sizes.items() if size > MOST_PARAMETERS)


def cells_for(name: str, basis: object, shape: Sequence[int | None]) -> tuple[Cells, str]:
    """The cells on which values of this shape are drawn, and what each of them belongs to."""
    if not isinstance(basis, CellBasis):
        raise TypeError(
            "basis must be a basis of scikit-fem on cells, such as skfem.Basis(mesh, element), "
            f"but is {type(basis).__name__}."
        )
    if None in shape:
        raise ValueError(f"{name} has the unknown shape {shape}. Use pt.specify_shape on it.")
    if shape and shape[-1] == basis.N:
        if (cells := nodal_cells(basis)) is None:
            raise ValueError(
                f"The coefficients of {type(basis.elem).__name__} are not the values of {name} at "
                "the vertices, so it cannot be drawn. Project it on to a Lagrange element."
            )
        return cells, "node"
    if shape and shape[-1] == basis.nelems:
        return element_cells(basis, np.arange(basis.nelems)), "element"
    raise ValueError(
        f"{name} must have one value for each of the {basis.N} nodes or the {basis.nelems} "
        f"elements, on its last axis, but has shape {tuple(shape)}."
    )
