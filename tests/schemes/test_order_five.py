import numpy as np
import pytensor.tensor as pt
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import pmpdae
from pmpdae._schemes.dormand_prince import tableau
from tests.helpers import (
    all_adaptive,
    check_gradient,
    decay,
    decay_solution,
    every_scheme,
    final,
    radau,
)

RNG = np.random.default_rng(0)
A, B, M = (
    RNG.normal(size=(4, 4)) / 2 + np.eye(4),
    RNG.normal(size=(2, 4)),
    np.eye(4) + RNG.random((4, 4)) / 5,
)
U0, TIMES = RNG.normal(size=4), [0.23, 0.5, 0.91, 1.0]
GRID = np.array([0, 0.05, 0.2, 0.3, 0.45, 0.5, 0.7, 0.85, 1.0])


def force(t, u, k=1.0):
    return k * np.sin(3 * t) - u**3 / 4 + np.roll(u, 1) / (2 + u**2)


def system():
    return pmpdae.PDAE(A, B, force, lambda t: B @ U0 + np.sin(2 * t), u0=U0, M=M)


@pytest.fixture(scope="module")
def exact():
    return radau(A, M, B, force, lambda t: 2 * np.cos(2 * t) * np.ones(2), U0, TIMES)


@every_scheme
def test_order_on_an_uneven_grid_between_its_points_too(Scheme, exact):
    errors = []
    for parts in (2, 4) if Scheme.order == 5 else (16, 32):
        grid = np.interp(np.arange(8 * parts + 1) / parts, range(9), GRID)
        u = pmpdae.solve(system(), Scheme(grid=grid), TIMES).u.values
        assert_allclose(u @ B.T, B @ U0 + np.sin(2 * np.c_[TIMES]), atol=1e-13)
        errors.append(np.abs(u - exact).max())
    assert np.log2(errors[0] / errors[1]) > Scheme.order - 0.3


@every_scheme
def test_an_even_grid_is_dt_with_the_same_noise(Scheme):
    schemes = Scheme(0.125), Scheme(grid=np.linspace(0, 1, 9))
    by_dt, by_grid = (pmpdae.solve(system(), x, TIMES, sigma=2, random_seed=0) for x in schemes)
    assert_allclose(by_grid.u, by_dt.u, 1e-9, 1e-12)
    assert_allclose(by_grid.multiplier, by_dt.multiplier, 1e-8, 1e-11)


@every_scheme
def test_noise_takes_the_mean_step_and_keeps_the_constraint(Scheme):
    xi, still = np.random.default_rng(1).normal(size=(8, 2)), pmpdae.PDAE(B=[1, 1], u0=[1, -1])
    moved = final(still, Scheme(grid=GRID, p=1), sigma=3, xi=xi) - [1, -1]
    assert_allclose(moved, 3 * 0.125**1.5 * (xi @ [1, -1]).sum() / 2 * np.array([1, -1]))


@every_scheme
def test_the_gradient_of_every_input_on_a_grid(Scheme):
    values = {"A": A, "B": B, "M": M, "u0": U0, "k": 1.3, "w": 2.0, "sigma": 0.3}
    values |= {"xi": np.random.default_rng(1).normal(size=(8, 4)), "times": [0.23, 0.41, 0.96]}
    x = {name: pt.tensor(name, dtype="float64", shape=np.shape(v)) for name, v in values.items()}
    problem = pmpdae.PDAE(
        x["A"], x["B"], lambda t, u: force(t, u, x["k"]), lambda t: [np.sin(x["w"] * t), t],
        u0=x["u0"], M=x["M"], project_u0=True,
    )  # fmt: skip
    scheme = Scheme(grid=GRID, p=1)
    u = pmpdae.integrate(problem, scheme, x["times"], sigma=x["sigma"], xi=x["xi"])
    check_gradient(u, {x[name]: np.asarray(v) for name, v in values.items()})


@all_adaptive
@pytest.mark.parametrize("rtol", [1e-4, 1e-8])
def test_tolerances_bound_the_error(Scheme, rtol, exact):
    u = pmpdae.solve(system(), Scheme(rtol=rtol, atol=rtol), TIMES).u
    assert_allclose(u, exact, 0, 10 * rtol)


@all_adaptive
@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA", "JAX"])
def test_the_gradient_under_tolerances_is_the_exact_solutions(Scheme, mode):
    rate, t = pt.dvector("rate"), np.array(TIMES)
    u = pmpdae.integrate(decay(pt.specify_shape(rate, 2)), Scheme(rtol=1e-8), t)
    found = pt.grad(u[..., 0].sum(), rate).eval({rate: [0.7, 3]}, mode=mode)
    assert_allclose(found, [-t @ np.exp(-0.7 * t), -t @ np.exp(-3 * t)], 1e-6)


@all_adaptive
def test_the_multiplier(Scheme):
    found = pmpdae.solve(decay(), Scheme(), TIMES)
    assert_allclose(found.u, decay_solution(TIMES), 0, Scheme().rtol)  # the states are of size 1
    assert_allclose(found.multiplier[:, 0], -(np.cos(TIMES) + np.sin(TIMES)) / 2, 1e-9)


@pytest.mark.parametrize("shape", [(300,), (30, 30)])
@pytest.mark.parametrize("scheme", [pmpdae.Radau(0.02), pmpdae.ImplicitEuler(0.02)], ids=str)
def test_diffusion_written_in_f_is_that_written_in_A(shape, scheme):
    def second(n):
        return n**2 * sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))

    L = pmpdae.Operator(sp.kronsum(*map(second, shape)) if shape[1:] else second(*shape))
    k, u0 = pt.dscalar("k"), np.random.default_rng(0).random(L.shape[0])
    problems = (
        pmpdae.PDAE(k * L, f=lambda t, u: 1 - u**2, u0=u0),
        pmpdae.PDAE(f=lambda t, u: 1 - u**2 - k * (L @ u), u0=u0),
    )
    costs = [(pmpdae.integrate(each, scheme, [0.1]) ** 2).sum() for each in problems]
    in_A, in_f = (pt.stack([x, pt.grad(x, k)]).eval({k: 0.5}, mode="FAST_COMPILE") for x in costs)
    assert_allclose(in_f, in_A, 1e-7)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: pmpdae.Midpoint(), "exactly one of dt and grid"),
        (lambda: pmpdae.Radau(0.1, rtol=1e-3), "exactly one"),
        (lambda: pmpdae.Radau(grid=[0, 1, 1]), "must increase"),
        (lambda: pmpdae.Radau(rtol=1e-20), "rtol must be"),
        (lambda: final(decay(), pmpdae.Radau(atol=[1, 2, 3])), "one for each of the 2 states"),
        (lambda: final(decay(), pmpdae.Radau(grid=[0.5, 1])), "must start at t0"),
        (lambda: final(decay(), pmpdae.Radau(grid=[0, 0.5])), "past the grid's end"),
        (lambda: final(decay(), pmpdae.Radau(), sigma=1), "pmpdae.adapt"),
        (lambda: pmpdae.calibrate(decay(), pmpdae.Radau(), 1), "pmpdae.adapt"),
        (lambda: pmpdae.adapt(decay(), pmpdae.Radau(0.1), 1), "with tolerances"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_dense_output_meets_the_conditions_of_order_five():
    A, c = np.pad(tableau.TABLEAU, [(0, 0), (0, 2)]), tableau.C
    trees = [  # each one's elementary weights, its order and its density
        (c**0, 1, 1), (c, 2, 2), (c**2, 3, 3), (A @ c, 3, 6),
        (c**3, 4, 4), (c * (A @ c), 4, 8), (A @ c**2, 4, 12), (A @ A @ c, 4, 24),
        (c**4, 5, 5), (c**2 * (A @ c), 5, 10), ((A @ c) ** 2, 5, 20), (c * (A @ c**2), 5, 15),
        (c * (A @ A @ c), 5, 30), (A @ c**3, 5, 20), (A @ (c * (A @ c)), 5, 40),
        (A @ A @ c**2, 5, 60), (A @ A @ A @ c, 5, 120),
    ]  # fmt: skip
    for weights, order, density in trees:
        assert_allclose(weights @ tableau.DENSE, np.eye(5)[order - 1] / density, atol=1e-13)


def test_the_gradient_of_every_input_through_dense_output():
    values = {"A": A, "B": B, "M": M, "u0": U0, "k": 1.3, "w": 2.0, "times": [0.23, 0.24, 0.96]}
    x = {name: pt.tensor(name, dtype="float64", shape=np.shape(v)) for name, v in values.items()}
    problem = pmpdae.PDAE(
        x["A"], x["B"], lambda t, u: force(t, u, x["k"]), lambda t: [np.sin(x["w"] * t), t],
        u0=x["u0"], M=x["M"], project_u0=True,
    )  # fmt: skip
    u = pmpdae.integrate(problem, pmpdae.DormandPrince(rtol=1e-10, atol=1e-10), x["times"])
    check_gradient(u, {x[name]: np.asarray(v) for name, v in values.items()})
