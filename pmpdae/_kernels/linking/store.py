"""Compiled kernels on disk: one file each, in a folder of our own beside PyTensor's cache.

A file starts with the digest of the rest. One that is cut short or damaged is compiled again.
"""

import os
import pickle
import sys
import uuid
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path

import numba
import pytensor
from numba.core import serialize
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target

_DIGEST_SIZE = sha256().digest_size


@cache
def _platform() -> str:
    processor = cpu_target.target_context.codegen().magic_tuple()
    text = f"{processor}{sys.version}{numba.config.BOUNDSCHECK}"
    return sha256(text.encode()).hexdigest()[:12]


def _path(name: str) -> Path:
    return Path(pytensor.config.base_compiledir, "pmpdae", _platform(), name)


def fetch(name: str) -> CompileResult | None:
    if not pytensor.config.numba__cache:
        return None
    try:
        stored = _path(name).read_bytes()
    except OSError:
        return None
    if sha256(stored[_DIGEST_SIZE:]).digest() != stored[:_DIGEST_SIZE]:
        return None
    cpu_target.target_context.refresh()
    return CompileResult._rebuild(cpu_target.target_context, *pickle.loads(stored[_DIGEST_SIZE:]))


def keep(name: str, compiled: CompileResult) -> None:
    if not pytensor.config.numba__cache or compiled.library.has_dynamic_globals:
        return
    data, path = serialize.dumps(compiled._reduce()), _path(name)
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    with suppress(OSError):  # a full or read-only disk costs time, and nothing else
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(sha256(data).digest() + data)
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)
