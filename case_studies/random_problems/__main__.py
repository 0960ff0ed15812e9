"""2,000 random reaction networks, solved beside SciPy at a tight tolerance.

They hold mass action, saturation, Hill terms on states at rest, constraints, mass matrices, states
15 decades apart, pulses after quiet spells, deep troughs and steady states. A solve may fail, since
it then says so. It must not converge to a wrong result, nor give a finite value with a gradient
that is not. The exit status is 1 if any does.
"""

import sys

import pandas as pd
from rich.progress import track

from case_studies._command import command_line, show
from case_studies.random_problems.study import FAULTS, summary, trials


def main(argv: list[str] | None = None) -> int:
    parser = command_line("random_problems", __doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--every-scheme", action="store_true", help="and not two for each form")
    options = parser.parse_args(argv)
    forms, problems = (10, 2) if options.quick else (40, 50)
    rows = [
        row
        for index in track(range(forms), "Solving")
        for row in trials(index, problems, options.seed, options.every_scheme)
    ]
    table = pd.DataFrame(rows)
    show(f"{forms * problems:,} problems in {forms} forms", summary(table))
    if len(faults := table[table["outcome"].isin(FAULTS)]):
        show("Faults", faults)
    options.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(options.out / "trials.csv", index=False)
    print(f"Saved {options.out / 'trials.csv'}")
    return int(len(faults) > 0)


if __name__ == "__main__":
    sys.exit(main())
