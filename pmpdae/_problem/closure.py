"""The user's `g`, parted from what it captures."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pytensor.graph.basic import Constant, Variable
from pytensor.graph.fg import FrozenFunctionGraph
from pytensor.graph.traversal import truncated_graph_inputs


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

    def __call__(self, t: Variable) -> list[Any]:
        return self.graph.bind([t, *self.captured])
