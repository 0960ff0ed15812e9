"""A basis as cells to draw on: each element is divided at the nodes whose values it holds."""

import copy
from collections.abc import Iterator
from weakref import WeakKeyDictionary

import numpy as np
from scipy.spatial import Delaunay
from skfem import CellBasis
from skfem.assembly.basis import AbstractBasis

from pmpdae._graphs.cells import Cells
from pmpdae._types import Floats, Ints

ROUNDING = 1e-8  # on the reference element, whose lengths and shape functions are of order 1

_known: WeakKeyDictionary[AbstractBasis, Cells | None] = WeakKeyDictionary()


def nodal_cells(basis: AbstractBasis) -> Cells | None:
    """For vectors of `basis.N` entries. None unless they hold values at all vertices."""
    if basis not in _known:
        drawable = isinstance(basis, CellBasis) and hasattr(basis.elem, "doflocs")
        _known[basis] = _nodal_cells(basis) if drawable else None
    return _known[basis]


def element_cells(basis: CellBasis, entries: Ints) -> Cells:
    """For a function that is constant on each element, where it has this entry."""
    vertices = basis.mesh.refdom.p.T
    return _divided(basis, vertices, np.tile(entries, (len(vertices), 1)))


def _nodal_cells(basis: CellBasis) -> Cells | None:
    vertices = basis.mesh.refdom.p.T
    parts = []
    for functions in _nodes_of_components(basis):
        nodes = basis.elem.doflocs[functions]
        distances = np.linalg.norm(vertices[:, None] - nodes, axis=-1)
        if len(functions) == 1:
            parts.append(element_cells(basis, basis.element_dofs[functions[0]]))
        elif np.all(distances.min(1, initial=np.inf) < ROUNDING):
            parts.append(_divided(basis, nodes, basis.element_dofs[functions]))
        else:
            return None
    return Cells(
        np.concatenate([each.corners for each in parts]),
        np.concatenate([each.entries for each in parts]),
        np.concatenate([each.components + k for k, each in enumerate(parts)]),
    )


def _nodes_of_components(basis: CellBasis) -> Iterator[Ints]:
    """For each scalar component, the local functions whose coefficient is its value at a node."""
    element = copy.deepcopy(basis.elem)  # some remember the last points that they were asked for
    nodes = np.nan_to_num(element.doflocs).T
    first = np.zeros(1, np.int32)
    functions = [element.gbasis(basis.mapping, nodes, k, first) for k in range(basis.Nbfun)]
    values = np.array([np.vstack([np.reshape(x, (-1, basis.Nbfun)) for x in f]) for f in functions])
    for component in values.swapaxes(0, 1):  # (function, node)
        yield np.flatnonzero(np.abs(component - np.eye(basis.Nbfun)).max(0) < ROUNDING)


def _divided(basis: CellBasis, nodes: Floats, entries: Ints) -> Cells:
    """`nodes` lie on the reference element, and have `entries` of shape (node, element)."""
    if nodes.shape[1] == 1:
        order = np.argsort(nodes[:, 0])
        simplices = np.column_stack([order[:-1], order[1:]])
    else:
        simplices = Delaunay(nodes).simplices
        volumes = np.linalg.det(nodes[simplices[:, 1:]] - nodes[simplices[:, :1]])
        simplices = simplices[np.abs(volumes) > ROUNDING]
    positions = np.moveaxis(basis.mapping.F(nodes.T, tind=basis.tind), 0, -1)
    corners = positions[:, simplices].reshape(-1, simplices.shape[1], positions.shape[-1])
    at_corners = entries.T[:, simplices].reshape(corners.shape[:2])
    return Cells(corners, at_corners.astype(np.intp), np.zeros(len(corners), np.intp))
