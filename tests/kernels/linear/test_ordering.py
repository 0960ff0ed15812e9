import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_array_equal

from pmpdae._kernels.linear.ldu.ordering import minimum_degree, nested_dissection
from pmpdae._kernels.linear.ldu.symbolic import panel_heights, panels_of, postorder
from tests.kernels.linear.driver import laplacian


def graph_of(S):
    return sp.csr_array((S + S.T).astype(bool), dtype=float)


def work(graph, method):
    order = np.argsort(method(graph))
    order = order[postorder(graph[order][:, order])]
    return np.square(panel_heights(graph[order][:, order])).sum()


def test_dissection_beats_minimum_degree_in_three_dimensions():
    graph = graph_of(laplacian(16, 16, 16))
    assert work(graph, nested_dissection) < 0.7 * work(graph, minimum_degree)


@pytest.mark.parametrize("method", [minimum_degree, nested_dissection])
def test_orders_are_permutations(method):
    parts = [laplacian(9, 9), np.ones((40, 40)), sp.eye_array(5), laplacian(70)]
    graph = graph_of(sp.block_diag(parts))
    assert_array_equal(np.sort(method(graph)), np.arange(graph.shape[0]))


def test_panels_hold_the_rows_of_the_cholesky_factor():
    graph = graph_of(sp.random_array((60, 60), density=0.03, rng=0) + sp.eye_array(60))
    filled = np.linalg.cholesky(60 * np.eye(60) - graph.toarray()) != 0
    starts, rows = panels_of(graph, panel_heights(graph))
    for panel, columns in enumerate(np.split(filled, 15, axis=1)):
        assert_array_equal(
            rows[starts[panel] : starts[panel + 1]], columns.any(axis=1).nonzero()[0]
        )
