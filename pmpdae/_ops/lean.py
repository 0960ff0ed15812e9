"""Graphs with solves, run some hundred times: compiling them would cost more than it saves."""

from collections.abc import Callable, Sequence

import numpy as np
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import MergeOptimizer
from pytensor.tensor import TensorVariable

from pmpdae._graphs.evaluation import evaluate, interpreter
from pmpdae._ops.rewrites import DropLabels, ShareTape
from pmpdae._types import Array


def lean_interpreter(
    inputs: Sequence[Variable], outputs: Sequence[Variable]
) -> Callable[..., list[Array]]:
    """An interpreter that does each piece of work once, with the data as they are now."""
    graph = FunctionGraph(outputs=list(outputs), copy_inputs=False)
    DropLabels().apply(graph)
    MergeOptimizer().rewrite(graph)
    _fold_all_but(graph, inputs)
    MergeOptimizer().rewrite(graph)
    ShareTape().apply(graph)
    return interpreter(inputs, graph.outputs)


def _fold_all_but(graph: FunctionGraph, inputs: Sequence[Variable]) -> None:
    """Put constants in the place of all that does not depend on `inputs`."""
    varying = set(inputs)
    for node in graph.toposort():
        if not varying.isdisjoint(node.inputs):
            varying.update(node.outputs)
    used = [x for each in varying if each.owner for x in each.owner.inputs]
    fixed = [
        x
        for x in dict.fromkeys(used)
        if x.owner and x not in varying and isinstance(x, TensorVariable)
    ]
    for old, value in zip(fixed, evaluate(fixed), strict=True):
        if old in graph.variables:
            graph.replace(old, old.type.make_constant(np.array(value, old.dtype)))
