"""The root finder alone, on margins whose roots are known."""

import numpy as np
import pytest

from pmpdae._kernels.linear.vectors import assign
from pmpdae._kernels.linking import Vector, allocating_kernel
from pmpdae._kernels.loops.roots import Bracket, is_open, narrow, new_bracket, open_bracket

PRECISION = 1e-12


@allocating_kernel
def _open(left: Vector, right: Vector) -> Bracket:
    bracket = new_bracket(left.size, left.size)
    assign(1.0, left, bracket.left)
    assign(1.0, right, bracket.right)
    open_bracket(bracket, 0.0, 1.0)
    return bracket


@allocating_kernel
def _next(bracket: Bracket, margins: Vector) -> tuple[bool, float, int]:
    if margins.size:
        assign(1.0, margins, bracket.trial)
        narrow(bracket)
    if is_open(bracket, PRECISION):
        return True, bracket.point, bracket.first
    return False, bracket.b, bracket.first


def search(function):
    """The root in (0, 1], the margin that it belongs to, and the count of evaluations."""

    def margins(x):
        return np.array(function(x), float, ndmin=1)

    bracket = _open(margins(0.0), margins(1.0))
    goes_on, x, first = _next(bracket, np.empty(0))
    evaluations = 0
    while goes_on:
        goes_on, x, first = _next(bracket, margins(x))
        evaluations += 1
    return x, first, evaluations


@pytest.mark.parametrize(
    ("function", "root", "most_evaluations"),
    [
        (lambda x: 0.3 - x, 0.3, 2),
        (lambda x: np.cos(2 * x), np.pi / 4, 8),
        (lambda x: 2 - np.exp(30 * x), np.log(2) / 30, 30),
        (lambda x: np.exp(-60 * x) - 1e-15, np.log(1e15) / 60, 90),
        (lambda x: np.where(x < 0.6, 1, -1e-3), 0.6, 90),  # twice as many as halving takes
    ],
)
def test_it_ends_just_past_the_root(function, root, most_evaluations):
    x, _, evaluations = search(function)
    assert function(x) < 0
    assert x == pytest.approx(root, abs=2 * PRECISION)
    assert evaluations <= most_evaluations


def test_the_first_to_cross_is_not_the_one_that_the_chords_suggest():
    x, first, _ = search(lambda x: [0.5 - x, np.exp(-10 * x) - 0.05, 1 + x])
    assert first == 1
    assert x == pytest.approx(np.log(20) / 10, abs=2 * PRECISION)
