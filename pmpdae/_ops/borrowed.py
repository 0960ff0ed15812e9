"""What an Op may use, but must not keep alive."""

import weakref

from pytensor.compile.mode import optdb
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import GraphRewriter


class Borrowed[T]:
    """A reference that lasts as long as some node of the Op is in a graph.

    PyTensor's rewriters remember every Op that they have met, for good. An Op that held a model
    would keep it from ever being freed. So the outputs of its nodes hold it, in their tags, which
    go along when a graph is copied or pickled.
    """

    def __init__(self, target: T | None) -> None:
        self._reference = None if target is None else weakref.ref(target)

    def get(self) -> T | None:
        return self._reference() if self._reference else None

    def __call__(self) -> T:
        if (target := self.get()) is None:
            raise ReferenceError("This graph has outlived its model. Keep the model in a variable.")
        return target

    def __reduce__(self) -> tuple[object, ...]:
        return Borrowed, (self.get(),)

    def lent_by(self, node: Apply) -> Apply:
        for each in node.outputs:
            each.tag.lends = self.get()
        return node


class TakeOwnership(GraphRewriter):
    """Numba keeps the variables of each graph that it compiles, for good as well. So what they
    hold passes to the graph itself, which only the compiled function keeps."""

    def apply(self, fgraph: FunctionGraph) -> None:
        lent = [vars(x.tag).pop("lends") for x in fgraph.variables if hasattr(x.tag, "lends")]
        if lent:
            fgraph.pmpdae_lends = lent


optdb.register("pmpdae_take_ownership", TakeOwnership(), "numba", position=49.3)
