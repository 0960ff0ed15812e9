import threading

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from pytensor.graph.traversal import applys_between

import pmpdae
from pmpdae._problem.pdae import parts_of
from pmpdae._solver.inputs import program_of


@pytest.mark.parametrize(("knots", "n"), [(7, 2), (900, 2), (7, 30)])
def test_the_gradient_in_a_table_is_that_of_the_trapezoidal_rule(knots, n):
    times = np.linspace(0, 1, knots) ** 2
    values = pt.tensor("values", shape=(knots, n))
    table = pmpdae.interpolate(times, values)
    problem = pmpdae.PDAE(f=lambda t, u: table(t) + 0 * u, u0=np.zeros(n))
    total = pmpdae.integrate(problem, pmpdae.DormandPrince(), [1])[0] @ np.arange(1.0, n + 1)
    found = pytensor.grad(total, values).eval({values: np.ones((knots, n))}, mode="FAST_COMPILE")
    weights = np.trapezoid(np.eye(knots), times)
    assert_allclose(found, np.outer(weights, np.arange(1, n + 1)), rtol=1e-8)


def test_kernels_built_by_several_threads_leave_the_precision_alone():
    k = pt.dscalar("k")
    problems = [pmpdae.PDAE(f=lambda t, u, j=j: -k * u**j, u0=[1]) for j in range(2, 8)]
    programs = [program_of(each, pmpdae.Radau()) for each in problems]
    wanted = frozenset(["parameters"])
    threads = [threading.Thread(target=each.kernels, args=[wanted]) for each in programs]
    with pytensor.config.change_flags(floatX="float32"):
        for each in threads:
            each.start()
        for each in threads:
            each.join()
        assert pytensor.config.floatX == "float32"


def test_many_captured_terms_of_a_batch_reach_no_op_with_too_many_operands():
    k, doses = pt.tensor("k", shape=(40,)), np.array([1.0, 2, 3])

    def f(t, u):
        return [-sum(k[i] * u[0] for i in range(39)), k[39] * doses * u[0]]

    problem = pmpdae.PDAE(f=f, u0=[1, 0])
    u = pmpdae.integrate(problem, pmpdae.DormandPrince(), [1])
    slope = pytensor.grad(u[..., 1].sum(), k)
    nodes = applys_between([], [slope, *parts_of(problem).tensors])
    assert max(len(node.inputs) + len(node.outputs) for node in nodes) <= 32
    found = slope.eval({k: np.full(40, 1 / 39)}, mode="FAST_COMPILE")
    assert_allclose(found, [*[6 / 39 * (2 / np.e - 1)] * 39, 6 * (1 - 1 / np.e)], rtol=1e-5)


def test_the_graph_of_a_listed_f_grows_with_its_length():
    def nodes(n):
        problem = pmpdae.PDAE(f=lambda t, u: [u[i - 1] - u[i] for i in range(n)], u0=np.ones(n))
        return len(parts_of(problem).functions.code.f.whole.graph.apply_nodes)

    assert nodes(40) < 2.5 * nodes(20)
