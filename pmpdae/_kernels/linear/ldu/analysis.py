"""All that follows from a matrix's pattern, worked out once and remembered.

The unknowns are put in this order:

core          those that are factorised, and up to three dummies that fill the last panel
pinned        those that a row of one entry determines, as Dirichlet data do
multipliers   those of these rows, in the same order

The ordered matrix is stored by rows, with an entry at (j, i) for each at (i, j).
"""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numba
import numpy as np
import scipy.sparse as sp

from pmpdae._kernels.linear.ldu.ordering import minimum_degree, nested_dissection, pivot_order
from pmpdae._kernels.linear.ldu.quads import LANES
from pmpdae._kernels.linear.ldu.symbolic import Panels, panel_heights, panels_of, postorder
from pmpdae._kernels.linear.triplets import Triplets
from pmpdae._kernels.linking import Indices, Integers, allocating_kernel, struct

# Squared panel heights for each unknown. Below this, dissection gained nothing on minimum degree.
WORTH_DISSECTING = 300
REMEMBERED = 24  # patterns: a solve has up to six, and a check compares up to four meshes
REMEMBERED_BYTES = 2**29
MOST_PANEL_ROWS = 2**31  # they take 69 GB, and their indices must fit 32 bits


@struct
class Analysis:
    place: Indices  # of each unknown in the order
    is_state: Indices  # by place: whether it has a diagonal entry, as no multiplier does
    slots: Indices  # of each triplet among the ordered matrix's entries
    indptr: Indices
    indices: Indices
    mirror: Indices  # the entry at (j, i), for the one at (i, j)
    starts: Indices  # these two are `Panels`
    rows: Indices
    # Panel p is updated by the panels sources[k], for k from updates[p] up to updates[p + 1].
    updates: Indices
    sources: Indices
    source_rows: Indices  # where the rows of p begin among those of each source


def _pins(graph: sp.csr_array) -> tuple[Integers, Integers]:
    """The pinned unknowns and their multipliers, which stand in no other row or column."""
    alone = np.diff(graph.indptr) == 1
    multipliers = np.flatnonzero(alone & (graph.diagonal() == 0))
    pinned, first = np.unique(graph.indices[graph.indptr[multipliers]], return_index=True)
    multipliers = multipliers[first]
    is_state = ~np.isin(pinned, multipliers)
    return pinned[is_state], multipliers[is_state]


def _work(heights: Integers) -> float:
    """It is proportional to the arithmetic of a factorisation."""
    return float(np.square(heights, dtype=float).sum())


def _order_core(graph: sp.csr_array) -> tuple[Integers, Panels]:
    """The order with the least work, and the panels that it leads to."""
    candidates = []
    for method in minimum_degree, nested_dissection:
        order = pivot_order(graph, method)
        order = order[postorder(graph[order][:, order])]
        heights = panel_heights(graph[order][:, order])
        candidates.append((order, heights))
        if _work(heights) <= WORTH_DISSECTING * order.size:
            break
    order, heights = min(candidates, key=lambda each: _work(each[1]))
    if heights.sum() > MOST_PANEL_ROWS:
        raise MemoryError(
            f"The factors of a matrix of {order.size:,} unknowns would take "
            f"{8e-9 * LANES * heights.sum():,.0f} GB. Use a coarser mesh."
        )
    return order, panels_of(graph[order][:, order], heights)


def _updates(panels: Panels) -> tuple[Integers, Integers, Integers]:
    """A panel updates every later one whose own rows it holds."""
    count = panels.starts.size - 1
    source = np.repeat(np.arange(count), np.diff(panels.starts))
    target = panels.rows // LANES
    firsts = np.flatnonzero((np.diff(target, prepend=-1) != 0) & (target != source))
    firsts = firsts[np.argsort(target[firsts], kind="stable")]
    return np.searchsorted(target[firsts], np.arange(count + 1)), source[firsts], firsts


def _entries(size: int, core: int, rows: Integers, columns: Integers) -> tuple[Integers, ...]:
    """`slots`, `indptr`, `indices` and `mirror`. The core has its whole diagonal."""
    given = rows * size + columns
    keys = np.unique(np.concatenate([given, columns * size + rows, np.arange(core) * (size + 1)]))
    i, j = np.divmod(keys, size)
    indptr = np.searchsorted(i, np.arange(size + 1))
    return np.searchsorted(keys, given), indptr, j, np.searchsorted(keys, j * size + i)


def analyse(size: int, rows: Indices, columns: Indices) -> tuple[Indices, ...]:
    """The fields of an `Analysis`."""
    entries = sp.csr_array((np.ones(rows.size), (rows, columns)), (size, size))
    graph = sp.csr_array((entries + entries.T).astype(bool), dtype=float)
    pinned, multipliers = _pins(graph)
    free = np.setdiff1d(np.arange(size), np.append(pinned, multipliers))
    order, panels = _order_core(graph[free][:, free])

    core = LANES * (panels.starts.size - 1)
    place = np.empty(size, np.int64)
    place[free[order]] = np.arange(free.size)
    place[np.append(pinned, multipliers)] = core + np.arange(2 * pinned.size)
    matrix = _entries(core + 2 * pinned.size, core, place[rows], place[columns])
    is_state = np.zeros(core + 2 * pinned.size, bool)
    is_state[place] = graph.diagonal() != 0
    fields = place, is_state, *matrix, *panels, *_updates(panels)
    return tuple(each.astype(np.uint32) for each in fields)


class _Known(NamedTuple):
    size: int
    rows: Indices
    columns: Indices
    fields: tuple[Indices, ...]

    def matches(self, size: int, rows: Indices, columns: Indices) -> bool:
        if size != self.size:
            return False
        return np.array_equal(rows, self.rows) and np.array_equal(columns, self.columns)

    @property
    def bytes(self) -> int:
        return sum(each.nbytes for each in (self.rows, self.columns, *self.fields))


# The latest first. It is replaced and never changed, so threads and forks need no lock.
_known: tuple[_Known, ...] = ()


def _remember(new: _Known) -> None:
    global _known
    recent = (new, *_known)[:REMEMBERED]
    room = new.bytes + REMEMBERED_BYTES
    _known = recent[: np.searchsorted(np.cumsum([each.bytes for each in recent]), room)]


def _recall(size: int, rows: Indices, columns: Indices) -> tuple[Indices, ...]:
    for each in _known:
        if each.matches(size, rows, columns):
            return each.fields
    # The analysis may compile kernels, for which a sampler's own threads have too small a stack.
    with ThreadPoolExecutor(1) as pool:
        fields = pool.submit(analyse, size, rows, columns).result()
    _remember(_Known(size, rows.copy(), columns.copy(), fields))
    return fields


_FIELDS = numba.types.UniTuple(numba.uint32[::1], len(Analysis.__annotations__))


@allocating_kernel
def analysis_of(Z: Triplets) -> Analysis:
    """It holds the GIL for a look-up, once in a solve."""
    size, rows, columns = Z.size, Z.rows, Z.columns
    with numba.objmode(fields=_FIELDS):
        fields = _recall(size, rows, columns)
    return Analysis(*fields)
