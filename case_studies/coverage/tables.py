"""Summaries of the results, as Markdown and as a picture."""

from collections.abc import Iterable

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from case_studies.coverage.cases import CASES
from case_studies.coverage.methods import METHODS, SCHEMES

CELL = ["case", "scheme", "steps", "rtol", "scenario"]
STATUSES = ["ok", "wide", "biased", "unreliable"]
PICTURED = ("deterministic", "paper", "extrapolated", "observed")


def _table(header: list[str], rows: Iterable[Iterable[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def cells_of(found: pd.DataFrame) -> pd.DataFrame:
    """A row for each cell and method, with the worse of its parameters."""
    worse = {"coverage": "min", "width": "max", "noise_sd_too_low": "max"}
    found = found.reindex(columns=["method", *CELL, *worse])
    cells = found.groupby(["method", *CELL], dropna=False, sort=False).agg(worse).reset_index()
    pairs = zip(cells.case, cells.scheme, strict=True)
    most = [CASES[x].step_counts(SCHEMES[y].order)[-1] if y in SCHEMES else 0 for x, y in pairs]
    finest = (cells.steps == most) | (cells.rtol == cells.rtol[cells.rtol > 0].min())
    return cells.assign(finest=finest | (cells.method == "accurate"))


def _summary(cells: pd.DataFrame) -> str:
    held_out, rows = cells.case.map(lambda name: CASES[name].held_out).astype(bool), []
    for method, title in ({"accurate": "accurate solver"} | METHODS).items():
        if len(own := cells[cells.method == method].dropna(subset="coverage")):
            good = [own.coverage[held_out == each] >= 0.85 for each in (False, True)]
            figures = own.coverage.min(), own.width.median(), own.width[own.finest].max()
            shares = (f"{each.sum()} of {each.size}" for each in good)
            rows.append([title, *shares, *(f"{each:.2f}" for each in figures)])
    header = ["Method", "Shaping cells at 85 %", "Held-out cells at 85 %", "Lowest coverage"]
    return _table([*header, "Median width", "Largest at the finest step"], rows)


def coverage_tables(found: pd.DataFrame) -> str:
    cells = cells_of(found)
    text = _summary(cells)
    refused = cells[cells.coverage.isna() & (cells.method == "extrapolated")]
    low = cells.noise_sd_too_low[cells.method == "observed"]
    text += f"\nLeft out, since a solve fails or `calibrate` refuses: {len(refused)} cells.\n"
    if low.notna().any():
        text += (
            "`Observed`'s interval for a sampled noise_sd lies below the truth in "
            f"{low.mean():.1%} of the data sets, and in the worst cell in {low.max():.1%}.\n"
        )
    return text


def checks_table(found: pd.DataFrame) -> str:
    edges, names = [0, 0.1, 0.3, 1, np.inf], ["below 0.1", "0.1 to 0.3", "0.3 to 1", "above 1"]
    by_lot, missed = (found[found.chosen == each] for each in ("by lot", "missed"))
    bands = pd.cut(by_lot.true_shift.abs(), edges, labels=names, include_lowest=True)
    groups = {f"true shift {name}": own for name, own in by_lot.groupby(bands, observed=True)}
    groups |= {f"{METHODS[str(x)]}, in a cell below 85 %": y for x, y in missed.groupby("method")}
    rows = [
        [name, len(own), *((own.status == each).sum() for each in STATUSES)]
        for name, own in groups.items()
    ]
    text = _table(["Fits", "Count", *STATUSES], rows)
    if "refit_status" in found:
        refits = by_lot.dropna(subset="refit_status")
        text += (
            f"\nOf {by_lot.status.isin(STATUSES[2:]).sum()} flagged fits, {len(refits)} were "
            f"refitted at the suggested step, and {refits.refit_status.isin(STATUSES[:2]).sum()} "
            f"of these passed. The largest true shift of a refit was "
            f"{refits.refit_true_shift.abs().max():.2f}.\n"
        )
    return text


def nuts_table(found: pd.DataFrame) -> str:
    rows = [
        [
            f"{row['case']}, {row['scheme']}, {row['steps']} steps; {row['scenario']}",
            METHODS[row["method"]],
            f"{row['mean_difference']:.2f}",
            f"{row['sd_ratio']:.2f}",
            f"{row['ess']:.0f}",
        ]
        for row in found.to_dict("records")
    ]
    return _table(["Cell", "Method", "Difference of means", "Ratio of sds", "Bulk ESS"], rows)


def picture(found: pd.DataFrame) -> Figure:
    cells = cells_of(found)
    figure, axes = plt.subplots(
        1, len(PICTURED), figsize=(11, 3.2), sharex=True, sharey=True, layout="constrained"
    )
    for ax, method in zip(axes, PICTURED, strict=True):
        own = cells[cells.method == method]
        held_out = own.case.map(lambda name: CASES[name].held_out).astype(bool)
        for label, part in ("shaped the methods", own[~held_out]), ("held out", own[held_out]):
            ax.plot(part.width.clip(lower=0.1), part.coverage, ".", ms=4, alpha=0.6, label=label)
        ax.axhline(0.85, color="0.4", linewidth=0.8, linestyle="--")
        ax.set(title=METHODS[method].replace("`", ""), xscale="log")
    axes[0].set(ylabel="coverage of the 90 % interval")
    axes[-1].legend(title="problems", loc="lower right")
    figure.supxlabel("width, relative to an accurate solver's", fontsize="medium")
    return figure


TABLES = {"coverage": coverage_tables, "checks": checks_table, "nuts": nuts_table}
