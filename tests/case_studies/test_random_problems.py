import numpy as np
import pandas as pd
import pytest

from case_studies.random_problems.__main__ import main
from case_studies.random_problems.networks import FAMILIES
from case_studies.random_problems.study import FIXED, METHODS, Result, judge


def test_no_result_is_wrong_and_most_problems_are_solved(tmp_path):
    assert main(["--quick", "--out", str(tmp_path)]) == 0
    table = pd.read_csv(tmp_path / "trials.csv")
    assert set(table["family"]) == set(FAMILIES)
    right = (table["outcome"] == "right").groupby(table["method"]).mean()
    assert set(right.index) == set(METHODS)
    assert right.drop(FIXED).min() == 1
    # Each fixed scheme meets only a few networks, and stiff ones do not settle at low order.
    assert right[FIXED].min() > 0
    assert right[FIXED].mean() > 0.7


@pytest.mark.parametrize(
    ("method", "results", "outcome"),
    [
        ("Radau()", [(1, 2)], "right"),
        ("Radau()", [(np.nan, np.nan)], "failed"),
        ("Radau()", [(1.01, 2)], "wrong value"),
        ("Radau()", [(1, 2.1)], "wrong gradient"),
        ("Midpoint(dt)", [(3, np.nan), (1, 2), (1, 2)], "NaN gradient"),
        ("Midpoint(dt)", [(1, 2), (1.1, 2), (1.1, 2)], "wrong value"),
        ("Midpoint(dt)", [(1, 2), (1.5, 2), (1.1, 2)], "unsettled"),
        ("ImplicitEuler(dt)", [(-2, 2), (1, 2), (1, 2)], "wrong root"),
    ],
)
def test_the_judge_knows_each_fault(method, results, outcome):
    results = [Result(*np.array(each, float)[:, None]) for each in results]
    assert judge(method, results, np.ones(1), 1.0, np.ones(1), 2.0)[0] == outcome
