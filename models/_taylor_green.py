"""Incompressible flow, with the pressure as the multiplier."""

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp

from pmpdae._graphs.arrays import Numbers, as_tensor, require_count
from pmpdae._graphs.cells import Cells
from pmpdae._graphs.evaluation import shape_of
from pmpdae._graphs.operator import Operator, on_cells
from pmpdae._types import Floats
from pmpdae.models._meshed import MeshedPDAE


def taylor_green(
    cells: int = 32, viscosity: Numbers = 0.1, *, drift: Numbers = (0.0, 0.0)
) -> MeshedPDAE:
    """The Navier–Stokes equations on the periodic square (0, 2π)², from the Taylor–Green vortex.

        u' + ∇·(u uᵀ) + ∇p = ν Δu,    ∇·u = 0

    With (X, Y) = (x, y) − t drift, they are solved by

        u = drift + (sin X cos Y, −cos X sin Y) exp(−2νt),    p = (cos 2X + cos 2Y) exp(−4νt) / 4

    The grid is staggered, with `cells` × `cells` cells, and of second order. The state holds all
    x-velocities and then all y-velocities; the result's `nodes` has their positions. The multiplier
    is p at the cell centres `multiplier_nodes`, less p(0, 0). That one cell has no constraint,
    since its divergence follows from the others'.
    """
    require_count("cells", cells, 3)
    drift = as_tensor("drift", drift)
    if shape_of(drift)[-1:] not in ((2,), (None,)):
        raise ValueError(f"drift must be a velocity, of shape (2,), not {shape_of(drift)}.")
    h, size = 2 * np.pi / cells, cells**2
    centres = h * np.indices((cells, cells)).reshape(2, size).T
    east, north = centres + np.array([[[h / 2, 0]], [[0, h / 2]]])

    # Differences and means, half a cell forward. Backward, they are −dᵀ and mᵀ.
    line, one = sp.eye_array(cells), sp.eye_array(size)
    shift = sp.eye_array(cells, k=1) + sp.eye_array(cells, k=1 - cells)
    dx, dy = (sp.kron(shift, line) - one) / h, (sp.kron(line, shift) - one) / h
    mx, my = one + h / 2 * dx, one + h / 2 * dy
    gradient, laplacian = sp.vstack([dx, dy]), dx.T @ dx + dy.T @ dy

    # The momentum fluxes: uₓuₓ and u_y u_y at the centres, and uₓu_y at the corners.
    left = Operator(sp.block_array([[mx.T, None], [None, my.T], [my, None]]))
    right = Operator(sp.block_array([[mx.T, None], [None, my.T], [None, mx]]))
    inflow = Operator(sp.block_array([[-dx, None, dy.T], [None, -dy, dx.T]]))

    vortex = [np.sin(east[:, 0]) * np.cos(east[:, 1]), -np.cos(north[:, 0]) * np.sin(north[:, 1])]
    nodes = np.concatenate([east, north])
    diffusion = Operator(sp.block_diag([laplacian, laplacian]))
    return MeshedPDAE(
        nodes=nodes,
        multiplier_nodes=centres[1:],
        A=on_cells(diffusion, _triangles(nodes, cells)) * viscosity,
        B=sp.csr_array(gradient.T)[1:],
        f=lambda t, u: inflow @ ((left @ u) * (right @ u)),
        u0=np.concatenate(vortex) + pt.repeat(drift, size, axis=-1),
    )


def _triangles(nodes: Floats, cells: int) -> Cells:
    """Between the nodes of each velocity, for pictures."""
    index = np.arange(len(nodes)).reshape(2, cells, cells)
    lower_left = index[:, :-1, :-1].reshape(-1, 1, 1)
    halves = np.array([[0, cells, cells + 1], [0, cells + 1, 1]])
    entries = (lower_left + halves).reshape(-1, 3)
    return Cells(nodes[entries], entries, entries[:, 0] // cells**2)
