"""What the data determined, on posteriors that are known exactly."""

import numpy as np
import pymc as pm
import pytest

from pmpdae._report.evidence import Evidence
from pmpdae._report.information import entangled
from pmpdae._report.topics.parameters import determined
from tests.report.traces import tree


def evidence(rows, values, change=lambda x: x, **derived):
    """Four standard normals a to d, of which `rows` are read with noise 0.02."""
    rng, H = np.random.default_rng(0), np.array(rows, float)
    covariance = np.linalg.inv(np.eye(4) + H.T @ H / 0.02**2)
    posterior = rng.multivariate_normal(covariance @ H.T @ values / 0.02**2, covariance, (2, 500))
    groups = {}
    for group, x in ("posterior", posterior), ("prior", rng.normal(size=(1, 1000, 4))):
        named = dict(zip("abcd", np.moveaxis(change(x), -1, 0), strict=True))
        groups[group] = named | {name: f(**named) for name, f in derived.items()}
    return Evidence(tree(**groups), None)


def test_a_ratio_a_firm_parameter_and_an_open_one():
    found = evidence([[1, -1, 0, 0], [0, 0, 1, 0]], [np.log(2), 0], np.exp)
    text = determined(found).text
    assert "a and b only in the combination a / b, which is" in text
    assert float(text.split("which is ")[1].split()[0]) == pytest.approx(2, abs=0.01)
    assert "narrowed c." in text and "left d open" in text
    one, other, correlation = entangled(found.parameters, 1)[0]
    assert (one.name, other.name) == ("a", "b") and correlation > 0.99


@pytest.mark.parametrize(
    ("row", "change", "words"),
    [
        ([1, 2, 0, 0], lambda x: x, "a + 2 b,"),
        ([1, 1, -1, 0], np.exp, "a, "),
        ([1, 0.5, 0, 0], np.exp, "a × b^0.5,"),
        ([1, 1, 0, 0], lambda x: x + 5, "a + b,"),
    ],
)
def test_combinations_in_words(row, change, words):
    text = determined(evidence([row], [0.3], change)).text
    assert text.count("only in the combination") == 1
    assert words in text


def test_a_function_of_an_open_parameter_is_no_combination():
    found = evidence([[1, 0, 0, 0]], [0], np.exp, half_life=lambda b, **_: np.log(2) / b)
    assert "combination" not in determined(found).text
    assert all(abs(value) < 0.2 for *_, value in entangled(found.parameters, 3))


def test_all_determined_and_a_prior_in_the_wrong_place():
    assert determined(evidence(np.eye(4), [0, 1, -1, 0])).answer == "Every parameter"
    found = determined(evidence(np.eye(4), [0, 5, 0, 0]))
    assert found.level == "caution" and "b far out" in found.text


def test_the_model_gives_the_priors_that_can_be_drawn():
    with pm.Model() as model:
        pm.Normal("a", shape=3)
        pm.Flat("b")
    rng = np.random.default_rng(0)
    draws = {"a": rng.normal(size=(2, 500, 3)) * [0.1, 1, 1], "b": rng.normal(size=(2, 500))}
    assert "no prior" in determined(Evidence(tree(posterior=draws), None)).text
    text = determined(Evidence(tree(posterior=draws), model)).text
    assert "narrowed a[0]" in text and "a[1] and a[2] open" in text and "draws of b" in text
