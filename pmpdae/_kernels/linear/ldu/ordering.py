"""Orders of elimination that keep the factors sparse.

Each function takes a symmetric pattern as a graph. An order is returned as ranks: unknown i is
eliminated before j if rank[i] < rank[j].
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import spilu

type Labels = NDArray[np.int64]
type Mask = NDArray[np.bool_]

SMALLEST_PART = 32  # cutting smaller parts saved under 2 % of the fill
ROOTS = 4  # searches for each separator; eight found none better


def minimum_degree(graph: sp.csr_array) -> Labels:
    """SuperLU's multiple minimum degree, from an incomplete factorisation that drops all fill."""
    size = graph.shape[0]
    if size == 0:
        return np.empty(0, np.int64)
    dominant = sp.csc_array(graph + 2.0 * size * sp.eye_array(size))
    dominant.indices, dominant.indptr = sp.safely_cast_index_arrays(dominant)
    factors = spilu(
        dominant,
        drop_tol=1.0,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
    return factors.perm_c.astype(np.int64)


def _least_of_each(group: Labels, score: NDArray[np.number]) -> Labels:
    """For each group, the index of its member with the least score."""
    order = np.lexsort((score, group))
    return order[np.diff(group[order], prepend=-1) > 0]


def _distances(graph: sp.csr_array, roots: Labels) -> Labels:
    return dijkstra(graph, indices=roots, unweighted=True, min_only=True).astype(np.int64)


def _best_level(
    graph: sp.csr_array, part: Labels, distance: Labels
) -> tuple[NDArray[np.float64], Mask]:
    """In each part, the level of a search that cuts it best: the costs, and the separators.

    Of a level, only the nodes that touch the next one are needed. The cost |S| / (|A| |B|) favours
    a small separator S between sides A and B of like size.
    """
    tails, heads = graph.nonzero()
    touches_next = np.zeros(part.size, bool)
    touches_next[tails[distance[heads] > distance[tails]]] = True

    sizes = np.bincount(part)
    depths = distance[_least_of_each(part, -distance)] + 1
    level = (np.cumsum(depths) - depths)[part] + distance  # numbered through all parts
    owner = np.repeat(np.arange(sizes.size), depths)
    reached = np.cumsum(np.bincount(level)) - (np.cumsum(sizes) - sizes)[owner]
    separator = np.bincount(level, touches_next)
    balance = (reached - separator) * (sizes[owner] - reached)
    cost = np.divide(separator, balance, out=np.full(owner.size, np.inf), where=balance > 0)
    best = _least_of_each(owner, cost)
    return cost[best], touches_next & (level == best[part])


def _separators(graph: sp.csr_array) -> Mask:
    """One for each connected part. A part that cannot be cut is its own separator."""
    count, part = connected_components(graph, directed=False)
    chosen = np.ones(part.size, bool)
    least = np.full(count, np.inf)
    from_roots = _distances(graph, np.unique(part, return_index=True)[1])
    for attempt in range(ROOTS):  # each root lies as far as can be from those before
        distance = _distances(graph, _least_of_each(part, -from_roots))
        from_roots = np.minimum(from_roots, distance) if attempt else distance
        cost, separator = _best_level(graph, part, distance)
        chosen = np.where((cost < least)[part], separator, chosen)
        least = np.minimum(cost, least)
    return chosen


def nested_dissection(graph: sp.csr_array) -> Labels:
    """George and Liu's automatic dissection, with minimum degree within the parts that remain."""
    size = graph.shape[0]
    depth = np.full(size, size)  # of the cut that took a node out
    remaining = np.arange(size)
    for cut in range(size):
        _, part = connected_components(graph[remaining][:, remaining], directed=False)
        remaining = remaining[np.bincount(part)[part] > SMALLEST_PART]
        if remaining.size == 0:
            break
        separator = _separators(graph[remaining][:, remaining])
        depth[remaining[separator]] = cut
        remaining = remaining[~separator]
    return np.argsort(np.lexsort((minimum_degree(graph), -depth)))


def is_dense(lengths: NDArray[np.integer]) -> Mask:
    """Which rows of these lengths would fill the factors, if they were eliminated early."""
    return lengths > 100 + 10 * np.sqrt(lengths.size)


def _last_neighbour(graph: sp.csr_array, rank: NDArray[np.float64]) -> NDArray[np.float64]:
    last = np.full(rank.size, -np.inf)
    tails, heads = graph.nonzero()
    np.maximum.at(last, tails, rank[heads])
    return last


def pivot_order(graph: sp.csr_array, method: Callable[[sp.csr_array], Labels]) -> Labels:
    """The unknowns in the order of `method`, changed so that no pivot is bound to vanish.

    A multiplier has no diagonal entry, and so waits for all states in its row. Its pivot is then
    one of −B K⁻¹Bᵀ, which is definite if K is. Dense rows come last. A dense constraint, such as a
    mean, may be what makes K regular, and so it goes before the last unknown in its row.
    """
    dense = is_dense(np.diff(graph.indptr))
    hollow = graph.diagonal() == 0
    rank = np.full(dense.size, float(dense.size))
    rank[~dense] = method(graph[~dense][:, ~dense])

    after_states = _last_neighbour(graph, np.where(hollow, -np.inf, rank)) + 0.5
    rank = np.where(hollow, np.maximum(rank, after_states), rank)
    rank = np.argsort(np.argsort(rank, kind="stable")).astype(float)  # without ties
    before_last = _last_neighbour(graph, np.where(dense, -np.inf, rank)) - 0.5
    return np.argsort(np.where(dense & hollow, before_last, rank), kind="stable")
