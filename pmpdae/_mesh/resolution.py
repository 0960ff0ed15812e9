"""How fine a problem's mesh is, read from which states are coupled: any tool may have made it."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, shortest_path

from pmpdae._problem.pdae import PDAE, parts_of

FEWEST_STATES = 10  # of a mesh
FEWEST_CELLS = 3  # across a mesh whose states act on each other both ways, as in diffusion
FEWEST_CELLS_ONE_WAY = 9  # as in upwind transport, which a short chain of reactions resembles
MOST_DIMENSIONS = 3
ROUNDING = 0.1  # cells are counted roughly, so a refinement this near a whole number is that number


class Resolution(NamedTuple):
    states: int
    cells: int  # across the mesh: the most couplings that lie between two states
    is_mesh: bool  # as far as the couplings tell, unless it was assembled on one


def _cells_across(coupling: sp.csr_array) -> int:
    """Of its largest connected part, from the state that lies farthest from some other."""
    _, parts = connected_components(coupling, directed=False)
    state = np.argmax(parts == np.bincount(parts).argmax())
    for _ in range(2):
        steps = shortest_path(coupling, directed=False, unweighted=True, indices=state)
        state = np.where(np.isfinite(steps), steps, -1).argmax()
    return int(steps[state])


def resolution_of(problem: PDAE) -> Resolution:
    parts = parts_of(problem)
    A, M = parts.A._pattern.matrix(), parts.M._pattern.matrix()
    coupling = A + M + parts.functions.jacobian.matrix()
    cells = _cells_across(coupling)

    between = sp.triu(coupling, 1).sign(), sp.triu(coupling.T, 1).sign()
    both_ways = between[0].multiply(between[1]).sum() > 0.7 * (between[0] + between[1]).sign().sum()
    local = cells >= (FEWEST_CELLS if both_ways else FEWEST_CELLS_ONE_WAY)
    spectral = parts.m > 0 and A.nnz > parts.n**2 / 2  # a full matrix with boundary conditions
    looks_so = parts.n >= FEWEST_STATES and (local or spectral)
    return Resolution(parts.n, cells, bool(looks_so or parts.cells is not None))


def refinement(coarse: Resolution, fine: Resolution) -> float:
    """By how much the cells shrink.

    Where no more of them lie across the mesh, as with full matrices or elements of a higher degree,
    it is the least that the number of states allows.
    """
    growth = fine.states / coarse.states
    if growth <= 1:
        return growth
    across = fine.cells / max(coarse.cells, 1)
    ratio = max(across, growth ** (1 / MOST_DIMENSIONS))
    whole = round(ratio)
    return float(whole if whole > 1 and abs(ratio / whole - 1) <= ROUNDING else ratio)
