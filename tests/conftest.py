"""No comparison passes because both of its sides are NaN, unless it asks for `equal_nan`."""

from functools import partial

import numpy as np

np.testing.assert_allclose = partial(np.testing.assert_allclose, equal_nan=False)
