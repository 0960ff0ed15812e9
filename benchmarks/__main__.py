"""Measure pmpdae, and print the tables of docs/performance.md."""

import argparse
import sys
import time
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

from benchmarks.tables import hardware, replace_block

# Each is a module with a function measure(quick), and needs these optional packages.
SECTIONS: dict[str, tuple[str, ...]] = {
    "peers": ("diffrax", "casadi"),
    "gradient": (),
    "fit": ("diffrax", "numpyro"),
    "startup": (),
    "scale": (),
    "plane": ("skfem",),
    "cores": (),
}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; by default all")
    output = parser.add_mutually_exclusive_group()
    output.add_argument("--quick", action="store_true", help="small sizes and few repeats")
    output.add_argument("--write", type=Path, metavar="PAGE", help="replace the tables in a page")
    arguments = parser.parse_args(argv)
    names, page = arguments.sections or list(SECTIONS), arguments.write

    if sys.platform != "linux":
        parser.error("the benchmarks pin cores and read memory as only Linux does.")
    if unknown := [name for name in names if name not in SECTIONS]:
        parser.error(f"there is no section {unknown[0]!r}. Choose from {', '.join(SECTIONS)}.")
    if missing := {each for name in names for each in SECTIONS[name] if not find_spec(each)}:
        parser.error(f'{", ".join(sorted(missing))} not found. Run: pip install ".[benchmarks]"')
    try:
        for name in ["hardware", *names] if page else []:
            replace_block(page.read_text(), name, "")
    except (OSError, ValueError) as error:
        parser.error(f"--write: {error}")

    for name in ["hardware", *names]:
        start = time.perf_counter()
        if name == "hardware":
            text = hardware()
        else:
            text = import_module(f"benchmarks.sections.{name}").measure(arguments.quick)
        print(f"## {name} ({time.perf_counter() - start:.0f} s)\n\n{text}\n", flush=True)
        if page:
            page.write_text(replace_block(page.read_text(), name, text))


if __name__ == "__main__":
    main()
