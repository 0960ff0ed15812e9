"""Measure pmpdae, and print or rewrite the figures of docs/performance.md."""

import argparse
import sys
import time
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from benchmarks import page
from benchmarks.tables import hardware

ROOT = Path(__file__).parents[1]

# Each is a module with a function measure(quick), and needs these optional packages.
SECTIONS: dict[str, tuple[str, ...]] = {
    "precision": ("casadi", "diffrax", "pydiffsol"),
    "digits": (),
    "gradient": (),
    "nuts": (),
    "fit": ("diffrax", "numpyro"),
    "startup": (),
    "regressions": (),
    "fields": (),
    "scale": (),
    "growth": (),
    "plane": ("skfem",),
    "plate": ("casadi", "pydiffsol", "skfem"),
    "mesh": ("skfem",),
    "releases": ("skfem",),
    "forms": ("skfem",),
    "inverse": ("skfem",),
    "finer": ("skfem",),
    "afterwards": ("skfem",),
    "cores": ("skfem",),
    "chains": ("skfem",),
}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    output = parser.add_mutually_exclusive_group()
    output.add_argument("--quick", action="store_true", help="small sizes and few repeats")
    output.add_argument("--write", action="store_true", help="replace the figures in the manual")
    arguments = parser.parse_args(argv)
    names = arguments.sections or list(SECTIONS)

    if sys.platform != "linux":
        parser.error("the benchmarks pin cores and read memory as only Linux does.")
    if unknown := [name for name in names if name not in SECTIONS]:
        parser.error(f"there is no section {unknown[0]!r}. Choose from {', '.join(SECTIONS)}.")
    if missing := {each for name in names for each in SECTIONS[name] if not find_spec(each)}:
        parser.error(f'{", ".join(sorted(missing))} not found. Run: pip install ".[benchmarks]"')

    print(hardware(), end="\n\n")
    for name in names:
        start = time.perf_counter()
        findings = import_module(f"benchmarks.sections.{name}").measure(arguments.quick)
        text = page.as_text(name, findings)
        print(f"## {name} ({time.perf_counter() - start:.0f} s)\n\n{text}\n", flush=True)
        if arguments.write:
            page.write(ROOT, name, findings, list(SECTIONS))


if __name__ == "__main__":
    main()
