"""What happens to our Ops when a graph is compiled."""

import importlib
from collections.abc import Sequence
from itertools import accumulate, pairwise
from types import UnionType

import pytensor.tensor as pt
from pytensor.compile.mode import optdb
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.tensor.basic import Split

from pmpdae._graphs.lookup import Lookup
from pmpdae._kernels.contract import REAL, Inputs
from pmpdae._ops.frozen import Frozen
from pmpdae._ops.integrate_op import Adjoint, Integrate, keeping_records
from pmpdae._ops.label import Label
from pmpdae._ops.rejection import RejectFailures


def _nodes(fgraph: FunctionGraph, kind: type | UnionType) -> list[Apply]:
    if not any(isinstance(node.op, kind) for node in fgraph.apply_nodes):
        return []
    return [node for node in fgraph.toposort() if isinstance(node.op, kind)]


class DropLabels(GraphRewriter):
    def apply(self, fgraph: FunctionGraph) -> None:
        for node in _nodes(fgraph, Label):
            if node in fgraph.apply_nodes:
                fgraph.replace(node.outputs[0], node.inputs[0], reason="drop label")


class ShareTape(GraphRewriter):
    """Let each adjoint use its forward loop's states and factors, and skip unused gradients."""

    def apply(self, fgraph: FunctionGraph) -> None:
        count = len(Inputs._fields)
        tapes: dict[tuple[object, ...], Variable] = {}
        for node in _nodes(fgraph, Adjoint):
            if len(node.inputs) > count + 1 or node not in fgraph.apply_nodes:
                continue
            program, inputs = node.op.program, node.inputs[:count]
            key = (program, *inputs)
            if key not in tapes:
                settings = pt.constant(keeping_records(inputs[0].data))
                taped = Integrate(program).make_node(settings, *inputs[1:])
                tapes[key] = taped.outputs[2]
                for plain in _nodes(fgraph, Integrate):
                    if (plain.op.program, *plain.inputs) == key:
                        _replace(fgraph, plain.outputs, taped.outputs)
            wanted = frozenset(
                name for name, x in zip(REAL, node.outputs, strict=True) if fgraph.clients[x]
            )
            lean = Adjoint(program, wanted).make_node(*node.inputs, tapes[key])
            _replace(fgraph, node.outputs, lean.outputs)


def _replace(fgraph: FunctionGraph, old: Sequence[Variable], new: Sequence[Variable]) -> None:
    pairs = [pair for pair in zip(old, new, strict=True) if fgraph.clients[pair[0]]]
    fgraph.replace_all(pairs, reason="pmpdae")


class SliceGradients(GraphRewriter):
    """An adjoint's gradients come joined. Numba takes seconds to compile a Split, so slice them."""

    def apply(self, fgraph: FunctionGraph) -> None:
        for node in _nodes(fgraph, Split) if _nodes(fgraph, Adjoint) else ():
            joined, sizes = node.inputs
            if isinstance(sizes, Constant) and joined.type.shape[node.op.axis] == sizes.data.sum():
                before = (slice(None),) * node.op.axis
                ends = accumulate(sizes.data.tolist(), initial=0)
                slices = [joined[*before, start:stop] for start, stop in pairwise(ends)]
                _replace(fgraph, node.outputs, slices)


class LoadJaxDispatch(GraphRewriter):
    """JAX is optional and slow to import, so we meet it only when a graph is bound for it."""

    def apply(self, fgraph: FunctionGraph) -> None:
        if _nodes(fgraph, Integrate | Adjoint | Lookup | Frozen):
            # A spawned worker links the graph anew. Unpickling this makes it import the module.
            fgraph.pmpdae_jax = importlib.import_module("pmpdae._ops.jax_dispatch").callback


_ALWAYS = ("fast_run", "fast_compile")
optdb.register("pmpdae_drop_labels", DropLabels(), *_ALWAYS, "minimum_compile", position=-0.5)
optdb.register("pmpdae_reject_failures", RejectFailures(), *_ALWAYS, position=-0.4)
# PyMC canonicalises a log density on its own before it differentiates it.
optdb["canonicalize"].register("pmpdae_reject_failures_first", RejectFailures())
# Once the sizes are constants, and in time for the slices to be simplified.
optdb.register("pmpdae_slice_gradients", SliceGradients(), "fast_run", position=1.9)
# After the last merge, and before any input can be overwritten in place.
optdb.register("pmpdae_share_tape", ShareTape(), *_ALWAYS, position=49.2)
optdb.register("pmpdae_load_jax_dispatch", LoadJaxDispatch(), "jax", position=49.3)
