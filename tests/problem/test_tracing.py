"""f is read as NumPy would compute it, or refused with the remedy."""

import copy
import cProfile
import functools
import math
import pickle
import sys
import threading
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pymc as pm
import pymc.dims as pmd
import pytensor
import pytensor.tensor as pt
import pytest
import scipy.special
from numpy.testing import assert_allclose
from pytensor.graph.traversal import ancestors, toposort
from scipy.integrate import solve_ivp

import pmpdae
from pmpdae._graphs.evaluation import evaluate
from pmpdae._problem.tracing import trace
from tests.helpers import final

T, U, K = pt.dscalar("t"), pt.tensor("u", shape=(3,)), pt.tensor("k", shape=(3,))
MATRIX = np.array([[-1, 0.5, 0], [0.2, -1, 0], [0, 0.3, -2]])
RATES = np.array([1.0, 3.0])


def sir(t, u, k, xp):
    S, I, R = u  # noqa: E741
    return np.array([-k[0] * S * I, k[0] * S * I - k[1] * I, k[1] * I + 0 * R]) / len(u)


def filled(t, u, k, xp):
    du = np.zeros_like(u)
    du[0] = -k[0] * u[0]
    du[1:] = np.diff(xp.exp(u))
    du[2] += t
    du *= k
    return du


def accumulated(t, u, k, xp):
    du = -u
    du += t
    for j in range(u.shape[0]):
        du *= k[j]
    return du


def matched(t, u, k, xp):
    match copy.deepcopy(copy.copy(u)):
        case [x, y, z]:
            du = np.zeros_like(u)
            du[0], du[1], du[2] = x > 0, y > 2, z * Fraction(1, 3)
            return du + du
    return u


# `xp` is pytensor.tensor on symbols, and NumPy on numbers.
READ = {
    "sir": sir,
    "filled": filled,
    "matched": matched,
    "pandas": lambda t, u, k, xp: pd.Series([1, 2, 3]) * u + (k == pd.Series([0, 2, 2])),
    "accumulated": accumulated,
    "reductions": lambda t, u, k, xp: (
        np.sum(u) + np.mean(u) * np.max(u) - np.ptp(u) + np.std(u) * u
    ),
    "where": lambda t, u, k, xp: np.where(u > 1, np.maximum(u, k), np.clip(u, 0.6, None)),
    "dot": lambda t, u, k, xp: np.dot(MATRIX, u) + MATRIX.dot(u) + np.dot(u, k) + MATRIX @ u,
    "stencil": lambda t, u, k, xp: np.diff(np.concatenate([[0], u])) + np.roll(u, 1),
    "padded": lambda t, u, k, xp: np.diff(np.pad(u, 1, "edge"), 2) + np.gradient(u, 0.1),
    "derived": lambda t, u, k, xp: np.nanmean(xp.sin(u)) + np.trapezoid(xp.exp(k * u)) - u,
    "equal": lambda t, u, k, xp: (xp.floor(t) == 1) * u + 2.0 * (t // 1 != 1),
    "isin": lambda t, u, k, xp: np.isin(t // 0.5, [0, 3]) * u,
    "captured": lambda t, u, k, xp: np.dot(k, k) * u + MATRIX.dot(k) + (k == 2) / len(k),
    "object arrays": lambda t, u, k, xp: k * np.array([u[1], 1, t]) + np.asarray(u) ** 2,
    "counted": lambda t, u, k, xp: np.sum([t > 0, t > 1, u[0] > 0]) * u,
    "no overflow": lambda t, u, k, xp: (t > 1) * 100 * 2 + xp.where(u > 1, 100, 0) * 3,
    "double precision": lambda t, u, k, xp: (t > 0) * 0.5 / 3 * u,
    "sizes": lambda t, u, k, xp: np.ones(u.size) * (u.shape == (3,)) * (u.dtype == float) * u,
    "interp": lambda t, u, k, xp: (
        np.interp(u, [0.6, 1, 2], [1, 3, 2]) + np.interp(t, [0, 1], k[:2])
    ),
    "polynomial": lambda t, u, k, xp: np.polyval(k, u) + np.polynomial.Polynomial([1, 2, 3])(u),
    "special": lambda t, u, k, xp: scipy.special.expit(u) * np.heaviside(t - 1, 0.5) + round(t),
    "norm": lambda t, u, k, xp: np.cross(u, k) / np.linalg.norm(u) + [*reversed(+u)],
}


@pytest.mark.parametrize("name", READ)
def test_equals_numpy(name):
    graph = trace("f", lambda t, u: READ[name](t, u, K, pt), T, U)
    assert all(type(x).__module__.startswith("pytensor") for x in ancestors([graph]))
    for t in 0.3, 1.7:
        u, k = np.array([0.5, 1.5, 3.0]) + t, np.array([0.7, 2, 1.1])
        (found,) = evaluate([graph], {T: t, U: u, K: k})
        assert_allclose(found, READ[name](np.float64(t), u, k, np).astype(float), rtol=1e-13)


@pytest.mark.parametrize("n", [3, 16])
def test_a_numpy_f_solves_as_scipy_does(n):
    matrix = np.random.default_rng(0).normal(size=(n, n)) / n

    def f(t, u):
        return matrix.dot(u) + np.nanmean(u) - np.roll(np.asarray(u) ** 2, 1) + np.sin(t)

    u0 = np.linspace(0, 1, n)
    found = final(pmpdae.PDAE(np.zeros((n, n)), f=f, u0=u0), pmpdae.Midpoint(0.001))
    assert_allclose(found, solve_ivp(f, (0, 1), u0, rtol=1e-10, atol=1e-12).y[:, -1], atol=1e-5)


def test_an_array_of_entries_becomes_a_small_graph():
    def f(t, u):
        du = np.zeros_like(u)
        du[:] = np.exp(-np.asarray(u)) * t
        return du

    assert len(list(toposort([trace("f", f, T, pt.tensor("u", shape=(500,)))]))) < 10


def aliased(t, u):
    du = u
    du *= 2
    return du + u


def through_a_view(t, u):
    du = -u
    head = du[:1]
    head += 1
    return du


def into_floats(t, u):
    du = np.zeros(3)
    du += u
    return du


REFUSED = {
    "if": (lambda t, u: (1.0 if t // 1 == 1 else 0.0) - u, "pt.switch"),
    "derived if": (lambda t, u: (1.0 if pt.floor(t) == 1 else 0.0) - u, "pt.switch"),
    "in a list": (lambda t, u: (t // 1 in [0, 2]) - u, "pt.switch"),
    "in a set": (lambda t, u: (t // 1 in {0, 2}) - u, "np.isin"),
    "dict": (lambda t, u: {0: 1.0}.get(t // 1, 0.0) - u, "np.select"),
    "argmax": (lambda t, u: np.argmax(u) * u, "pt.switch"),
    "math": (lambda t, u: math.sin(t) * u, r"pt.sin\(t\)"),
    "indexed array": (lambda t, u: RATES[t.astype(int)] * u, r"as_tensor\(values\)\[index\]"),
    "too few states": (lambda t, u: [u[0], u[1], u[3]], r"u has shape \(3,\)"),
    "too many indices": (lambda t, u: u[0, 1], r"u has shape \(3,\)"),
    "aliased": (aliased, "x = x \\+ y"),
    "view": (through_a_view, "x = x \\+ y"),
    "into floats": (into_floats, "x = x \\+ y"),
    "large": (lambda t, u: np.array_equal(*[pt.tile(u, 1000)] * 2) * u, "entry by entry"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_is_refused_with_the_remedy(name):
    f, remedy = REFUSED[name]
    with pytest.raises((TypeError, ValueError), match=remedy):
        pmpdae.PDAE(np.eye(3), f=f, u0=np.ones(3))


def test_what_pytensor_reads_is_still_read():
    @functools.cache
    def forcing(t):
        return pt.sin(t)

    def f(t, u):
        last = pytensor.scan(lambda x, s: s + np.mean(u) * x, u, t, return_updates=False)[-1]
        swapped = pytensor.graph.graph_replace(u**2, {u: 2 * u})
        return pt.grad(pt.sum(u**3), u) + last + swapped * forcing(t) + pm.math.sum(u.sort())

    u = np.array([2.0, 1, 3])
    (found,) = evaluate([trace("f", f, T, U)], {T: 0.5, U: u})
    assert_allclose(found, 3 * u**2 + 12.5 + 4 * u**2 * np.sin(0.5) + 6)


def test_variables_of_a_model_however_they_are_reached():
    with pm.Model(coords={"state": list("abc")}) as model:
        holder = SimpleNamespace(data={"k": pm.Data("k", [1.0, 2, 3], dims="state")})
        pm.Normal("r", dims="state")
        named = pmd.Normal("named")

    def f(t, u):
        return MATRIX.dot(holder.data["k"]) + np.roll(model["r"] * u, 1)

    (found,) = evaluate([trace("f", f, T, U)], {U: [1, 2, 3], model["r"]: [1, 1, 2]})
    assert_allclose(found, MATRIX @ [1, 2, 3] + [6, 1, 2])
    assert type(pickle.loads(pickle.dumps(model["k"]))) is type(model["k"])
    with pytest.raises(TypeError, match="Make it a tensor"):
        trace("f", lambda t, u: (named * t == 1) * u, T, U)


def test_other_threads_see_plain_tensors():
    before, seen = dict(vars(pt.TensorVariable)), []

    def other():
        seen.extend([K == 1, K == K, type(pt.sin(K)), dict(vars(pt.TensorVariable)) == before])
        seen.append(trace("g", lambda t: np.dot(K, K), T).ndim)

    def f(t, u):
        product = K * u
        thread = threading.Thread(target=other)
        thread.start()
        thread.join()
        return np.dot(K, K) * np.sum(product)

    assert trace("f", f, T, U).ndim == 0
    assert seen == [False, True, pt.TensorVariable, True, 0]
    assert type(K) is pt.TensorVariable


def test_under_a_profiler_and_at_a_debuggers_prompt():
    def read():
        return trace("f", lambda t, u: np.ptp(pt.sin(u)), T, U).eval(
            {U: [0, 1, 1]}, mode="FAST_COMPILE"
        )

    def debugger(*_):
        found.append(read())

    found, former = [cProfile.Profile().runcall(read)], sys.gettrace()
    sys.settrace(debugger)
    (lambda: None)()
    sys.settrace(former)
    assert_allclose(found, [np.sin(1)] * 2)
    assert sys.getprofile() is None


@pytest.mark.parametrize(
    "f",
    [
        lambda t, u: [-RATES * u[0], RATES * u[0]],
        lambda t, u: np.array([-RATES * u[0], RATES * u[0]]),
        lambda t, u: np.array([-RATES * u[0], 2 * RATES * u[0]]) / [1, 2],
        lambda t, u: np.array([-RATES * u[0], u[1]]) + np.array([0, RATES * u[0] - u[1]]),
        lambda t, u: np.array([[-r * u[0], r * u[0]] for r in RATES]),
        lambda t, u: pt.stack([-RATES * u[0], RATES * u[0]], axis=-1),
        lambda t, u: pt.stack([np.array([[-r, 0], [r, 0]]) @ u for r in RATES]),
        lambda t, u: RATES[:, None] * [-1, 1] * u[0],
    ],
)
def test_two_members_of_two_states(f):
    graph = trace("f", f, T, u := pt.tensor("u", shape=(2,)))
    assert_allclose(evaluate([graph], {u: [2, 5]})[0], [[-2, 2], [-6, 6]])


@pytest.mark.parametrize(
    "changes",
    [
        {"f": lambda t, u: pt.stack([-RATES * u[0], RATES * u[0]])},
        {"f": lambda t, u: 2 * np.vstack([-RATES * u[0], RATES * u[0]])},
        {"f": lambda t, u: pt.zeros((2, 2))[0].set(RATES * u[0])},
        {"f": lambda t, u: u[:, None] * RATES},
        {"f": lambda t, u: [r * u for r in RATES]},
        {"B": np.eye(2), "g": lambda t: pt.stack([RATES * t, RATES * t**2])},
    ],
)
def test_a_batch_axis_that_could_be_the_states_is_refused(changes):
    with pytest.raises(ValueError, match="axis=-1"):
        pmpdae.PDAE(np.eye(2), u0=[0, 0], **changes)
