"""Cores, memory and the user's patience."""

import math
import os
import pickle
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import cloudpickle
from rich.console import Console
from rich.progress import Progress
from threadpoolctl import threadpool_limits

QUIET_SECONDS = 2.0  # a shorter run shows no progress bar
_worker = threading.local()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _cgroup_limits(root: Path = Path("/")) -> Iterator[int]:
    """The memory limits of this process's control groups, and of every group above them."""
    own = {"memory.max": "", "memory.limit_in_bytes": ""}  # as versions 2 and 1 name the limit
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                own["memory.limit_in_bytes" if controllers else "memory.max"] = path
    for name, path in own.items():
        mount = root / "sys/fs/cgroup" / ("" if name == "memory.max" else "memory")
        # A container may see only the last part of its path mounted.
        parts = PurePosixPath(path).parts[1:]
        while not mount.joinpath(*parts).is_dir() and parts:
            parts = parts[1:]
        for depth in range(len(parts) + 1):
            with suppress(OSError, ValueError):  # no such file, or the word "max"
                yield int(mount.joinpath(*parts[:depth], name).read_text())


def _address_space_left() -> float:
    """Under `ulimit -v`. Libraries and the stacks of threads take gigabytes of it."""
    if sys.platform != "linux":  # where alone it is enforced
        return math.inf
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return math.inf
    with suppress(OSError, ValueError):
        limit -= int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    return max(limit, 0)


def memory() -> float:
    return min(_installed_memory(), _address_space_left())


@cache
def _installed_memory() -> float:
    limits = [math.inf, *_cgroup_limits()]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    return min(limits)


def require_memory(numbers: float, what: str, remedy: str) -> None:
    """Refuse at once what cannot fit, before the system kills the process for it."""
    if 8 * numbers > 0.8 * memory():
        raise MemoryError(
            f"{what} needs {8e-9 * numbers:,.1f} GB of memory, and this process may use "
            f"{1e-9 * memory():,.1f} GB. {remedy}"
        )


class _Display(NamedTuple):
    bars: Progress
    since: float


_display: ContextVar[_Display | None] = ContextVar("display", default=None)


@contextmanager
def _displaying(enabled: bool) -> Iterator[_Display]:
    """Work that is part of other work shares its display, and so its silence."""
    if outer := _display.get():
        yield outer
        return
    own = _Display(Progress(console=Console(stderr=True), disable=not enabled), time.monotonic())
    token = _display.set(own)
    try:
        yield own
    finally:
        _display.reset(token)
        if own.bars.live.is_started:
            own.bars.stop()


@contextmanager
def progress(label: str, total: float | None, enabled: bool) -> Iterator[Callable[[float], None]]:
    """Yields a function to report work with. The bar appears once the run proves long.

    `total` may be a guess: it doubles whenever the work exceeds it.
    """
    with _displaying(enabled) as (bars, since):
        number = bars.add_task(label, total=total, visible=enabled)
        task = bars.tasks[-1]

        def advance(amount: float) -> None:
            bars.advance(number, amount)
            if task.total and task.completed > 1.001 * task.total:  # shares add up with rounding
                bars.update(number, total=2 * task.total)
            if not bars.live.is_started and time.monotonic() - since > QUIET_SECONDS:
                bars.start()

        try:
            yield advance
            bars.update(number, total=1, completed=1)
        finally:
            if len(bars.tasks) > 1:
                bars.remove_task(number)


def checkpoint(work: float) -> None:
    """Called by a task between stretches of `work`: reports them, and stops an abandoned task."""
    if report := getattr(_worker, "report", None):
        report(work)


def _sealed(function: Callable[..., object], task: tuple[object, ...]) -> bytes:
    """Bytes whose unpickling runs the task.

    A Dask worker unpacks ordinary tasks in its event loop, and importing PyMC there can take so
    long that the scheduler gives the worker up.
    """

    class Call:
        def __reduce__(self) -> tuple[object, ...]:
            return function, task

    return bytes(cloudpickle.dumps(Call()))


def _awaited[T](future: Future[T]) -> T:
    """Its result. Waiting in short spells lets Ctrl-C through on every platform."""
    while not future.done():
        with suppress(TimeoutError):
            future.exception(timeout=0.2)
    return future.result()


def run_tasks[T](
    function: Callable[..., T],
    tasks: Sequence[tuple[object, ...]],
    executor: Executor | None,
    advance: Callable[[float], None],
    *,
    threads: bool = True,
) -> Iterator[T]:
    """function(*task) for each task, in order. Each counts as one unit of progress.

    Without an executor they run on threads, which the kernels leave free of the GIL.
    """
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures.Executor, but is {executor!r}.")
    abandoned = threading.Event()

    def report(work: float) -> None:
        if abandoned.is_set():
            raise CancelledError
        advance(work)

    def here(*task: object) -> T:
        _worker.report = report
        try:
            return function(*task)
        finally:
            _worker.report = None

    if executor is None and not (threads and min(len(tasks), cores()) > 1):
        yield from (here(*task) for task in tasks)
        return

    with ExitStack() as stack:
        if executor is None:
            stack.enter_context(threadpool_limits(1))
            executor = stack.enter_context(ThreadPoolExecutor(cores()))
        local = isinstance(executor, ThreadPoolExecutor)
        # Results wait in memory for their turn, so only so many tasks are under way.
        window, waiting, pending = (4 * cores() if local else 256), deque(tasks), deque[Future[T]]()
        try:
            while waiting or pending:
                while waiting and len(pending) < window:
                    task = waiting.popleft()
                    if local:
                        pending.append(executor.submit(here, *task))
                    else:
                        pending.append(executor.submit(pickle.loads, _sealed(function, task)))
                result = _awaited(pending[0])
                pending.popleft()
                advance(0 if local else 1)
                yield result
        finally:
            abandoned.set()
            for future in pending:
                future.cancel()
