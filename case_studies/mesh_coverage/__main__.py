"""Run the coverage study for meshes: python -m case_studies.mesh_coverage"""

import numpy as np
import pandas as pd

from case_studies._command import command_line, show
from case_studies.mesh_coverage import sampled, study
from case_studies.mesh_coverage.cases import CASES, HELD_OUT

ENOUGH = 0.85  # of a cell's 90 % intervals must hold the truth


def _with_group(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.assign(group=np.where(rows["problem"].isin(HELD_OUT), "held out", "shaping"))


def coverage_table(rows: pd.DataFrame) -> pd.DataFrame:
    rows = _with_group(rows).assign(
        covered=rows["coverage"] >= ENOUGH, flagged=rows["passed"] < 0.5
    )
    return rows.groupby(["group", "method"]).agg(
        cells=("covered", "size"),
        covered=("covered", "sum"),
        lowest=("coverage", "min"),
        width=("width", "median"),
        flagged=("flagged", "sum"),
    )


def check_table(rows: pd.DataFrame) -> pd.DataFrame:
    shifts = pd.cut(rows["shift"], [0, 0.1, 0.3, 1, np.inf])
    groups = _with_group(rows).groupby(["group", "finer", shifts])
    return groups.agg(fits=("passed", "size"), passed=("passed", "sum"))


def main(argv: list[str] | None = None) -> None:
    parser = command_line("mesh_coverage", __doc__)
    parser.add_argument("--sampled", action="store_true", help="only fit a few cells by NUTS")
    options = parser.parse_args(argv)
    if options.sampled:
        show("NUTS and check_mesh, beside the study's shortcuts", sampled.table())
        return
    options.out.mkdir(parents=True, exist_ok=True)
    cases = {"smooth": CASES["smooth"]} if options.quick else CASES

    coverage = study.coverage(cases, 100 if options.quick else study.SETS)
    coverage.to_csv(options.out / "mesh-coverage.csv", index=False, float_format="%.3g")
    show("Cells whose intervals hold the truth often enough", coverage_table(coverage))
    corrected = coverage.dropna()
    show("Corrected cells that do not", corrected[corrected["coverage"] < ENOUGH])

    checks = study.checks(cases)
    checks.to_csv(options.out / "mesh-checks.csv", index=False, float_format="%.3g")
    show("Fits on the coarse mesh alone, by their true shift", check_table(checks))
    print(f"\nThe tables are in {options.out}.")


if __name__ == "__main__":
    main()
