"""Correct digits and steps of `Radau` on the stiff and algebraic test problems."""

import pmpdae
from benchmarks.findings import Findings, Row, at_least
from benchmarks.tables import table
from benchmarks.testset import ALGEBRAIC, STIFF, correct_digits, scheme_for
from benchmarks.timing import isolated


def _found() -> dict[str, tuple[float, int]]:
    return {
        name: (
            correct_digits(case),
            pmpdae.adapt(case.problem(), scheme_for(case), [case.end]).points.size - 1,
        )
        for name, case in (STIFF | ALGEBRAIC).items()
    }


def measure(quick: bool) -> Findings:
    found, cases = isolated(_found), STIFF | ALGEBRAIC
    rows: list[Row] = [
        {
            "Problem": name,
            "States": len(case.u0),
            "End": f"{case.end:g}",
            "atol": f"{scheme_for(case).atol:.0e}",
            "Correct digits": f"{found[name][0]:.1f}",
            "Steps": f"{found[name][1]:,}",
            "Reference": "SciPy" if case.published is None else "published",
        }
        for name, case in cases.items()
    ]
    targets = [
        at_least(
            f"Correct digits at rtol 1e-8, worst {kind} test problem",
            min(found[name][0] for name in names),
            6,
            "",
        )
        for kind, names in (("stiff", STIFF), ("algebraic", ALGEBRAIC))
    ]
    return Findings(
        targets, blocks={"digits": table(list(rows[0]), (list(x.values()) for x in rows))}
    )
