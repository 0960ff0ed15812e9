"""A failed solve makes a model's log density −∞.

The solve itself gives NaN. Most samplers reject that too, but it would spoil the weights of all of
SMC's particles, end a slice sampler's search on the failed point, and vanish altogether behind a
mask for missing readings.
"""

from collections.abc import Sequence
from typing import ClassVar
from weakref import WeakSet

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.graph.traversal import toposort
from pytensor.tensor import TensorVariable

from pmpdae._ops.integrate_op import Integrate


def holds_solve(node: Apply) -> bool:
    """Whether the node is a solve, or has one inside, as a scan may."""
    if isinstance(node.op, HasInnerGraph):
        return any(map(holds_solve, toposort(node.op.inner_outputs)))
    return type(node.op).__module__.startswith(f"{__package__}.")


def _failures(nodes: Sequence[Apply]) -> list[TensorVariable]:
    """The residual tells of a failure. The states do not, since padded times give NaN as well."""
    solves = [node for node in nodes if isinstance(node.op, Integrate)]
    return [pt.isnan(node.outputs[1]).any() for node in solves]


def rejecting(logp: TensorVariable) -> TensorVariable:
    """A whole log density, with −∞ wherever a solve that it rests on has failed."""
    nodes = list(toposort([logp]))
    if not any(map(holds_solve, nodes)):
        return logp
    return _zero_where(pt.stack([pt.isnan(logp), *_failures(nodes)]).any(), logp)


def _zero_where(condition: TensorVariable, logp: TensorVariable) -> TensorVariable:
    return pt.switch(condition, np.array(-np.inf, logp.dtype), logp)


def _is_model_density(x: Variable) -> bool:
    """PyMC names its sum of log densities. For SMC, it then adds the potentials to that."""
    adds = x.owner and isinstance(getattr(x.owner.op, "scalar_op", None), ps.Add)
    named = any(
        (each.name or "").startswith("__logp") for each in [x, *(x.owner.inputs if adds else ())]
    )
    return named and x.type.ndim == 0


class RejectFailures(GraphRewriter):
    """It must run before any other rewrite, which would lose the names that it goes by."""

    _seen: ClassVar[WeakSet[FunctionGraph]] = WeakSet()

    def apply(self, fgraph: FunctionGraph) -> None:
        if fgraph in self._seen:
            return
        self._seen.add(fgraph)
        if not any(map(holds_solve, fgraph.apply_nodes)):
            return
        for node in fgraph.toposort():
            if isinstance(node.op, CheckParameterValue) and node.op.can_be_replaced_by_ninf:
                logp = node.inputs[0]  # of one variable, entry by entry
                if failures := _failures(list(toposort([logp]))):
                    guarded = _zero_where(pt.isnan(logp) & pt.stack(failures).any(), logp)
                    fgraph.change_node_input(node, 0, guarded, "reject", import_missing=True)
            for total in filter(_is_model_density, node.outputs):
                guarded = rejecting(total)
                for client, position in list(fgraph.clients[total]):
                    fgraph.change_node_input(client, position, guarded, "reject")
