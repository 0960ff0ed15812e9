"""ArviZ's look, for the length of one plot: the user's global settings stay as they are."""

import math
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import arviz_plots  # noqa: F401  (registers ArviZ's styles)
import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from pmpdae._types import Floats

INK = "0.15"
STYLE: list[Any] = [
    "arviz-variat",
    {"font.size": 9.5, "axes.titlesize": 11, "figure.titlesize": 13},
]


@contextmanager
def styled() -> Iterator[list[str]]:
    """Yields the colours. A style that the user chose, with `az.style.use` say, is kept."""
    chosen = mpl.rcParams["axes.prop_cycle"] != mpl.rcParamsDefault["axes.prop_cycle"]
    with plt.style.context([] if chosen else STYLE):
        yield 3 * mpl.rcParams["axes.prop_cycle"].by_key().get("color", [INK])


def literal(text: object, width: int = 48) -> str:
    """Text that Matplotlib will not take for a formula, and that fits a title."""
    text = " ".join(str(text).split())
    if len(text) > width:
        text = f"{text[: width // 2 - 1]}…{text[-(width // 2) :]}"
    return text.replace("$", r"\$")


def panels(
    figure: Figure | SubFigure | None, count: int, columns: int = 3, width: float = 3.4
) -> tuple[Figure, list[Axes]]:
    """The whole figure, and `count` new axes in the given part of it."""
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    if figure is None:
        size = (max(6.0, width * columns), 1.0 + 2.4 * rows)
        figure = plt.figure(figsize=size, layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for spare in axes[count:]:
        spare.remove()
    return figure.get_figure(root=True), axes[:count]


def time_axis(ax: Axes, times: Floats, logarithmic: bool) -> None:
    ax.set_xlabel("time")
    if logarithmic and (times <= 0).any():
        ax.set_xscale("symlog", linthresh=times[times > 0].min(initial=1.0), linscale=0.5)
        ax.set_xlim(left=np.nanmin(times))
    elif logarithmic:
        ax.set_xscale("log")


def legend(axes: list[Axes], note: str | None = None) -> None:
    """One legend under all panels, where it hides nothing, headed by any note."""
    entries = {
        label: handle
        for each in axes
        for handle, label in zip(*each.get_legend_handles_labels(), strict=True)
    }
    if len(entries) > 1 or note:
        look: dict[str, Any] = {"ncols": 5, "handlelength": 1.2, "columnspacing": 1}
        look |= {"title": note and textwrap.fill(note, 90), "title_fontsize": "small"}
        axes[0].figure.legend(entries.values(), entries, loc="outside lower center", **look)
