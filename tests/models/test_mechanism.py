import numpy as np
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import pmpdae
from tests.helpers import final, value

G = 9.81


def pendulum(length=1.0, angle=1.0, **changes):
    given = {"q0": [length * np.sin(angle), -length * np.cos(angle)], "v0": [0, 0]} | changes
    return pmpdae.models.mechanism(
        2 * np.eye(2), [0, -2 * G], lambda t, q: [(q @ q - length**2) / 2], **given
    )


def by_its_angle(length, t):
    """The angle and its rate, and their derivatives in the length."""

    def f(t, y):
        pull = G / length
        return [
            y[1],
            -pull * np.sin(y[0]),
            y[3],
            pull * (np.sin(y[0]) / length - np.cos(y[0]) * y[2]),
        ]

    return solve_ivp(f, (0, t), [1, 0, 0, 0], "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]


@pytest.mark.slow
def test_a_hundred_swings_in_value_and_gradient():
    length, end = pt.dscalar("length"), 214.5
    q = pmpdae.integrate(pendulum(length), pmpdae.Radau(rtol=1e-10, atol=1e-10), [end])[0]
    angle = pt.arctan2(q[0], -q[1])
    found = value(pt.stack([angle, pt.grad(angle, length)]), {length: 1.0})
    assert_allclose(found, by_its_angle(1.0, end)[[0, 2]], 1e-5)


@pytest.mark.parametrize("Scheme", [pmpdae.Radau, pmpdae.ImplicitEuler])
def test_noisy_paths_keep_the_length_and_move_along_the_circle(Scheme):
    times = np.linspace(0, 3, 14)
    u = pmpdae.solve(
        pendulum(), Scheme(0.05, p=1), times, sigma=2, draws=30, random_seed=0
    ).u.values
    assert u[:, -1, 0].std() > 0.05
    assert_allclose(np.hypot(u[..., 0], u[..., 1]), 1, 1e-11)
    assert_allclose((u[..., :2] * u[..., 2:4]).sum(-1), 0, atol=1e-10)


def test_the_rods_force():
    problem, (angle, rate, *_) = pendulum(), by_its_angle(1.0, 0.7)
    u = pmpdae.solve(problem, pmpdae.Radau(), [0.7]).u.values
    tension = 2 * (G * np.cos(angle) + rate**2)
    assert_allclose(u[0, problem.multipliers], tension, 1e-4)
    assert_allclose(
        problem.constraint_forces([0.7], u)[0], -tension * u[0, problem.positions], 1e-4
    )


def test_a_batch_of_lengths():
    lengths = np.array([0.5, 1, 2])
    q0 = lengths[:, None] * [np.sin(1), -np.cos(1)]
    u = final(pendulum(lengths, q0=q0), pmpdae.Radau())
    assert_allclose(np.arctan2(u[:, 0], -u[:, 1]), [by_its_angle(x, 1)[0] for x in lengths], 1e-4)


def test_a_constraint_that_moves():
    problem = pmpdae.models.mechanism(
        np.eye(2), lambda t, q, v: [0, -v[1]], lambda t, q: q[0] - np.sin(t), q0=[0, 0], v0=[1, 1]
    )
    exact = [np.sin(1), 1 - np.exp(-1), np.cos(1), np.exp(-1), np.sin(1), 0]
    assert_allclose(final(problem, pmpdae.Radau()), exact, atol=1e-6)


def test_a_start_off_the_constraint_is_refused_or_projected():
    with pytest.raises(ValueError, match=r"q0 does not satisfy.*1\.5"):
        pendulum(q0=[2, 0])
    with pytest.raises(ValueError, match="v0 does not satisfy"):
        pendulum(v0=[1, 0])
    start = final(pendulum(q0=[2, 0], v0=[1, 1], project_u0=True), pmpdae.Radau(), 0)
    assert_allclose(start, [1, 0, 0, 1, 2, 0], atol=1e-9)
