"""Graphs are built in double precision, whatever PyTensor's global `floatX` says."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import pytensor

# PyTensor's flags belong to the process. Two threads that each save, set and restore one can leave
# it changed. So the first to come sets it, and the last to leave restores it.
_COUNTING = threading.Lock()
_change = ExitStack()
_users = 0


@contextmanager
def double_precision() -> Iterator[None]:
    """No thread waits for another's work, which may be a user's function."""
    global _users
    with _COUNTING:
        if not _users:
            _change.enter_context(pytensor.config.change_flags(floatX="float64"))
        _users += 1
    try:
        yield
    finally:
        with _COUNTING:
            _users -= 1
            if not _users:
                _change.close()
