"""Leading dimensions and `vectorize_graph` equal a loop, gradients included."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.graph import vectorize_graph

import pmpdae
from pmpdae._problem.pdae import parts_of
from tests.helpers import every_scheme, value

RNG = np.random.default_rng(0)
SHAPES = {"kappa": (), "rate": (), "speed": (), "u0": (3,), "sigma": (), "xi": (3, 3)}
VALUES = {name: RNG.uniform(0.5, 1.5, (2, 4, *shape)) for name, shape in SHAPES.items()}
TIMES = [0.25, 0.1]


def problem(kappa, rate, speed, u0):
    return pmpdae.PDAE(
        kappa * pmpdae.Operator(np.diag([1, 2, 3])),
        [1, 1, 0],
        lambda t, u: [-rate * u[0] ** 3, u[2], rate * t],
        lambda t: [pt.sin(speed * t)],
        u0=u0,
        project_u0=True,
    )


def graph(Scheme, x):
    system = problem(x["kappa"], x["rate"], x["speed"], x["u0"])
    u = pmpdae.integrate(system, Scheme(0.1), TIMES, sigma=x["sigma"][..., None, None], xi=x["xi"])
    return [u, *pytensor.grad((u**2).sum(), list(x.values()))]


def run(x, outputs, values, mode="FAST_COMPILE"):
    return pytensor.function(list(x.values()), outputs, mode)(*values.values())


def symbols(values):
    return {name: pt.tensor(name, shape=np.shape(each)) for name, each in values.items()}


def check(Scheme, batched, batch, mode="FAST_COMPILE"):
    whole, first = (0,) * (2 - len(batch)), (0, 0)
    values = {name: each[whole if name in batched else first] for name, each in VALUES.items()}
    single = symbols({name: each[first] for name, each in VALUES.items()})
    outputs = graph(Scheme, single)
    one = pytensor.function(list(single.values()), outputs, "FAST_COMPILE")
    loop = [
        one(*(x[k] if name in batched else x for name, x in values.items()))
        for k in np.ndindex(batch)
    ]
    loop = [np.reshape(each, batch + each[0].shape) for each in zip(*loop, strict=True)]

    x = symbols(values)
    mapped = vectorize_graph(outputs, dict(zip(single.values(), x.values(), strict=True)))
    for found, expected in zip(run(x, mapped, values, mode), loop, strict=True):
        assert_allclose(found, expected, atol=1e-11)
    for name, found, expected in zip(
        ["u", *x], run(x, graph(Scheme, x), values, mode), loop, strict=True
    ):
        summed = () if name in ("u", *batched) else tuple(range(len(batch)))
        assert_allclose(found, expected.sum(summed), atol=1e-11)


@every_scheme
def test_everything_batched(Scheme):
    check(Scheme, SHAPES, (2, 4))


@pytest.mark.parametrize("name", SHAPES)
def test_one_input_batched(name):
    check(pmpdae.ExponentialRK2, [name], (4,))


def test_compiled_batch():
    check(pmpdae.Midpoint, ["rate", "u0"], (4,), "NUMBA")


def test_batch_of_large_f_is_one_loop():
    rates, kappas = pt.tensor("rates", shape=(3,)), np.array([1.0, 2, 3])

    def solution(kappa, rate):
        system = pmpdae.PDAE(
            kappa * pmpdae.Operator(np.eye(30)),
            f=lambda t, u: rate * u**2,
            u0=np.linspace(0, 1, 30),
        )
        return pmpdae.integrate(system, pmpdae.Midpoint(0.1), [0.5])

    function = pytensor.function([rates], solution(kappas, rates[:, None]), "FAST_COMPILE")
    assert sum("Integrate" in str(node) for node in function.maker.fgraph.apply_nodes) == 1
    assert_allclose(function(-kappas / 2), [value(solution(k, -k / 2)) for k in kappas])


def test_solve_keeps_batch_dimensions_and_a_failure_stays_in_its_member():
    system = pmpdae.PDAE([[0]], f=lambda t, u: u**2, u0=[[0.1], [1.0], [0.2]])
    u = pmpdae.solve(system, pmpdae.Midpoint(0.001), [0.5], draws=2).u
    assert u.dims == ("draw", "batch", "time", "state")
    assert_allclose(u[0, :, 0, 0], 1 / (np.array([10, 1, 5]) - 0.5), rtol=1e-5)
    late = value(pmpdae.integrate(system, pmpdae.Midpoint(0.01), [2]))
    assert np.isnan(late).ravel().tolist() == [False, True, False]
    with pytest.raises(pmpdae.SolverError, match=r"batch member \[1\]"):
        pmpdae.solve(system, pmpdae.Midpoint(0.01), [2])


def test_a_member_captures_its_own_values_only():
    rates = pt.tensor(shape=(50,))
    small = problem(1.0, rates, 1.0, np.ones(3))
    large = pmpdae.PDAE(np.eye(30), f=lambda t, u: rates[:, None] * u**2, u0=np.ones(30))
    assert parts_of(small).parameters.type.shape == (50, 2)
    assert parts_of(large).parameters.type.shape == (50, 1)


def test_batches_that_do_not_fit():
    with pytest.raises(ValueError, match=r"\(2,\).*\(3,\) do not broadcast"):
        problem(np.ones(2), 1.0, 1.0, np.ones((3, 3)))
