"""Settings for all tests."""

import os
from functools import partial

import numpy as np

# The tests keep every core busy, so a rehearsal of their kernels would only be in the way.
os.environ["OMP_NUM_THREADS"] = "1"

# No comparison passes because both of its sides are NaN, unless it asks for `equal_nan`.
np.testing.assert_allclose = partial(np.testing.assert_allclose, equal_nan=False)
