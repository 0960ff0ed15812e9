"""A problem that knows where its unknowns lie."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pmpdae._problem.pdae import PDAE


class MeshedPDAE(PDAE):
    """A `PDAE` with the positions of its states and of its multipliers.

    Attributes
    ----------
    nodes : array of shape (n, 2)
    multiplier_nodes : array of shape (m, 2)
    """

    def __init__(
        self, nodes: NDArray[np.float64], multiplier_nodes: NDArray[np.float64], **system: Any
    ) -> None:
        super().__init__(**system)
        self.nodes, self.multiplier_nodes = nodes, multiplier_nodes
