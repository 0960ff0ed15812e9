"""Small problems beside earlier releases. Each has its own process, and they take turns."""

import json
import os
import subprocess
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.findings import Findings, Row, Target, at_most, column
from benchmarks.history import ROOT, unpack
from benchmarks.timing import isolated

type Case = tuple[str, str, float]  # as stopwatch.py reads it

EULER = "neuron", "ImplicitEuler", 250
CASES: list[Case] = [
    EULER,
    ("neuron", "Midpoint", 250),
    ("neuron", "ExponentialRK2", 250),
    ("neuron", "Radau", 250),
    ("neuron", "DormandPrince", 60),
    ("seir", "DormandPrince", 1e-5),
    ("seir", "DormandPrince", 1e-8),
    ("oregonator", "Radau", 1e-5),
    ("akzo", "Radau", 1e-5),
    ("heat", "Radau", 1e-5),
    ("heat", "Midpoint", 64),
]
TURNS = 8


def _stopwatch(folder: Path) -> subprocess.Popen[str]:
    return subprocess.Popen(
        [sys.executable, "-m", "benchmarks.stopwatch"],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def _seconds(stopwatch: subprocess.Popen[str], case: Case) -> float:
    assert stopwatch.stdin and stopwatch.stdout
    print(json.dumps(case), file=stopwatch.stdin, flush=True)
    return float(stopwatch.stdout.readline())


def _beside(release: int, cases: Sequence[Case]) -> list[Row]:
    rows: list[Row] = []
    with TemporaryDirectory() as folder, ExitStack() as stack:
        if not unpack(release, Path(folder)):
            return rows
        both = [stack.enter_context(_stopwatch(each)) for each in (ROOT, Path(folder))]
        for case in cases:
            turns = [[_seconds(each, case) for each in both] for _ in range(TURNS)]
            now, then = map(min, zip(*turns, strict=True))
            row: Row = dict(zip(("task", "scheme", "tolerance or steps"), case, strict=True))
            rows.append(row | {"release": release, "then (s)": then, "ratio": now / then})
    return rows


def measure(quick: bool) -> Findings:
    first = isolated(_beside, 1, [EULER])
    second = isolated(_beside, 2, CASES[:1] if quick else CASES)
    if not (first and second):
        return Findings([Target("Time over earlier releases", "needs the history", "≤ 1.1×", None)])
    targets = [
        at_most(
            "`ImplicitEuler` on FitzHugh–Nagumo, over release 1", max(column(first, "ratio")), 1.05
        ),
        at_most("Time over release 2, worst small problem", max(column(second, "ratio")), 1.1),
    ]
    return Findings(targets, {"regressions": first + second})
