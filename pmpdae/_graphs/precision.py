"""Graphs are built in double precision, whatever PyTensor's global `floatX` says."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import pytensor

# PyTensor's flags belong to the process. Two threads that each save, set and restore one can leave
# it changed, and NumPyro's chains do ask for their kernels at the same time.
_BUILDING = threading.RLock()


@contextmanager
def double_precision() -> Iterator[None]:
    """One thread at a time. It also serves as a decorator."""
    with _BUILDING, pytensor.config.change_flags(floatX="float64"):
        yield
