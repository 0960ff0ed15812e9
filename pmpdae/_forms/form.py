"""A function of (t, u) without its numbers."""

from dataclasses import dataclass
from typing import NamedTuple

from pytensor.graph.fg import FrozenFunctionGraph

# The vectors of `Captured`: parameters depend on a model's variables, and data does not.
# With the two arguments, they are what a pullback can reach.
PARAMETERS, DATA, INTEGERS, MODES, STATE, TIME = range(6)
VECTORS = ("parameters", "data", "integers", "modes")

MOST_SCALARS = 600  # in a tensor that is written out entry by entry


class Slot(NamedTuple):
    """Where an input of a form lies in one of the vectors."""

    vector: int
    start: int | None  # if that is known at compile time
    header: int  # or else the place of its start, its stop and its shape among the integers


@dataclass(frozen=True)
class Form:
    """A graph from t, u and slots to one vector. If it is `small`, its shapes are all known."""

    graph: FrozenFunctionGraph
    slots: tuple[Slot, ...]
    small: bool
    reads: frozenset[int]
