"""Names for the arrays that all layers pass about. Kernels have stricter ones."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[Any]
type Floats = NDArray[np.float64]
type Ints = NDArray[np.intp]
type Mask = NDArray[np.bool_]
type Storage = list[list[Any]]  # where an Op's `perform` leaves its outputs
