"""The disk cache harms nobody. Each script runs in a process of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytensor
import pytest

import pmpdae
from pmpdae._kernels.linking.fingerprint import fingerprint

KERNEL = """
from pmpdae._kernels.linking import allocating_kernel, kernel

RATE = {}

@kernel
def inner(x: float) -> float:
    return RATE * x

@allocating_kernel
def outer(x: float) -> float:
    return inner(x) + 1

print(outer(10.0))
"""
SLICING = """
import numpy as np, pytensor, pytensor.tensor as pt, pmpdae

k = pt.dscalar()
problem = pmpdae.PDAE(f=lambda t, u: -k * u[::-1] * u[3], u0=np.ones(30))
u = pmpdae.integrate(problem, pmpdae.SemiImplicitEuler(0.5), [0.5])
print(pytensor.grad(u.sum(), k).eval({k: 1.0}))
"""


def run(script, flags):
    environment = os.environ | {"PYTENSOR_FLAGS": flags}
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return float(done.stdout)


def files(folder):
    return {each for each in Path(folder).rglob("*") if each.is_file() and each.suffix != ".pyc"}


def test_an_edited_constant_and_a_damaged_entry_are_compiled_again(tmp_path):
    flags = f"base_compiledir={tmp_path}"
    assert run(KERNEL.format(2.0), flags) == 21
    assert run(KERNEL.format(3.0), flags) == 31
    sizes = {each: each.stat().st_size for each in files(tmp_path / "pmpdae")}
    for each, size in sizes.items():
        os.truncate(each, size // 2)
    assert run(KERNEL.format(3.0), flags) == 31
    assert sum(each.stat().st_size > size // 2 for each, size in sizes.items()) == 2


def test_functions_that_differ_in_a_slice_have_different_keys():
    """From Python 3.14 on a slice is a constant of the code, as it is here of the closure."""

    def taking(part):
        return lambda x: x[part]

    assert fingerprint(lambda x: x[1:]) != fingerprint(lambda x: x[2:])
    keys = [fingerprint(taking(slice(start, None))) for start in (1, 2, 1)]
    assert keys[0] == keys[2] != keys[1]


@pytest.fixture
def warm(tmp_path):
    """A cache with our kernels, so far as they have been compiled, and nothing of PyTensor's."""
    ours = Path(pytensor.config.base_compiledir, "pmpdae")
    if ours.exists():
        shutil.copytree(ours, tmp_path / "pmpdae", ignore=shutil.ignore_patterns("*.part"))
    return tmp_path


def test_no_type_of_ours_reaches_the_entries_that_other_programs_read(warm):
    assert run(SLICING, f"base_compiledir={warm}") == -15
    indices = [each for each in files(warm) if each.suffix == ".nbi"]
    naming_us = [each.name for each in indices if b"pmpdae" in each.read_bytes()]
    assert len(indices) > 5
    assert [each for each in naming_us if "integrate" not in each and "adjoint" not in each] == []


def test_without_the_cache_a_solve_works_and_writes_nothing(tmp_path):
    package = files(Path(pmpdae.__file__).parent)
    assert run(SLICING, f"base_compiledir={tmp_path},numba__cache=False") == -15
    assert not files(tmp_path / "pmpdae") and not list(tmp_path.rglob("*.nb?"))
    assert files(Path(pmpdae.__file__).parent) == package
