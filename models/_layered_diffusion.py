"""Diffusion through layers, between two measured boundaries."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt
import scipy.sparse as sp

from pmpdae._graphs.arrays import Numbers, as_array, as_tensor, require_positive
from pmpdae._graphs.evaluation import shape_of
from pmpdae._graphs.operator import Operator
from pmpdae._problem.pdae import PDAE


def layered_diffusion(
    nodes: Numbers,
    diffusivities: Numbers,
    interfaces: Numbers = (),
    *,
    boundary: Callable[..., Numbers] | Numbers,
    u0: Numbers,
    t0: float = 0.0,
    project_u0: bool = False,
) -> PDAE:
    """u' = (κ u_x)_x by finite volumes, with κ constant in each layer and both ends prescribed.

    Parameters
    ----------
    nodes : array of shape (n,)
        Increasing positions, at any spacing.
    diffusivities : array, tensor or list of shape (..., layers)
    interfaces : array of shape (layers − 1,)
        Where the layers meet, at nodes or between them.
    boundary : callable t → (2,), or constant
        The values at the first and the last node, as from `pmpdae.interpolate`.
    u0, t0, project_u0
        As for `PDAE`.
    """
    x, cuts = as_array("nodes", nodes), np.atleast_1d(as_array("interfaces", interfaces))
    if x.ndim != 1 or x.size < 3 or np.any(np.diff(x) <= 0):
        raise ValueError("nodes must be a vector of at least three increasing positions.")
    edges = np.concatenate([x[:1], cuts, x[-1:]])
    if np.any(np.diff(edges) <= 0):
        raise ValueError(f"interfaces must increase from {x[0]:g} to {x[-1]:g}, but are {cuts}.")
    kappa = pt.atleast_1d(as_tensor("diffusivities", diffusivities))
    if shape_of(kappa)[-1] not in (None, cuts.size + 1):
        raise ValueError(
            f"{cuts.size + 1} layers need as many diffusivities, not {shape_of(kappa)}."
        )
    require_positive("diffusivities", kappa)

    # Between two nodes, the layers' resistances lie in series.
    thickness = np.diff(np.clip(edges, x[:-1, None], x[1:, None]), axis=1)
    conductance = 1 / (thickness / kappa[..., None, :]).sum(-1)
    n, volume = x.size, np.gradient(x)
    difference = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)
    return PDAE(
        A=Operator.weighted(difference, conductance / volume.mean()),
        B=sp.coo_array(([1.0, 1.0], ([0, 1], [0, n - 1]))),
        g=boundary,
        u0=u0,
        M=sp.diags_array(volume / volume.mean()),  # the identity, on an even mesh
        t0=t0,
        project_u0=project_u0,
    )
