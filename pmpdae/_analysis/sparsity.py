"""The pattern of a Jacobian, read from the graph, and a colouring that computes it in few passes.

For each tensor that depends on u, a sparse matrix says which states each of its entries follows.
A term that ties very many together, such as a mean, would fill the matrix in. It is left out: the
pattern is then that of f's near part, and Newton's method reaches the rest by GMRES.
"""

import math
from dataclasses import dataclass

import numpy as np
import pytensor.scalar as ps
import scipy.sparse as sp
from numpy.typing import NDArray
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.shape import Shape, Shape_i

from pmpdae._forms.derivatives import scalar_op
from pmpdae._forms.hoisting import rebuild
from pmpdae._graphs.entries import PUTTING, is_product, moved_inputs, put_places, rearranged
from pmpdae._graphs.evaluation import is_fixed
from pmpdae._graphs.operator import Pattern
from pmpdae._graphs.sample import Sample, Unknowable
from pmpdae._kernels.linking import Indices, Integers, allocating_kernel
from pmpdae._kernels.nonlinear.stages import FEW_STATES

DENSE = 64  # up to so many states, a full pattern costs less than GMRES
MOST_ENTRIES = 2**22
# A weak form has many entries for each state, one for each function and quadrature point, but none
# follows more states than an element has. That may take up to about half a gigabyte.
ELEMENT_STATES = 128
MOST_LOCAL_ENTRIES = 2**25
FEW = 1 / 16  # a tensor with a smaller share of n entries is no field on the mesh

type Links = tuple[NDArray[np.int64], NDArray[np.int64]]  # entries of an output, and of an input


@dataclass(frozen=True)
class Sparsity:
    pattern: Pattern
    near: TensorVariable | None = None  # f with the same values, if the pattern is not all of it


def _ids(shape: tuple[int, ...]) -> NDArray[np.int64]:
    return np.arange(math.prod(shape)).reshape(shape)


def _pairs(outputs: NDArray[np.int64], inputs: NDArray[np.int64]) -> Links:
    outputs, inputs = np.broadcast_arrays(outputs, inputs)
    return outputs.ravel(), inputs.ravel()


def _product_links(node: Apply, k: int, sample: Sample) -> Links | None:
    shape, other = sample[node.outputs[0]].shape, sample[node.inputs[1 - k]]
    own = _ids(sample[node.inputs[k]].shape)
    if min(own.ndim, other.ndim) < 2 or math.prod(shape) * own.shape[-1 - k] > 2 * MOST_ENTRIES:
        return None
    factors = [own, other] if k == 0 else [other, own]
    factors = [factors[0][..., None], factors[1][..., None, :, :]]
    outputs, inputs, weights = np.broadcast_arrays(
        _ids(shape)[..., None, :], factors[k], factors[1 - k]
    )
    kept = weights != 0 if is_fixed(node.inputs[1 - k]) else np.ones(weights.shape, bool)
    return outputs[kept], inputs[kept]


def _links(node: Apply, k: int, output: int, sample: Sample) -> Links | None:
    """Which entries of an output follow which of input k. None stands for all and all."""
    op, given, result = node.op, sample[node.inputs[k]], sample[node.outputs[output]]
    own, ids = _ids(np.shape(given)), _ids(np.shape(result))
    if scalar_op(node):
        kept = np.ones(ids.shape, bool)
        for each in node.inputs if isinstance(op.scalar_op, ps.Mul) else ():
            kept &= sample[each] != 0 if is_fixed(each) else True
        if isinstance(op.scalar_op, ps.Second | ps.Switch) and k == 0:
            kept[...] = False
        return ids[kept], np.broadcast_to(own, ids.shape)[kept]
    if isinstance(op, CAReduce):
        axes = tuple(range(own.ndim) if op.axis is None else op.axis)
        return _pairs(np.expand_dims(ids, axes), own)
    if is_product(node):
        return _product_links(node, k, sample)
    count = 2 if isinstance(op, PUTTING) else moved_inputs(node)
    indices = [x for x in node.inputs[count:] if not _is_constant_or_shape(x)]
    if not count or indices:
        return None
    x = [sample[each] for each in node.inputs]
    if isinstance(op, PUTTING):
        places, sources = put_places(node, x[0].shape, np.shape(x[1]), x[2:])
        kept = np.setdiff1d(own, places) if op.set_instead_of_inc else own.ravel()
        return (places, sources) if k else (kept, kept)
    marks = [own if j == k else np.full(np.shape(x[j]), -1) for j in range(count)]
    found = rearranged(node, [*marks, *x[count:]])[output]
    return ids[found >= 0], found[found >= 0]


def _is_constant_or_shape(x: Variable) -> bool:
    if x.owner is None:
        return is_fixed(x)
    return isinstance(x.owner.op, Shape | Shape_i) or all(
        map(_is_constant_or_shape, x.owner.inputs)
    )


def _near_part(node: Apply, links: Links, source: sp.csr_array, size: int) -> sp.csr_array | None:
    """The states that an output follows through one input. None if they would fill the pattern.

    A matrix may be dense. A sum or a broadcast has a low rank, and suits GMRES better.
    """
    count, n = source.shape
    matrix = sp.csr_array((np.ones(links[0].size), links), (size, count))
    if n <= DENSE:
        return matrix @ source
    widths = np.diff(source.indptr)
    widest = widths.max(initial=0)
    budget = MOST_LOCAL_ENTRIES if widest <= ELEMENT_STATES and count > n else MOST_ENTRIES
    if widths[links[1]].sum() > max(budget, DENSE * n):
        return None
    sums, broadcasts = (np.bincount(each).max(initial=0) > DENSE for each in links)
    if (sums or broadcasts) and min(size, count) <= DENSE:
        return None
    part = matrix @ source
    if is_product(node):
        return part
    widens = sums and np.diff(part.indptr).max() > max(DENSE, widest)
    return None if widens or (broadcasts and count < FEW * n) else part


def _follow(
    node: Apply, output: int, follows: dict[Variable, sp.csr_array], sample: Sample, n: int
) -> tuple[sp.csr_array, list[int]]:
    """The states that an output follows, and the inputs whose part in that is left out."""
    size, far = np.size(sample[node.outputs[output]]), []
    total = sp.csr_array((size, n))
    for k, x in enumerate(node.inputs):
        if x not in follows:
            continue
        count, links = follows[x].shape[0], _links(node, k, output, sample)
        if links is None and (n <= DENSE or max(size, count) <= DENSE):
            links = _pairs(np.arange(size)[:, None], np.arange(count))
        part = None if links is None else _near_part(node, links, follows[x], size)
        if part is not None:
            total = total + part
        elif follows[x].nnz:
            far.append(k)
    total.data[:] = 1.0
    return total, far


def sparsity(f: TensorVariable, u: TensorVariable, sample: Sample) -> Sparsity:
    n = u.type.shape[0]
    if n <= FEW_STATES:
        return Sparsity(Pattern((n, n), np.arange(n * n)))
    follows = {u: sp.eye_array(n, format="csr")}
    near: dict[Variable, Variable] = {}
    nodes = list(toposort([f]))
    last_uses = {x: node for node in nodes for x in node.inputs}
    try:
        for node in nodes:
            inputs, far = [near.get(each, each) for each in node.inputs], set()
            for k, x in enumerate(node.outputs if any(x in follows for x in node.inputs) else ()):
                if getattr(x.type, "dtype", "").startswith("float"):
                    follows[x], left_out = _follow(node, k, follows, sample, n)
                    far.update(left_out)
            if far or any(each in near for each in node.inputs):
                inputs = [disconnected_grad(x) if k in far else x for k, x in enumerate(inputs)]
                near.update(zip(node.outputs, rebuild(node, inputs), strict=True))
            for x in node.inputs:
                if last_uses[x] is node:
                    follows.pop(x, None)
    except Unknowable:
        whole = n <= 16 * DENSE
        places = np.arange(n * n) if whole else np.arange(n) * (n + 1)
        return Sparsity(Pattern((n, n), places), None if whole else f)
    rows, columns = follows.get(f, sp.csr_array((n, n))).nonzero()
    return Sparsity(Pattern((n, n), np.sort(rows.astype(np.int64) * n + columns)), near.get(f))


@allocating_kernel
def _greedy(
    indptr: Indices,
    indices: Indices,
    starts: Indices,
    rows: Indices,
    colours: Integers,
    taken: Integers,
) -> None:
    for i in range(colours.size):
        for j in indices[indptr[i] : indptr[i + 1]]:
            for other in rows[starts[j] : starts[j + 1]]:
                if other < i:
                    taken[colours[other]] = i
        while taken[colours[i]] == i:
            colours[i] += 1


def colouring(pattern: Pattern) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Where each colour starts, and the rows by colour. Those of one share no column."""
    n, matrix = pattern.shape[0], pattern.matrix()
    width = int(np.ptp(pattern.rows - pattern.columns)) + 1 if matrix.nnz else 1
    if min(width, n) <= np.diff(matrix.indptr).max() + 2:  # a band, with few gaps or none
        colours = np.arange(n) % width
    else:
        both = (x for each in (matrix, matrix.tocsc()) for x in (each.indptr, each.indices))
        indptr, indices, starts, rows = (each.astype(np.uint32) for each in both)
        colours = np.zeros(n, np.int64)
        _greedy(indptr, indices, starts, rows, colours, np.full(n + 1, -1))
    return np.append(0, np.bincount(colours).cumsum()), np.argsort(colours, kind="stable")
