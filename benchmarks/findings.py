"""What a section returns: figures against their targets, full tables, and pictures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from matplotlib.figure import Figure

from benchmarks.tables import figure

type Row = dict[str, str | float]


class Target(NamedTuple):
    what: str
    measured: str
    target: str
    met: bool | None  # None if it was not measured


@dataclass(frozen=True)
class Findings:
    targets: Sequence[Target]
    tables: Mapping[str, Sequence[Row]] = field(default_factory=dict)  # by the name of the file
    pictures: Mapping[str, Figure] = field(default_factory=dict)
    blocks: Mapping[str, str] = field(default_factory=dict)  # Markdown, by the name of its place


def _shown(number: float, unit: str) -> str:
    return f"{number if isinstance(number, int) else figure(number)}{unit}"


def at_least(what: str, number: float, target: float, unit: str = "×") -> Target:
    return Target(what, _shown(number, unit), f"≥ {target:g}{unit}", bool(number >= target))


def at_most(what: str, number: float, target: float, unit: str = "×") -> Target:
    return Target(what, _shown(number, unit), f"≤ {target:g}{unit}", bool(number <= target))


def column(rows: Sequence[Row], name: str) -> list[float]:
    return [float(row[name]) for row in rows]
