"""The results as Markdown."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from case_studies.coverage.methods import METHODS

TITLES = dict(zip(METHODS, ("deterministic", "σ*", "σ with a prior", "`Observed`"), strict=True))
CELL = ["case", "scheme", "steps", "noise_sd"]


def _table(header: list[str], rows: Iterable[Iterable[Any]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def _joined(values: Iterable[float], form: str = ".2f") -> str:
    return " / ".join(format(each, form) for each in values)


def _summary(found: pd.DataFrame) -> str:
    rows = []
    for method, title in ({"accurate": "accurate solver"} | TITLES).items():
        own = found[found.method == method]
        cells = own.groupby(CELL).coverage.min()
        finest = own[own.steps == own.groupby(CELL[:2]).steps.transform("max")]
        widths = own.relative_width.max(), finest.relative_width.max()
        good = f"{(cells >= 0.85).sum()} of {cells.size}"
        rows.append([title, good, f"{cells.min():.2f}", *(f"{each:.2f}" for each in widths)])
    header = ["Method", "Cells with 85 % or more", "Lowest coverage", "Largest width"]
    return _table([*header, "… at the finest step"], rows)


def coverage_tables(found: pd.DataFrame) -> str:
    text = _summary(found)
    for case, of_case in found.groupby("case", sort=False):
        rows = []
        for (_, scheme, steps, noise_sd), cell in of_case.groupby(CELL, sort=False):
            entries = [
                f"{_joined(own.coverage)} ({_joined(own.relative_width, '.2f')})"
                for own in (cell[cell.method == method] for method in METHODS)
            ]
            cost = f"{cell.latent_variables.max():,}", f"{cell.steps_solved.max():,}"
            rows.append([scheme, steps, noise_sd, *entries, *cost])
        accurate = "; ".join(
            f"{_joined(own.coverage)} with width {_joined(own.width, '.2g')} at noise {noise_sd}"
            for noise_sd, own in of_case[of_case.method == "accurate"]
            .drop_duplicates(["noise_sd", "parameter"])
            .groupby("noise_sd", sort=False)
        )
        text += f"\n### {case}: {' / '.join(of_case.parameter.unique())}\n\n"
        text += f"An accurate solver covers {accurate}.\n\n"
        header = ["Scheme", "Steps", "Noise", *TITLES.values(), "Latent, σ > 0"]
        text += _table([*header, "Steps, `Observed`"], rows)
    return text


def checks_table(found: pd.DataFrame) -> str:
    edges, names = [0, 0.1, 0.3, 1, np.inf], ["below 0.1", "0.1 to 0.3", "0.3 to 1", "above 1"]
    statuses, rows = ["ok", "wide", "biased", "unreliable"], []
    bands = pd.cut(found.true_shift.abs(), edges, labels=names, include_lowest=True)
    for name, own in found.groupby(bands, observed=True):
        counts = [(own.status == each).sum() for each in statuses]
        error = (own["shift"] - own.true_shift).abs().median()
        rows.append([name, len(own), *counts, f"{sum(counts[2:]) / len(own):.0%}", f"{error:.2f}"])
    flagged, refits = found[found.status.isin(statuses[2:])], found.dropna(subset="refit_status")
    return _table(["True shift", "Fits", *statuses, "Flagged", "Median error of shift"], rows) + (
        f"\nOf {len(flagged)} flagged fits, {len(refits)} were refitted at the suggested step, and "
        f"{refits.refit_status.isin(statuses[:2]).sum()} of these passed. The largest true shift "
        f"of a refit was {refits.refit_true_shift.max():.2f}.\n"
    )


def nuts_table(found: pd.DataFrame) -> str:
    rows = [
        [
            f"{case}, {scheme}, {steps}",
            TITLES[str(method)],
            *(_joined(own[key]) for key in ("mean_difference", "sd_ratio")),
            f"{own.ess.min():.0f}",
            *(_joined(own[key]) for key in ("true_shift", "shift")),
            *(f"{own[f'{key}_seconds'].max():.1f}" for key in ("call", "sampling", "check")),
        ]
        for (case, scheme, steps, _, method), own in found.groupby([*CELL, "method"], sort=False)
    ]
    header = ["Cell", "Method", "Difference of means", "Ratio of sds", "Bulk ESS"]
    costs = ["`pm.sample`, s", "Its chains, s", "Check, s"]
    return _table([*header, "True shift", "`check_step`", *costs], rows)


TABLES = {"coverage": coverage_tables, "checks": checks_table, "nuts": nuts_table}
