"""Each scheme against the reference values, SciPy, and closed forms."""

import dataclasses
from contextlib import suppress

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
import scipy.linalg
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import spsolve

import pmpdae
from tests.helpers import (
    all_references,
    every_scheme,
    final,
    paper_schemes,
    radau,
    reference,
    stiff_schemes,
    value,
)

FINE = pmpdae.Midpoint(1e-4)
exponential_schemes = pytest.mark.parametrize(
    "Scheme", [pmpdae.ExponentialEuler, pmpdae.ExponentialRK2]
)


@paper_schemes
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


@paper_schemes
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


@stiff_schemes
def test_constraint_holds_on_every_draw(Scheme):
    problem, entry = reference("rod")
    times = np.array([0.0, 0.013, 0.1, 0.257])
    scheme = Scheme(0.02, p=min(Scheme.order, 2))
    u = pmpdae.solve(problem, scheme, times, sigma=5, draws=30, random_seed=0).u.values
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


def test_stiff_f_that_couples_beyond_the_band_of_a():
    n = 2000
    L = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n)) * n**2
    u0 = np.sin(np.linspace(0, np.pi, n)) ** 2
    problem = pmpdae.PDAE(0 * L, f=lambda t, u: pmpdae.Operator(-L) @ u, u0=u0)
    expected = spsolve((sp.eye_array(n) + 0.01 * L).tocsc(), u0)
    assert_allclose(final(problem, pmpdae.ImplicitEuler(0.01), 0.01), expected, rtol=1e-8)


@pytest.mark.parametrize("Scheme", [pmpdae.ImplicitEuler, pmpdae.Midpoint])
@pytest.mark.parametrize("n", [2, 300])
def test_a_root_past_a_pole_is_no_solution(Scheme, n):
    problem = pmpdae.PDAE(np.zeros((n, n)), f=lambda t, u: u**3, u0=np.linspace(1, 0.1, n))
    with pytest.raises(pmpdae.SolverError, match=r"from t = 0\.4"):
        final(problem, Scheme(0.01))


def test_a_relaxation_oscillator_jumps_to_its_other_branch():
    problem = pmpdae.PDAE([[0]], f=lambda t, u: 1e4 * (u - u**3 / 3 - t), u0=[3**0.5])
    assert_allclose(final(problem, pmpdae.ImplicitEuler(0.01)), -2.1038, rtol=1e-4)


@every_scheme
def test_forcing_that_surges_is_no_blow_up(Scheme):
    rain = pmpdae.interpolate([0, 1, 2, 3, 4, 40], [1e-6, 1e-6, 1e-5, 1e-3, 5, 5])
    problem = pmpdae.PDAE([[1]], f=lambda t, u: rain(t), u0=[1e-6])
    assert_allclose(final(problem, Scheme(1), 40), 5)


ROUGH = {
    "steep front": lambda t: pt.sigmoid((t - 0.1005) * 1e6),
    "root": pt.sqrt,
    "finer table": pmpdae.interpolate(
        np.linspace(0, 1, 3001), np.arange(3001) % 7 / 100, smooth=True
    ),
}


@exponential_schemes
@pytest.mark.parametrize("name", ROUGH)
def test_g_that_is_rough_within_a_step_counts_as_linear_there(Scheme, name):
    A, ends = 400 * (2 * np.eye(21) - np.eye(21, k=1) - np.eye(21, k=-1)), np.eye(21)[[0, -1]]
    grid = 1e-3 * np.arange(121)
    rough, linear = (
        pmpdae.PDAE(A, ends, g=lambda t, g=g: [g(t), 0], u0=np.zeros(21))
        for g in (ROUGH[name], pmpdae.interpolate(grid, value(ROUGH[name](pt.as_tensor(grid)))))
    )
    end = 1e-3 if name == "root" else 0.11  # the root is smooth after its first step
    assert_allclose(final(rough, Scheme(1e-3), end), final(linear, FINE, end), atol=1e-3)


@exponential_schemes
@pytest.mark.parametrize("b", [0.99, 0.9999, 1.0])
def test_a_that_is_nearly_singular_on_ker_b(Scheme, b):
    problem, times = pmpdae.models.fitzhugh_nagumo(b=b), np.arange(11)
    found, accurate = (pmpdae.solve(problem, x, times).u for x in (Scheme(0.01), FINE))
    assert abs(found - accurate).max() < 0.01**Scheme.order


def test_a_fast_oscillation_among_many_modes_is_kept_or_refused():
    L, kept = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(200, 200)) * 4e4, 0
    for w in 10 ** np.arange(1, 8, 0.25):
        problem = pmpdae.PDAE(sp.block_diag([[[0, -w], [w, 0]], L]), u0=np.eye(202)[0])
        with suppress(pmpdae.SolverError):
            found = final(problem, pmpdae.ExponentialEuler(1))[:2]
            assert_allclose(found, [np.cos(w), -np.sin(w)], atol=1e-7)
            kept += 1
    assert kept >= 4


def test_states_of_unlike_size_are_no_wild_spectrum():
    spring = pmpdae.PDAE([[0, -1], [1e12, 0]], u0=[1, 0])
    found = final(spring, pmpdae.ExponentialRK2(1e-7), 1e-6)
    assert_allclose(found, [np.cos(1), -1e6 * np.sin(1)], rtol=1e-9)


@every_scheme
def test_jump_in_f(Scheme):
    def error(jump, dt):
        problem = pmpdae.PDAE([[0]], f=lambda t, u: pt.switch(t < jump, 1.0, -2.0), u0=[0])
        return abs(final(problem, Scheme(dt))[0] - (jump - 2 * (1 - jump)))

    assert error(0.3, 0.1) < 1e-10
    assert error(0.3141, 0.001) < 3 * 0.001


@every_scheme
def test_noise_has_the_stated_size(Scheme):
    still, xi = pmpdae.PDAE(np.zeros((2, 2)), u0=[0, 0]), np.arange(8.0).reshape(4, 2)
    for scheme, p in (Scheme(0.25), Scheme.order), (Scheme(0.25, p=0.5), 0.5):
        found = final(still, scheme, sigma=[2, 3], xi=xi)
        assert_allclose(found, 0.25 ** (p + 0.5) * xi.sum(axis=0) * [2, 3])


@every_scheme
def test_schemes_are_immutable_values(Scheme):
    assert len({Scheme(0.1), Scheme(0.1, Scheme.order), Scheme(0.2)}) == 2
    with pytest.raises(dataclasses.FrozenInstanceError):
        Scheme(0.1).dt = 1


def test_schemes_that_divide_their_steps_differently_differ():
    whole, divided = pmpdae.Midpoint(0.1), pmpdae.Midpoint(0.1, divisions=2)
    assert len({whole, divided, pmpdae.Midpoint(0.1, divisions=2)}) == 2
    assert [eval(repr(each), vars(pmpdae)) for each in (whole, divided)] == [whole, divided]


@pytest.mark.parametrize(
    "dt, message",
    [(0, "positive"), (-1, "positive"), (np.nan, "finite"), (pd.Timedelta(hours=1), "time delta")],
)
def test_bad_step(dt, message):
    with pytest.raises((TypeError, ValueError), match=f"dt.*{message}"):
        pmpdae.Midpoint(dt)
