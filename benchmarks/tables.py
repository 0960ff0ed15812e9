"""Markdown tables, and their places in a page."""

import os
import platform
import re
from collections.abc import Iterable, Sequence
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

PACKAGES = [
    "pmpdae",
    "pymc",
    "pytensor",
    "numba",
    "nutpie",
    "scipy",
    "jax",
    "diffrax",
    "numpyro",
    "casadi",
    "pydiffsol",
    "scikit-fem",
]


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def figure(number: float) -> str:
    """Two or three significant digits, with no exponent."""
    return f"{number:,.{0 if number >= 100 else 1 if number >= 10 else 2}f}"


def duration(seconds: float) -> str:
    unit, scale = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{figure(seconds * scale)} {unit}"


def hardware() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    versions = [f"Python {platform.python_version()}"]
    for name in PACKAGES:
        try:
            versions.append(f"{name} {version(name)}")
        except PackageNotFoundError:
            continue
    return (
        f"{model[1] if model else 'Processor'} ({platform.machine()}), "
        f"{len(os.sched_getaffinity(0))} cores, {memory:.0f} GiB, Linux. {', '.join(versions)}."
    )


def replace_block(page: str, name: str, text: str) -> str:
    """The page with `text` between the markers of that name."""
    start, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
    before, _, rest = page.partition(start)
    _, found, after = rest.partition(end)
    if not found:
        raise ValueError(f"The page has no place for {name}. Add the lines {start} and {end}.")
    return f"{before}{start}\n\n{text}\n\n{end}{after}"
