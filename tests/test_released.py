import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from tests import released


@pytest.mark.parametrize("problem", released.PROBLEMS)
@pytest.mark.parametrize("scheme", released.NAMES)
def test_a_released_scheme_keeps_its_results_and_seeds(scheme, problem):
    stored = json.loads((Path(__file__).parent / "data" / "release_1.json").read_text())
    for name, found in released.results(scheme, problem).items():
        assert_allclose(found, stored[scheme][problem][name], 1e-7, 1e-9, err_msg=name)
