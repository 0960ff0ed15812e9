"""Findings on the screen, and in the manual: its page, its data files and its pictures."""

import csv
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from benchmarks.findings import Findings, Row
from benchmarks.tables import hardware, replace_block, table

VERDICTS = {True: "met", False: "missed", None: "not measured"}


def _cells(row: Row) -> list[str]:
    return [f"{x:.4g}" if isinstance(x, float) else str(x) for x in row.values()]


def _target_rows(section: str, findings: Findings) -> list[Row]:
    return [
        {"section": section, "what": what, "measured": x, "target": y, "verdict": VERDICTS[met]}
        for what, x, y, met in findings.targets
    ]


def _summary(rows: Iterable[Row]) -> str:
    marked = {"missed": "**missed**"}
    cells = (
        [row["what"], row["measured"], row["target"], marked.get(str(x := row["verdict"]), x)]
        for row in rows
    )
    return table(["What", "Measured", "Target", "Verdict"], cells)


def as_text(section: str, findings: Findings) -> str:
    tables = [table(list(rows[0]), map(_cells, rows)) for rows in findings.tables.values()]
    summary = _summary(_target_rows(section, findings))
    return "\n\n".join([*tables, *findings.blocks.values(), summary])


def _write_csv(path: Path, rows: Sequence[Row]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([list(rows[0]), *map(_cells, rows)])


def _fill(page: Path, blocks: Mapping[str, str]) -> None:
    text = page.read_text(encoding="utf-8")
    for name, block in blocks.items():
        text = replace_block(text, name, block)
    page.write_text(text, encoding="utf-8")


def write(root: Path, section: str, findings: Findings, order: Sequence[str]) -> None:
    """Replace what this section measured under `root`, and keep what the others did."""
    folder = root / "docs" / "performance"
    folder.mkdir(exist_ok=True)
    for name, rows in findings.tables.items():
        _write_csv(folder / f"{name}.csv", rows)
    for name, picture in findings.pictures.items():
        picture.savefig(folder / f"{name}.png", dpi=100)

    targets, stored = _target_rows(section, findings), folder / "targets.csv"
    if stored.exists():
        earlier = csv.DictReader(stored.read_text(encoding="utf-8").splitlines())
        targets += [dict(row) for row in earlier if row["section"] in set(order) - {section}]
    targets.sort(key=lambda row: order.index(str(row["section"])))
    _write_csv(stored, targets)

    blocks = {"hardware": hardware(), "targets": _summary(targets), **findings.blocks}
    if "headline" in blocks:
        _fill(root / "README.md", {"headline": blocks.pop("headline")})
    _fill(root / "docs" / "performance.md", blocks)
