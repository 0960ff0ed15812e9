"""The solves in a graph, those inside a scan or an OpFromGraph included."""

from collections.abc import Callable, Sequence

from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import toposort, walk
from pytensor.tensor.blockwise import Blockwise

from pmpdae._kernels.contract import TO_TIMES
from pmpdae._ops.integrate_op import Integrate
from pmpdae._ops.label import Label, Solve, find_solves


def _inner_graph(node: Apply) -> FunctionGraph | None:
    op = node.op.core_op if isinstance(node.op, Blockwise) else node.op
    return op.fgraph.unfreeze() if isinstance(op, HasInnerGraph) else None


def _inner_solves(node: Apply) -> list[Solve]:
    graph = _inner_graph(node)
    return [] if graph is None else all_solves(graph.outputs)


def all_solves(outputs: Sequence[Variable]) -> list[Solve]:
    inner = [solve for node in toposort(outputs) for solve in _inner_solves(node)]
    return [*find_solves(outputs), *inner]


def has_unlabelled_solve(outputs: Sequence[Variable]) -> bool:
    """Whether they rest on a solve that cannot be repeated, as one under `vectorize_graph`.

    A steady state or a projection has no step, and so does not count.
    """

    def sources(x: Variable) -> list[Variable]:
        return x.owner.inputs[isinstance(x.owner.op, Label) :] if x.owner else []

    for node in {x.owner for x in walk(outputs, sources) if x.owner}:
        graph = _inner_graph(node)
        stepped = isinstance(node.op, Integrate) and node.op.program.goal == TO_TIMES
        if stepped or (graph and has_unlabelled_solve(graph.outputs)):
            return True
    return False


def replace_outer_solves(
    outputs: Sequence[Variable], new: Callable[[Solve], Variable]
) -> list[Variable]:
    """One at a time, from the last, since a solve may start from the result of another."""
    while solves := {each.value.owner: each for each in find_solves(outputs)}:
        last = [solves[node] for node in toposort(outputs) if node in solves][-1]
        outputs = graph_replace(outputs, {last.value: new(last)})
    return list(outputs)


def replace_solves(outputs: Sequence[Variable], new: Callable[[Solve], Variable]) -> list[Variable]:
    outputs = replace_outer_solves(outputs, new)
    while holders := [node for node in toposort(outputs) if _inner_solves(node)]:
        node = holders[-1]
        graph = _inner_graph(node)
        assert graph is not None
        graph = FunctionGraph(graph.inputs, replace_solves(graph.outputs, new))
        if isinstance(node.op, Blockwise):
            op = Blockwise(node.op.core_op.clone_with_inner_graph(graph), node.op.signature)
        else:
            op = node.op.clone_with_inner_graph(graph)
        pairs = zip(node.outputs, op.make_node(*node.inputs).outputs, strict=True)
        outputs = graph_replace(outputs, dict(pairs), strict=False)
    return list(outputs)
