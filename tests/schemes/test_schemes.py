"""Each scheme against the reference values, SciPy, and closed forms."""

import dataclasses

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import pmpdae
from tests.helpers import all_references, all_schemes, final, radau, reference, value


@all_schemes
@all_references
def test_reference_states(Scheme, name):
    problem, entry = reference(name)
    scheme, end = Scheme(entry["dt"]), entry["dt"] * entry["steps"]
    expected = entry["schemes"][Scheme.__name__]
    xi = np.sin(1 + np.arange(entry["steps"] * problem.n)).reshape(-1, problem.n)
    assert_allclose(final(problem, scheme, end), expected["final"], 0, 1e-9)
    perturbed = expected["perturbed_final"]
    assert_allclose(final(problem, scheme, end, sigma=2, xi=xi), perturbed, 0, 1e-9)
    u = pmpdae.integrate(problem, scheme, [end], sigma=2, xi=xi)
    assert_allclose(value(u)[0], perturbed, 0, 1e-9)


@all_references
@pytest.mark.parametrize("Scheme", [pmpdae.Midpoint, pmpdae.ExponentialRK2])
def test_exact_state_and_multiplier_in_the_limit(Scheme, name):
    problem, entry = reference(name)
    end = entry["dt"] * entry["steps"]
    coarse, fine = (pmpdae.solve(problem, Scheme(end / k), [end]) for k in (4000, 8000))
    limit = (4 * fine - coarse) / 3
    assert_allclose(limit.u[0], entry["exact_final"], 0, 1e-8)
    assert_allclose(limit.multiplier[0], entry["exact_multiplier_final"], 0, 1e-8)


def awkward(kind):
    rng = np.random.default_rng(1)
    n, m = 6, 0 if kind == "unconstrained" else 2
    D = np.diff(np.eye(n), axis=0)
    A = {
        "zero": np.zeros((n, n)),
        "neumann": D.T @ D,
        "convection": D.T @ D + 2 * (np.eye(n, k=1) - np.eye(n, k=-1)),
    }.get(kind, rng.normal(size=(n, n)))
    B = rng.normal(size=(m, n))
    if kind == "neumann":
        B -= B.mean(axis=1, keepdims=True)  # leaves the constant mode in ker B
    return A, np.eye(n) + 0.1 * D.T @ D, B, rng.normal(size=n)


@all_schemes
@pytest.mark.parametrize("kind", ["zero", "neumann", "convection", "indefinite", "unconstrained"])
def test_order_on_and_off_the_grid(Scheme, kind):
    A, M, B, u0 = awkward(kind)
    speed, times = np.arange(1.0, len(B) + 1), [1 / 3, 1.0]

    def f(t, u):
        return np.sin(3 * t) - 0.2 * u**3 + u.mean()

    g = (lambda t: B @ u0 + pt.sin(speed * t)) if len(B) else None
    problem = pmpdae.PDAE(A, B if len(B) else None, f, g, u0=u0, M=M)
    exact = radau(A, M, B, f, lambda t: speed * np.cos(speed * t), u0, times)
    errors = [
        abs(pmpdae.solve(problem, Scheme(1 / k), times).u - exact).max("state") for k in (128, 512)
    ]
    assert_allclose(np.log2(errors[0] / errors[1]) / 2, Scheme.order, atol=0.1)


@all_schemes
def test_constraint_holds_on_every_draw(Scheme):
    problem, entry = reference("rod")
    times = np.array([0.0, 0.013, 0.1, 0.257])
    u = pmpdae.solve(problem, Scheme(0.02), times, sigma=5, draws=30, random_seed=0).u.values
    g = np.stack([np.sin(3 * times), np.cos(times)], axis=1)
    assert abs(u @ np.transpose(entry["B"]) - g).max() < 1e-12
    assert u[:, -1].std(axis=0).max() > 1e-4


@pytest.mark.parametrize("Scheme", [pmpdae.ExponentialEuler, pmpdae.ExponentialRK2])
@pytest.mark.parametrize("A", [[[0, 40], [-40, 0]], [[-9, 1], [0, 1e7]], [[1, 50], [0, 1]]])
def test_exponential_schemes_are_exact_off_the_negative_axis(Scheme, A):
    expected = scipy.linalg.expm(-np.array(A, float)) @ [1.0, 2.0]
    found = final(pmpdae.PDAE(A, u0=[1, 2]), Scheme(0.5))
    assert_allclose(found, expected, atol=1e-8 * abs(expected).max())


@pytest.mark.parametrize("Scheme, theta", [(pmpdae.ImplicitEuler, 1), (pmpdae.Midpoint, 0.5)])
@pytest.mark.parametrize("rate", [1e1, 1e4, 1e8])
@pytest.mark.parametrize("n", [2, 300])
def test_stiff_step_is_solved_to_convergence(Scheme, theta, rate, n):
    u0 = np.linspace(0.5, 3, n)
    problem = pmpdae.PDAE(np.eye(n), f=lambda t, u: -rate * u**3, u0=u0)
    h = 0.1 * theta
    stage = np.array([np.roots([h * rate, 0, 1 + h, -x]).real.max() for x in u0])
    assert_allclose(final(problem, Scheme(0.1), 0.1), u0 + (stage - u0) / theta, rtol=1e-9)


@all_schemes
def test_jump_in_f(Scheme):
    def error(jump, dt):
        problem = pmpdae.PDAE([[0]], f=lambda t, u: pt.switch(t < jump, 1.0, -2.0), u0=[0])
        return abs(final(problem, Scheme(dt))[0] - (jump - 2 * (1 - jump)))

    assert error(0.3, 0.1) < 1e-10
    assert error(0.3141, 0.001) < 3 * 0.001


@all_schemes
def test_noise_has_the_stated_size(Scheme):
    still, xi = pmpdae.PDAE(np.zeros((2, 2)), u0=[0, 0]), np.arange(8.0).reshape(4, 2)
    for scheme, p in (Scheme(0.25), Scheme.order), (Scheme(0.25, p=0.5), 0.5):
        found = final(still, scheme, sigma=[2, 3], xi=xi)
        assert_allclose(found, 0.25 ** (p + 0.5) * xi.sum(axis=0) * [2, 3])


@all_schemes
def test_schemes_are_immutable_values(Scheme):
    assert len({Scheme(0.1), Scheme(0.1, Scheme.order), Scheme(0.2)}) == 2
    with pytest.raises(dataclasses.FrozenInstanceError):
        Scheme(0.1).dt = 1


@pytest.mark.parametrize(
    "dt, message",
    [(0, "positive"), (-1, "positive"), (np.nan, "finite"), (pd.Timedelta(hours=1), "time delta")],
)
def test_bad_step(dt, message):
    with pytest.raises((TypeError, ValueError), match=f"dt.*{message}"):
        pmpdae.Midpoint(dt)
