"""The discrete adjoint against central differences."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

import pmpdae
from pmpdae._kernels.loops.tape import RECORD_LIMIT
from tests.helpers import ADAPTIVE, SCHEMES, check_gradient, every_scheme

TIMES = [0.0, 0.13, 0.4, 0.2, 0.4]


def everything_symbolic(n, m, sigma):
    rng = np.random.default_rng(n)
    values = {
        "A": 2 * np.eye(n) + 0.5 * rng.normal(size=(n, n)) / np.sqrt(n),
        "M": np.eye(n) + 0.2 * rng.normal(size=(n, n)) / np.sqrt(n),
        "B": rng.normal(size=(m, n)),
        "rate": np.array(0.7),
        "source": rng.normal(size=n),
        "speed": rng.normal(size=m),
        "table": rng.normal(size=(5, m)),
        "u0": rng.normal(size=n),
        "sigma": np.array(sigma),
        "xi": rng.normal(size=(4, n)),
    }
    x = {name: pt.tensor(name, shape=value.shape) for name, value in values.items()}
    measured = pmpdae.interpolate([0.0, 0.1, 0.2, 0.35, 0.4], x["table"]) if m else None
    problem = pmpdae.PDAE(
        x["A"],
        x["B"] if m else None,
        lambda t, u: -x["rate"] * u**3 + x["source"] * pt.cos(t) + 0.1 * pt.tanh(u.sum()),
        (lambda t: pt.sin(x["speed"] * t + 1) + measured(t)) if m else None,
        u0=x["u0"],
        M=x["M"],
        project_u0=True,
    )
    used = [name for name in values if values[name].size]
    return problem, x, {x[name]: values[name] for name in used}


@every_scheme
@pytest.mark.parametrize("n, m, sigma", [(4, 2, 0.8), (4, 2, 0.0), (3, 0, 0.8), (20, 3, 0.8)])
def test_every_input(Scheme, n, m, sigma):
    problem, x, values = everything_symbolic(n, m, sigma)
    u = pmpdae.integrate(problem, Scheme(0.1), TIMES, sigma=x["sigma"], xi=x["xi"])
    check_gradient(u, values)


@pytest.mark.parametrize("mode", ["NUMBA", "CVM", "FAST_COMPILE", "JAX"])
def test_backends_agree(mode):
    if mode == "JAX":
        pytest.importorskip("jax")
    problem, x, values = everything_symbolic(4, 2, 0.8)
    u = pmpdae.integrate(problem, pmpdae.ExponentialRK2(0.1), TIMES, sigma=x["sigma"], xi=x["xi"])
    check_gradient(u, values, mode)


@pytest.mark.parametrize("Scheme", [pmpdae.ImplicitEuler, pmpdae.Midpoint])
@pytest.mark.parametrize("n", [3, 40])
def test_stiff_non_local_f(Scheme, n):
    rate, u0 = pt.dscalar("rate"), pt.tensor("u0", shape=(n,))
    problem = pmpdae.PDAE(
        np.eye(n),
        np.ones(n),
        lambda t, u: -rate * (u**3 + u - u[::-1] * 0.5 - pt.sin(t) * u.mean()),
        lambda t: 1 + t,
        u0=u0,
        project_u0=True,
    )
    u = pmpdae.integrate(problem, Scheme(0.1), TIMES)
    check_gradient(u, {rate: np.array(300.0), u0: np.linspace(-1, 2, n)})


def test_gradient_reaches_data():
    weights = pytensor.shared(np.linspace(1, 2, 20))
    problem = pmpdae.PDAE(np.zeros((20, 20)), f=lambda t, u: weights * t, u0=np.zeros(20))
    u = pmpdae.integrate(problem, pmpdae.Midpoint(0.1), [1.0])
    np.testing.assert_allclose(pytensor.grad(u.sum(), weights).eval(mode="FAST_COMPILE"), 0.5)


def test_value_alone_runs_no_adjoint_and_gradient_shares_the_forward_loop():
    kappa = pt.dscalar("kappa")
    cost = pmpdae.integrate(pmpdae.models.heat(20, kappa), pmpdae.Midpoint(0.01), [0.1]).sum()

    def loops(outputs):
        nodes = pytensor.function([kappa], outputs).maker.fgraph.toposort()
        return [str(node.op) for node in nodes if "Midpoint" in str(node.op)]

    assert loops(cost) == ["Integrate{Midpoint}"]
    assert loops([cost, pytensor.grad(cost, kappa)]) == ["Integrate{Midpoint}", "Adjoint{Midpoint}"]


@pytest.mark.parametrize(
    "scheme", [*(each(0.1) for each in SCHEMES + ADAPTIVE), *(each() for each in ADAPTIVE)], ids=str
)
@pytest.mark.parametrize("numbers", [0, 100], ids=["none kept", "the first kept"])
def test_steps_whose_records_were_not_kept_are_repeated(scheme, numbers):
    problem, x, values = everything_symbolic(4, 2, 0.8)
    noise = {} if scheme.adaptive else {"sigma": x["sigma"], "xi": x["xi"]}
    cost = pt.sin(pmpdae.integrate(problem, scheme, TIMES, **noise)).sum()
    gradients = pytensor.grad(cost, list(values), disconnected_inputs="ignore")
    function = pytensor.function(
        list(values), [cost, *gradients], "FAST_COMPILE", on_unused_input="ignore"
    )
    recorded = function(*values.values())
    limit = RECORD_LIMIT()
    RECORD_LIMIT.set(numbers)
    try:
        repeated = function(*values.values())
    finally:
        RECORD_LIMIT.set(limit)
    for found, expected in zip(repeated, recorded, strict=True):
        np.testing.assert_allclose(found, expected, 1e-6 if scheme.adaptive else 1e-10, 1e-11)
