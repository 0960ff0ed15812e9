"""The pattern of the factors, from the elimination tree (Liu, SIAM J. Matrix Anal. 11, 1990).

L is cut into panels of four consecutive columns. A panel stores four numbers for every row in which
any of its columns has an entry, and its own four rows come first. Uᵀ has the same pattern.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pmpdae._kernels.linear.ldu.quads import LANES
from pmpdae._kernels.linking import Integers, kernel

ROOT = -1  # in place of a parent


class Panels(NamedTuple):
    """The rows of panel p are rows[starts[p] : starts[p + 1]], in ascending order."""

    starts: Integers
    rows: Integers


@kernel
def _find_parents(indptr: Integers, indices: Integers, parent: Integers, above: Integers) -> None:
    """`above` is scratch: a short cut from each node to the highest ancestor found so far."""
    for i in range(parent.size):
        parent[i] = above[i] = ROOT
        for k in range(indptr[i], indptr[i + 1]):
            node = indices[k]
            while ROOT < node < i:
                higher = above[node]
                above[node] = i
                if higher == ROOT:
                    parent[node] = i
                node = higher


@kernel
def _rank_in_postorder(parent: Integers, sizes: Integers, end: Integers, rank: Integers) -> None:
    """`sizes` starts as ones. `end` is scratch: where a node's next child's subtree will end."""
    for node in range(parent.size):
        if parent[node] != ROOT:
            sizes[parent[node]] += sizes[node]
    end[ROOT] = parent.size
    for node in range(parent.size - 1, -1, -1):
        rank[node] = end[node] = end[parent[node]] - 1
        end[parent[node]] -= sizes[node]


@kernel
def _visit_rows(
    indptr: Integers,
    indices: Integers,
    parent: Integers,
    seen: Integers,
    latest: Integers,
    ends: Integers,
    rows: Integers,
) -> None:
    """Append each row of L to the panels that it meets; with `rows` empty, only count.

    Row i has entries on the paths up the tree from the entries of the matrix's row i. `seen` and
    `latest` start below zero, and hold the last row that met each column and each panel.
    """
    for i in range(parent.size):
        for k in range(indptr[i], indptr[i + 1]):
            column = indices[k]
            while column < i and seen[column] != i:
                seen[column] = i
                panel = column // LANES
                if panel != i // LANES and latest[panel] != i:
                    latest[panel] = i
                    if rows.size:
                        rows[ends[panel]] = i
                    ends[panel] += 1
                column = parent[column]


def _tree(graph: sp.csr_array) -> tuple[Integers, Integers, Integers]:
    indptr, indices = graph.indptr.astype(np.int64), graph.indices.astype(np.int64)
    parent = np.empty(graph.shape[0], np.int64)
    _find_parents(indptr, indices, parent, np.empty_like(parent))
    return indptr, indices, parent


def postorder(graph: sp.csr_array) -> Integers:
    """An order with the same fill in which subtrees are contiguous, so that panels are compact."""
    *_, parent = _tree(graph)
    rank = np.empty_like(parent)
    _rank_in_postorder(parent, np.ones_like(parent), np.empty(parent.size + 1, np.int64), rank)
    return np.argsort(rank)


def _append_rows(graph: sp.csr_array, ends: Integers, rows: Integers) -> None:
    _visit_rows(*_tree(graph), np.full(graph.shape[0], -1), np.full(ends.size, -1), ends, rows)


def panel_heights(graph: sp.csr_array) -> Integers:
    heights = np.full(-(-graph.shape[0] // LANES), LANES)
    _append_rows(graph, heights, np.empty(0, np.int64))
    return heights


def panels_of(graph: sp.csr_array, heights: Integers) -> Panels:
    starts = np.append(0, np.cumsum(heights))
    rows = np.empty(starts[-1], np.int64)
    rows[(starts[:-1, None] + np.arange(LANES)).ravel()] = np.arange(LANES * heights.size)
    _append_rows(graph, starts[:-1] + LANES, rows)
    return Panels(starts, rows)
