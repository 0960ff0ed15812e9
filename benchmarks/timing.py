"""Clocks, memory gauges and fresh processes. They need Linux."""

import ctypes
import gc
import multiprocessing
import os
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest.mock import patch

BURST = 2e-3  # seconds that a short call is repeated for, between two readings of the clock


def cpu_seconds(call: Callable[[], object], repeats: int = 1) -> float:
    """Processor time, which counts all threads, and no wait for another program."""
    start = time.process_time()
    for _ in range(repeats):
        call()
    return (time.process_time() - start) / repeats


def wall_seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def fastest(calls: Sequence[Callable[[], object]], budget: float, rounds: int = 2) -> list[float]:
    """The least time of each call. They take turns, for `budget` seconds and at least `rounds`."""
    best = [cpu_seconds(call) for call in calls]  # which may compile
    end = time.process_time() + budget
    while (rounds := rounds - 1) > 0 or time.process_time() < end:
        for k, call in enumerate(calls):
            if best[k] < 5 * BURST:
                call()  # its predecessor has emptied the processor's caches
            best[k] = min(best[k], cpu_seconds(call, max(1, int(BURST / best[k]))))
    return best


def others_load(seconds: float = 1.0) -> float:
    """How many cores other programs keep busy, while this one sleeps."""

    def busy() -> float:
        user, nice, system = map(int, Path("/proc/stat").read_text().split()[1:4])
        return (user + nice + system) / os.sysconf("SC_CLK_TCK")

    before = busy()
    time.sleep(seconds)
    return (busy() - before) / seconds


def has_two_idle_cores() -> bool:
    return len(os.sched_getaffinity(0)) - others_load() > 1.7


def peak_bytes() -> int:
    """The most resident memory that this process has held."""
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.split("VmHWM:")[1].split()[0])


def added_bytes(call: Callable[[], object]) -> int:
    """How far the resident memory rises during a call."""
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # or the call would reuse freed pages unseen
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = peak_bytes()
    call()
    return peak_bytes() - before


def isolated[T](
    function: Callable[..., T],
    *arguments: object,
    cores: int = 1,
    environment: Mapping[str, str] | None = None,
) -> T:
    """Call a function in a new process, held to so many cores before it loads any library."""
    allowed = sorted(os.sched_getaffinity(0))[-cores:]
    context = multiprocessing.get_context("spawn")
    with (
        patch.dict(os.environ, environment or {}),
        ProcessPoolExecutor(1, context, os.sched_setaffinity, (0, allowed)) as pool,
    ):
        return pool.submit(function, *arguments).result()
