"""What a section is made of: paragraphs, which are plain strings, tables and pictures."""

import base64
import io
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

TILE = 3.6, 2.6  # inches: as wide as a phone, and three to a row on a desk


@dataclass(frozen=True)
class Table:
    head: list[str]
    rows: list[list[str]]
    kind = "table"


@dataclass(frozen=True)
class Picture:
    png: str  # in base 64
    alt: str
    wide: bool
    kind = "picture"


@dataclass(frozen=True)
class Gap:
    """Why something is missing."""

    text: str
    kind = "gap"


type Block = str | Table | Picture | Gap


def tile(columns: int = 1, rows: int = 1) -> Figure:
    return Figure(figsize=(columns * TILE[0], rows * TILE[1]), layout="constrained")


def picture(figure: Figure, alt: str) -> Picture:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=150)
    png = base64.b64encode(buffer.getvalue()).decode()
    return Picture(png, alt, figure.get_figwidth() > TILE[0])


def arviz_tile(
    plot: Callable[..., Any], data: Any, alt: str, labels: Any, **options: Any
) -> Picture:
    """ArviZ draws through pyplot, which must neither show the figure nor keep it."""
    before = set(plt.get_fignums())
    try:
        size = {"figsize": TILE, "figsize_units": "inches", "layout": "constrained"}
        figure = (
            plot(data, backend="matplotlib", figure_kwargs=size, **options).viz["figure"].item()
        )
        figure.axes[0].set(**labels)
        for text in list(figure.axes[0].texts):  # p-values, which would compete with the verdict
            text.remove()
        return picture(figure, alt)
    finally:
        for number in set(plt.get_fignums()) - before:
            plt.close(number)


def number(value: float, spread: float = 0.0) -> str:
    """Three digits, or as many as it takes to resolve a tenth of `spread`."""
    if math.isnan(value):
        return "–"
    digits = 3
    if 0 < spread < abs(value) < math.inf:
        digits = max(3, math.floor(math.log10(abs(value))) - math.floor(math.log10(spread)) + 2)
    return f"{value:#.{min(digits, 12)}g}".replace(".e", "e").rstrip(".") if value else "0"
