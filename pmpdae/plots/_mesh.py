"""One function on a mesh: a band along a line, or colours on a plane or on a section of a solid."""

from typing import Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.tri import Triangulation

from pmpdae._graphs.cells import Cells
from pmpdae._results.snapshots import Snapshot
from pmpdae._types import Floats
from pmpdae.plots._style import INK, literal

type Section = tuple[str, float] | None  # an axis, and the position on it
type Statistic = Literal["mean", "sd"]

AXES = "xyz"
MOST_STRETCH = 3  # a longer strip is drawn with unequal scales, or it would be a mere line
BAND = 0.05, 0.95

# The edges of a tetrahedron that a plane crosses, as the corners of one or two triangles, by how
# many vertices lie below it. The vertices are in order of height.
_CROSSED = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


def statistics(snapshot: Snapshot) -> list[Statistic]:
    """The panels that it takes. On a line, one holds both."""
    return ["mean"] if snapshot.cells.dimension == 1 or len(snapshot.draws) == 1 else ["mean", "sd"]


def draw_snapshot(ax: Axes, snapshot: Snapshot, statistic: Statistic, section: Section) -> None:
    draws = snapshot.draws
    if snapshot.cells.dimension == 1:
        _draw_band(ax, snapshot)
    elif statistic == "sd":
        sd = draws.std(0)
        norm = LogNorm() if snapshot.logarithmic and sd.all() else Normalize(vmin=0)
        draw_values(ax, snapshot, sd, "sd", section, "magma", norm)
    else:
        norm = LogNorm() if snapshot.logarithmic else Normalize()
        what = "mean" if len(draws) > 1 else ""
        draw_values(ax, snapshot, draws.mean(0), what, section, "viridis", norm)


def _draw_band(ax: Axes, snapshot: Snapshot) -> None:
    cells, draws = snapshot.cells, snapshot.draws
    x = cells.corners[..., 0]
    if len(draws) > 1:
        low, high = np.quantile(draws, BAND, axis=0)[:, cells.entries]
        outlines = np.stack([np.hstack([x, x[:, ::-1]]), np.hstack([low, high[:, ::-1]])], axis=-1)
        band = Path.make_compound_path_from_polys(outlines)  # in one piece, or seams would show
        ax.add_patch(PathPatch(band, color="C0", alpha=0.3, linewidth=0, label="90 % interval"))
    mean = draws.mean(0)[cells.entries]
    segments = list(np.stack([x, mean], axis=-1))
    ax.add_collection(LineCollection(segments, color="C0", capstyle="round", label="mean"))
    if snapshot.sensors.size:
        places, edge = snapshot.sensors[:, 0], ax.get_xaxis_transform()
        ax.plot(places, 0 * places, color=INK, ls="", marker=10, transform=edge, label="sensors")
    ax.set(title=literal(snapshot.title, 30), xlabel="x")
    ax.set_yscale("log" if snapshot.logarithmic else "linear")
    ax.autoscale_view()


def draw_values(
    ax: Axes,
    snapshot: Snapshot,
    values: Floats,
    what: str,
    section: Section,
    colours: str,
    norm: Normalize,
) -> None:
    """`values` has one number for each entry of the snapshot's draws."""
    cells, sensors = snapshot.cells, snapshot.sensors
    corners, heights, names = cells.corners, values[cells.entries], list(AXES[:2])
    if cells.dimension == 3:
        axis, position = _plane(cells, section)
        corners, heights = _cut(corners, heights, axis, position)
        near = np.abs(sensors[:, axis] - position) <= np.ptp(cells.corners[..., axis], 1).max() / 2
        sensors = np.delete(sensors[near], axis, axis=1)
        names = [name for name in AXES if name != AXES[axis]]
        names[0] += f", on the plane {AXES[axis]} = {position:.3g}"
    x, y = corners.reshape(-1, 2).T
    triangles = Triangulation(x, y, np.arange(x.size).reshape(-1, 3))
    look = {"shading": "gouraud", "cmap": colours, "norm": norm, "rasterized": True}
    image = ax.tripcolor(triangles, heights.ravel(), **look)  # type: ignore[call-overload]
    ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.05, 1)))  # as high as the domain
    if sensors.size:
        size = 4 if len(sensors) < 50 else 2
        marks = {"mfc": "white", "mec": INK, "mew": 0.6, "ms": size, "clip_on": False}
        ax.plot(*sensors.T, "o", label="sensors", **marks)  # type: ignore[arg-type]
    ax.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()), xlabel=names[0], ylabel=names[1])
    ax.set_title(literal(snapshot.title, 26) + f": {what}" * bool(what))
    if 1 / MOST_STRETCH <= np.ptp(x) / np.ptp(y) <= MOST_STRETCH:
        ax.set_aspect("equal")


def _plane(cells: Cells, section: Section) -> tuple[int, float]:
    """By default halfway along the shortest side, or along z."""
    low, high = cells.corners.min((0, 1)), cells.corners.max((0, 1))
    if section is None:
        axis = 2 - int(np.argmin((high - low)[::-1]))
        return axis, (low[axis] + high[axis]) / 2
    if not (isinstance(section, tuple) and len(section) == 2 and section[0] in tuple(AXES)):
        raise ValueError(f"section must be a pair such as ('z', 0.5), but is {section!r}.")
    return AXES.index(section[0]), float(section[1])


def _cut(corners: Floats, values: Floats, axis: int, position: float) -> tuple[Floats, Floats]:
    """The triangles in which a plane meets tetrahedra, and the values at their corners."""
    table = np.concatenate([corners, values[..., None]], axis=-1)
    table = np.take_along_axis(table, np.argsort(corners[..., axis])[..., None], axis=1)
    heights = table[..., axis] - position
    # A face in the plane belongs to the cell above it, unless there is none.
    below = (heights <= 0 if heights.max() > 0 else heights < 0).sum(1)
    pieces = []
    for count, triangles in _CROSSED.items():
        own, height = table[below == count], heights[below == count, :, None]
        for start, end in (np.transpose(edges) for edges in triangles):
            share = height[:, start] / (height[:, start] - height[:, end])
            pieces.append(own[:, start] + share * (own[:, end] - own[:, start]))
    cut = np.concatenate(pieces)
    if not len(cut):
        raise ValueError(
            f"The plane {AXES[axis]} = {position:g} misses the mesh, which reaches from "
            f"{corners[..., axis].min():g} to {corners[..., axis].max():g}. Give another section."
        )
    return np.delete(cut[..., :3], axis, axis=-1), cut[..., 3]
