"""A member of a batch computes its own share of f, and nothing of the others'."""

import numpy as np
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.graph.traversal import ancestors

import pmpdae
from pmpdae._analysis.members import member_of
from pmpdae._graphs.evaluation import evaluate
from pmpdae._problem.tracing import trace

MEMBERS, RNG = 7, np.random.default_rng(0)
T, U = pt.dscalar("t"), pt.tensor("u", shape=(3,))
RATES, DOSES = RNG.random(MEMBERS), RNG.random((MEMBERS, 4))
MATRICES, PICKS = RNG.random((MEMBERS, 3, 3)), RNG.integers(3, size=(MEMBERS, 3))
ONE_TABLE = pmpdae.interpolate([-1, 0, 2], [1, 3, 2])
OWN_TABLES = pmpdae.interpolate([-1, 0, 2], RNG.random((3, MEMBERS)))
BATCHED = {
    "list": lambda t, u: [RATES * u[0], u[1], t],
    "sum over doses": lambda t, u: [pt.sum((t > DOSES) * pt.exp(DOSES - t), -1), 0, u[0]],
    "doses first": lambda t, u: [pt.max(DOSES.T * t, 0), 0, u[0]],
    "column": lambda t, u: [(DOSES * t)[:, 1], (DOSES.T * t)[2], u[0]],
    "slice": lambda t, u: pt.cumsum(DOSES * t, 1)[:, 1:] * u,
    "picked columns": lambda t, u: (DOSES * t)[:, [0, 0, 2]] * u,
    "own picks": lambda t, u: u[PICKS],
    "matrices": lambda t, u: MATRICES @ u,
    "shared matrix": lambda t, u: (RATES[:, None] * u) @ MATRICES[0],
    "dot": lambda t, u: [pt.dot(t > DOSES, np.arange(4.0)), u[0], u[1]],
    "operator": lambda t, u: (RATES * pmpdae.Operator(MATRICES[0])) @ u,
    "set": lambda t, u: pt.zeros((MEMBERS, 3))[:, 1].set(RATES * u[0])[:, 2].inc(t),
    "broadcast": lambda t, u: pt.broadcast_to(RATES[:, None] * t, (MEMBERS, 3)),
    "lagged table": lambda t, u: [ONE_TABLE(t - RATES), u[0], u[1]],
    "own tables": lambda t, u: [OWN_TABLES(t), u[0], u[1]],
}


@pytest.mark.parametrize("name", BATCHED)
def test_a_member_is_right_and_alone(name):
    whole, k = trace("f", BATCHED[name], T, U), pt.lscalar()
    member = member_of(whole, [T, U], [k])
    for index in 0, 5:
        found, expected = evaluate([member, whole], {T: 0.5, U: [1, 2, 4], k: index})
        assert_allclose(found, expected[index])
    moving = [x for x in ancestors([member]) if {T, U} & set(ancestors([x]))]
    values = evaluate(moving, {T: 0.5, U: [1, 2, 4], k: 0})
    assert not any(MEMBERS in np.shape(each) for each in values)
