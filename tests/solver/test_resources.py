import sys

import numpy as np
import pytensor.tensor as pt
import pytest
from pytensor.graph.basic import equal_computations
from pytensor.graph.traversal import applys_between
from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key

import pmpdae
from pmpdae._ops.integrate_op import Integrate
from pmpdae._solver.inputs import _limit_tape
from pmpdae._solver.resources import _cgroup_limits, progress

V1, V2 = "memory.limit_in_bytes", "memory.max"


@pytest.mark.parametrize(
    ("membership", "files", "least"),
    [
        (
            "0::/jobs/7/step",
            {f"jobs/{V2}": 900, f"jobs/7/{V2}": 500, f"jobs/7/step/{V2}": "max"},
            500,
        ),
        ("0::/jobs/7", {f"jobs/7/{V2}": 500, f"jobs/8/{V2}": 1}, 500),
        ("5:cpu:/a\n4:blkio,memory:/b/c\n0::/", {f"memory/b/{V1}": 7, f"memory/b/c/{V1}": 9}, 7),
        ("4:memory:/docker/abc/worker", {f"memory/{V1}": 8, f"memory/worker/{V1}": 3}, 3),
        ("0::/", {V2: 64}, 64),
        ("unreadable", {V2: 64}, 64),
        ("0::/", {}, None),
    ],
)
def test_the_tightest_limit_above_the_process_is_found(tmp_path, membership, files, least):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert min(_cgroup_limits(tmp_path), default=None) == least


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_the_guard_heeds_a_limit_on_the_address_space(monkeypatch):
    monkeypatch.setattr("resource.getrlimit", lambda kind: (4 * 10**9, -1))
    problem, times = pmpdae.PDAE([[1.0]], u0=[1]), np.linspace(0, 1, 1000)
    with pytest.raises(MemoryError, match=r"needs 4\.0 GB .* may use [0-3]\.\d GB"):
        pmpdae.solve(problem, pmpdae.Midpoint(0.1), times, sigma=1, draws=500_000)


def test_the_memory_of_the_machine_is_in_no_graph_and_no_key(monkeypatch):
    k = pt.dscalar()
    problem = pmpdae.PDAE(f=lambda t, u: -k * u, u0=[1])
    nodes, keys = [], []
    for size in 3e9, 7e9:
        monkeypatch.setattr("pmpdae._solver.resources._installed_memory", lambda size=size: size)
        _limit_tape()
        u = pmpdae.integrate(problem, pmpdae.Radau(), [1])
        (node,) = (x for x in applys_between([], [u]) if isinstance(x.op, Integrate))
        nodes.append(node)
        keys.append(numba_funcify_and_cache_key(node.op, node=node)[1])
    monkeypatch.undo()
    _limit_tape()
    assert equal_computations(nodes[0].inputs, nodes[1].inputs)
    assert keys[0] == keys[1] is not None


@pytest.mark.parametrize("shown", [False, True])
def test_work_inside_other_work_shares_its_display(shown, monkeypatch, capsys):
    monkeypatch.setattr("pmpdae._solver.resources.QUIET_SECONDS", 0)
    with progress("Outer", 1, shown), progress("Inner", 1, True) as advance:
        advance(1)
    text = capsys.readouterr().err
    assert ("Outer" in text, "Inner" in text) == (shown, False)


def test_work_that_outgrows_its_guess_is_not_shown_as_done(monkeypatch, capsys):
    monkeypatch.setattr("pmpdae._solver.resources.QUIET_SECONDS", 0)
    with pytest.raises(KeyboardInterrupt), progress("Work", 2, True) as advance:
        advance(3)
        raise KeyboardInterrupt
    assert "75%" in capsys.readouterr().err
