"""What a section is made of: paragraphs, which are plain strings, tables and pictures."""

import base64
import io
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Literal

import matplotlib.pyplot as plt
import xarray as xr
from arviz_plots import PlotCollection
from matplotlib.figure import Figure

from pmpdae.plots._fonts import foreign_letters

type Level = Literal["good", "neutral", "caution", "bad"]

MOST_ROWS, MOST_TILES, MOST_SOLVES = 60, 6, 4
TILE = 3.6, 2.6  # inches: as wide as a phone, and three to a row on a desk


@dataclass(frozen=True)
class Finding:
    """The answer to one of the questions at the top."""

    level: Level
    answer: str
    text: str


@dataclass(frozen=True)
class Table:
    head: list[str]
    rows: list[list[str]]
    kind = "table"


@dataclass(frozen=True)
class Picture:
    address: str  # which holds the data
    alt: str
    kind = "picture"


@dataclass(frozen=True)
class Gap:
    """Why something is missing."""

    text: str
    kind = "gap"


type Block = str | Table | Picture | Gap


def tile() -> Figure:
    return Figure(figsize=TILE, layout="constrained")


def picture(figure: Figure, alt: str) -> Picture:
    buffer = io.BytesIO()
    if foreign_letters(figure):  # left as text, they are drawn by the reader's browser
        with plt.rc_context({"svg.fonttype": "none", "svg.hashsalt": "pmpdae"}):
            figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None})
        kind = "svg+xml"
    else:
        figure.savefig(buffer, format="png", dpi=150)
        kind = "png"
    address = f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"
    return Picture(address, alt)


def arviz_tile(
    plot: Callable[..., PlotCollection],
    data: xr.DataTree | xr.Dataset,
    alt: str,
    labels: Mapping[str, object],
    legend: bool = True,
    **options: object,
) -> Picture:
    """ArviZ draws through pyplot, which must neither show the figure nor keep it."""
    before = set(plt.get_fignums())
    try:
        size = {"figsize": TILE, "figsize_units": "inches", "layout": "constrained"}
        figure = (
            plot(data, backend="matplotlib", figure_kwargs=size, **options).viz["figure"].item()
        )
        figure.axes[0].set(**labels)
        if not legend:
            figure.legends.clear()
        for text in list(figure.axes[0].texts):  # p-values, which would compete with the verdict
            text.remove()
        return picture(figure, alt)
    finally:
        for number in set(plt.get_fignums()) - before:
            plt.close(number)


def listed(names: list[str], most: int = 10) -> str:
    """As in a sentence."""
    if len(names) > most:
        names = [*names[: most - 1], f"{len(names) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def number(value: float, spread: float = 0.0) -> str:
    """Three digits, or as many as it takes to resolve a tenth of `spread`."""
    if math.isnan(value):
        return "–"
    digits = 3
    if 0 < spread < abs(value) < math.inf:
        digits = max(3, math.floor(math.log10(abs(value))) - math.floor(math.log10(spread)) + 2)
    return f"{value:#.{min(digits, 12)}g}".replace(".e", "e").rstrip(".") if value else "0"
