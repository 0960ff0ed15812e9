"""What the studies share: their command line, their tables and their output folder."""

import sys
from argparse import ArgumentParser, RawDescriptionHelpFormatter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import pandas as pd
import pymc as pm
import xarray as xr
from matplotlib.figure import Figure

import pmpdae
from case_studies._reader import DataError
from pmpdae._check.mesh_corrected import corrected_in


def command_line(name: str, description: str | None) -> ArgumentParser:
    parser = ArgumentParser(
        f"python -m case_studies.{name}",
        description=description,
        formatter_class=RawDescriptionHelpFormatter,
    )
    parser.add_argument("--quick", action="store_true", help="run a smaller version")
    parser.add_argument(
        "--out", type=Path, default=Path("results", name), help="folder (default: %(default)s)"
    )
    return parser


def show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.to_string(float_format='{:.4g}'.format, na_rep='')}")


def posterior_table(idata: xr.DataTree, names: list[str]) -> pd.DataFrame:
    """Mean, standard deviation, 90 % interval and diagnostics, a row for each entry."""
    table = az.summary(idata, var_names=names, ci_prob=0.9, ci_kind="eti", round_to="none")
    table = pd.DataFrame(table).rename(columns={"eti90_lb": "5 %", "eti90_ub": "95 %"})
    table["divergences"] = int(idata["sample_stats"]["diverging"].sum())
    return table[["mean", "sd", "5 %", "95 %", "ess_bulk", "r_hat", "divergences"]]


def save(
    folder: Path,
    data: Mapping[str, xr.Dataset | xr.DataTree] | None = None,
    figures: Mapping[str, Figure] | None = None,
) -> None:
    """Write each of `data` as netCDF and each figure as PNG, named by its key."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, each in (data or {}).items():
        each.to_netcdf(folder / f"{name}.nc", engine="h5netcdf")
        print(f"Saved {folder / name}.nc")
    for name, figure in (figures or {}).items():
        figure.savefig(folder / f"{name}.png", dpi=120)
        plt.close(figure)
        print(f"Saved {folder / name}.png")


def measured_or_simulated[T](
    path: Path | None, read: Callable[[Path], T], simulate: Callable[[], T], truth: object
) -> T:
    """The data, with a word if they are simulated. A file that cannot be used ends the program."""
    if path is None:
        print(f"No data file was given, so the data are SIMULATED, with {truth}.")
        return simulate()
    return read_or_exit(path, read)


def read_or_exit[T](path: Path, read: Callable[[Path], T]) -> T:
    try:
        return read(path)
    except DataError as error:
        sys.exit(f"{path}: {error}")


def save_fit(
    folder: Path,
    name: str,
    model: pm.Model,
    idata: xr.DataTree,
    report: str | None = None,
    finer: Sequence[pm.Model] = (),
) -> None:
    """Run the checks, and write the trace and its report, by default under the same name."""
    save(folder, {name: idata})  # at once: the sampling is the costly part
    print(pmpdae.check_step(idata, model))
    if finer or corrected_in(model):
        print(pmpdae.check_mesh(idata, finer or None, model))
    idata.to_netcdf(folder / f"{name}.nc", engine="h5netcdf")
    print(f"Saved {pmpdae.report(idata, folder / f'{report or name}.html', model)}")
