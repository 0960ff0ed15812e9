import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from tests import released


def stored(release):
    return json.loads((Path(__file__).parent / "data" / f"release_{release}.json").read_text())


@pytest.mark.parametrize("problem", released.PROBLEMS)
@pytest.mark.parametrize("scheme", released.NAMES)
def test_a_released_scheme_keeps_its_results_and_seeds(scheme, problem):
    for name, found in released.results(scheme, problem).items():
        assert_allclose(found, stored(1)[scheme][problem][name], 1e-7, 1e-9, err_msg=name)


@pytest.mark.parametrize(("scheme", "problem"), released.LATER_CASES)
def test_fixed_steps_keep_the_results_and_seeds_of_release_2(scheme, problem):
    for name, found in released.later_results(scheme, problem).items():
        assert_allclose(found, stored(2)[scheme][problem][name], 1e-7, 1e-9, err_msg=name)
