"""The `pmpdae` command."""

import argparse
import io
import sys
from collections.abc import Sequence
from pathlib import Path

import matplotlib as mpl
import xarray as xr

import pmpdae


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"must be a whole number from 0 up, but is {text!r}")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="pmpdae", description=pmpdae.__doc__)
    parser.add_argument("--version", action="version", version=f"pmpdae {pmpdae.__version__}")
    commands = parser.add_subparsers(dest="command")

    about = "Fit a diffusivity to simulated data, treating the solver's error in three ways."
    demo = commands.add_parser("demo", help=about, description=about)
    demo.add_argument(
        "-o",
        "--output",
        type=Path,
        default=Path("pmpdae-demo"),
        metavar="FOLDER",
        help="where the results go; a folder in use gets a numbered sibling (default: %(default)s)",
    )
    demo.add_argument("--seed", type=_seed, default=0, help="of data and chains (default: 0)")

    about = "Write an HTML report on a saved trace."
    report = commands.add_parser("report", help=about, description=about)
    report.add_argument("trace", type=Path, help="a netCDF file, from idata.to_netcdf")
    report.add_argument(
        "-o", "--output", type=Path, metavar="FILE", help="default: the trace's name, with .html"
    )
    return parser


def _load(path: Path) -> xr.DataTree:
    remedy = "Give a file saved with idata.to_netcdf('trace.nc')."
    if not path.is_file():
        raise ValueError(f"There is no file '{path}'. {remedy}")
    try:
        idata = xr.load_datatree(path, engine="h5netcdf")
    except Exception as error:  # HDF5 has many ways to fail
        raise ValueError(f"'{path}' is damaged or not netCDF ({error}). {remedy}") from error
    if "posterior" not in idata.children:
        raise ValueError(
            f"'{path}' has no group 'posterior', only {list(idata.children)}. {remedy}"
        )
    return idata


def _report(trace: Path, output: Path | None) -> None:
    from pmpdae._report.evidence import Evidence
    from pmpdae._report.report import write_report

    path, verdict = write_report(Evidence(_load(trace), None), output or trace.with_suffix(".html"))
    print(f"{verdict}\nReport: {path}")


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every terminal has a σ
    parser = _parser()
    arguments = parser.parse_args(argv)
    mpl.use("agg")
    try:
        if arguments.command == "report":
            _report(arguments.trace, arguments.output)
        elif arguments.command == "demo":
            from pmpdae._cli.demo import demo

            demo(arguments.output, arguments.seed)
        else:
            parser.print_help()
    except (OSError, ValueError) as error:
        print(f"pmpdae {arguments.command}: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Stopped.", file=sys.stderr)
        return 130
    return 0
