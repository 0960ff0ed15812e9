"""Writing files so that no failure leaves half of one, or costs a trace."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_NETCDF = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")


def report_path(path: str | os.PathLike[str]) -> Path:
    """A checked place for a report, in a folder that exists."""
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file name such as 'report.html', but is {path!r:.60}.")
    target, start = Path(path).expanduser(), b""
    if target.exists():
        if not target.is_file():
            raise ValueError(f"path must name a file such as 'report.html', but '{path}' is none.")
        with target.open("rb") as file:
            start = file.read(4)
    if start in _NETCDF or target.suffix.lower() == ".nc":
        raise ValueError(
            f"'{path}' names a netCDF file, and a report never replaces a trace. "
            "Give a path that ends in .html."
        )
    target.parent.mkdir(parents=True, exist_ok=True)
    return target


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yields a name to write to. Only a complete file takes the place of `path`."""
    path = path.resolve()
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
