"""Functions of time, such as the user's `g`, parted from what they capture."""

from collections.abc import Sequence
from dataclasses import dataclass

from pytensor.graph.basic import Constant, Variable
from pytensor.graph.fg import FrozenFunctionGraph
from pytensor.graph.traversal import toposort, truncated_graph_inputs


@dataclass(frozen=True, eq=False)
class Closure:
    """A function of time whose captured variables can be exchanged."""

    graph: FrozenFunctionGraph
    captured: tuple[Variable, ...]

    @classmethod
    def of(cls, t: Variable, outputs: Sequence[Variable]) -> "Closure":
        inputs = truncated_graph_inputs(outputs, [t])
        captured = [each for each in inputs if each is not t and not isinstance(each, Constant)]
        return cls(FrozenFunctionGraph.from_io([t, *captured], outputs), tuple(captured))

    def __call__(self, t: Variable) -> list[Variable]:
        return self.graph.bind([t, *self.captured])


def of_time_alone(t: Variable, u: Variable, graphs: Sequence[Variable | None]) -> list[Variable]:
    """The largest parts of the graphs that follow t, but not u."""
    outputs = [each for each in graphs if each is not None]
    timed, stateful, used = {t}, {u}, list(outputs)
    for node in toposort(outputs):
        if not stateful.isdisjoint(node.inputs):
            stateful.update(node.outputs)
            used += node.inputs
        elif not timed.isdisjoint(node.inputs):
            timed.update(node.outputs)
    return [each for each in dict.fromkeys(used) if each in timed and each is not t]
