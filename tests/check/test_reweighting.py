import numpy as np
import pytest
from scipy import stats

from pmpdae._check.reweighting import weighted


def test_weights_lean_towards_the_target():
    """ArviZ's `psislw` negates what it is given. Were that to change, the mean would be −0.5."""
    draws = stats.norm.ppf(np.arange(0.5, 2000) / 2000)
    sample = weighted(draws[:, None], 0.5 * draws, paired=True)
    assert sample.weights @ draws == pytest.approx(0.5, abs=0.01)
    assert sample.sound


def test_a_heavy_tail_is_the_one_of_large_weights():
    draws = stats.expon.ppf(np.arange(0.5, 2000) / 2000)
    assert weighted(draws[:, None], 0.9 * draws, paired=True).pareto_k == pytest.approx(
        0.9, abs=0.1
    )
    assert weighted(draws[:, None], -0.9 * draws, paired=True).pareto_k < 0
