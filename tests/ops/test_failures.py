"""What goes wrong inside a compiled graph is named, and harms nothing else."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numba.core.runtime import _nrt_python, rtsys
from numpy.testing import assert_allclose
from pytensor.compile.debug.nanguardmode import NanGuardMode

import pmpdae
from tests.helpers import decay, value

SCHEME = pmpdae.Midpoint(0.1)


def climbing(k):
    table = pmpdae.interpolate([0, 2], [1, 1])
    return pmpdae.integrate(pmpdae.PDAE(f=lambda t, u: k * table(u), u0=[0]), SCHEME, [1])[0, 0]


@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_a_state_that_leaves_its_table_is_a_rejected_proposal(sampler):
    with pm.Model():
        pm.Normal("y", climbing(pm.Uniform("k", 0, 3)), 1, observed=2)
        idata = pm.sample(
            200, tune=200, chains=1, nuts_sampler=sampler, random_seed=0, progressbar=False
        )
    assert 1.8 < idata.posterior["k"].max() < 2 + 1e-6


def test_a_failed_solve_frees_what_it_allocated():
    k = pt.dscalar("k")
    solve = pytensor.function([k], pt.grad(climbing(k), k))
    assert np.isnan(solve(3)) and solve(1) == pytest.approx(1)
    _nrt_python.memsys_enable_stats()
    try:
        for _ in range(20):
            solve(3)
        stats = rtsys.get_allocation_stats()
    finally:
        _nrt_python.memsys_disable_stats()
    assert stats.alloc > 200 and stats.alloc - stats.free < 20


def test_the_kernel_tests_u0_row_by_row():
    u0 = pt.tensor("u0", shape=(3,))
    problem = pmpdae.PDAE(B=[[1e9, 0, 0], [0, 1e-9, 0]], g=[1e9, 1e-9], u0=u0)
    u = pmpdae.integrate(problem, SCHEME, [1])
    assert_allclose(value(u, {u0: [1 + 1e-12, 1, 5]}), [[1, 1, 5]])
    with pytest.raises(ValueError, match="u0 does not satisfy"):
        value(u, {u0: [1, 1.1, 5]})


def test_the_memory_guard_counts_the_batch():
    problem = decay(pt.tensor("rates", shape=(10**7,)))
    with pytest.raises(MemoryError, match="10,000,000 members"):
        pmpdae.integrate(problem, pmpdae.Midpoint(1e-5), [1])


@pytest.mark.parametrize("mode", ["FAST_COMPILE", "NUMBA"])
def test_an_empty_batch(mode):
    u0 = pt.tensor("u0", shape=(None, 2))
    u = pmpdae.integrate(decay(u0=u0), SCHEME, [0.5, 1])
    found = pytensor.function([u0], [u, pt.grad(u.sum(), u0)], mode)(np.empty((0, 2)))
    assert [each.shape for each in found] == [(0, 2, 2), (0, 2)]


def test_nan_guard_mode_lets_the_tape_pass():
    rate = pt.dscalar("rate")
    slope = pt.grad(pmpdae.integrate(decay(rate), pmpdae.Radau(), [1])[0, 0], rate)
    found = pytensor.function([rate], slope, NanGuardMode(optimizer="fast_compile"))(1.0)
    assert_allclose(found, -np.exp(-1), 1e-5)


@pytest.mark.slow
def test_jax_mode_in_spawned_workers():
    with pm.Model():
        u = pmpdae.integrate(decay(pm.LogNormal("rate")), SCHEME, [1])
        pm.Normal("y", u[0, 0] - u[0, 1], 0.01, observed=2 * np.exp(-0.7))
        idata = pm.sample(
            50, tune=80, chains=2, cores=2, mp_ctx="spawn", nuts_sampler="pymc",
            compile_kwargs={"mode": "JAX"}, random_seed=0, progressbar=False,
        )  # fmt: skip
    assert_allclose(idata.posterior["rate"].mean(), 0.7, atol=0.01)
