import sys

import numpy as np
import pytest

import pmpdae
from pmpdae._solver.resources import _cgroup_limits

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
