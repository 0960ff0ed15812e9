"""A problem that knows where its unknowns lie."""

from typing import Any

from pmpdae._problem.pdae import PDAE
from pmpdae._types import Floats


class MeshedPDAE(PDAE):
    """A `PDAE` with the positions of its states and of its multipliers.

    Attributes
    ----------
    nodes : array of shape (n, 2)
    multiplier_nodes : array of shape (m, 2)
    """

    def __init__(self, nodes: Floats, multiplier_nodes: Floats, **system: Any) -> None:
        super().__init__(**system)
        self.nodes, self.multiplier_nodes = nodes, multiplier_nodes
