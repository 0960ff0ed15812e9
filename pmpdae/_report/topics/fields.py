"""Fields and solutions on their meshes."""

from collections.abc import Iterator

import numpy as np
from matplotlib.colors import Normalize

from pmpdae._bayes.record import Record
from pmpdae._graphs.cells import Cells
from pmpdae._report.blocks import Block, Picture, picture, tile
from pmpdae._report.evidence import Evidence
from pmpdae._report.information import OPEN
from pmpdae._report.topics.each import for_each
from pmpdae._results.fields import StoredField, all_sensors, sensors_of
from pmpdae._results.paths import Paths, few_times
from pmpdae._results.snapshots import Snapshot, field_paths, of_field, of_solution
from pmpdae._results.trace import fitted_times
from pmpdae.plots._mesh import Statistic, draw_snapshot, draw_values, statistics

MOST_MEMBERS = 3
UNTAUGHT = 90  # the per cent of the prior inside a 90 % interval, where the data taught nothing
_WORDS = {"mean": "Mean", "sd": "Standard deviation"}


def narrowed_parts(evidence: Evidence) -> dict[str, float]:
    """For each field with a known prior, the part of its values that the data have narrowed."""
    return {name: float(np.mean(share <= OPEN)) for name, share in evidence.field_shares.items()}


def _tile(snapshot: Snapshot, statistic: Statistic) -> Picture:
    figure = tile()
    draw_snapshot(figure.subplots(), snapshot, statistic, None)
    return picture(figure, f"{_WORDS[statistic]} of {snapshot.title} on the mesh")


def _marks(snapshots: list[Snapshot]) -> str:
    """A remark on what else the pictures show."""
    text = " Dots mark the sensors." * any(each.sensors.size for each in snapshots)
    if snapshots[0].cells.dimension == 1:
        return text.replace("Dots", "Triangles")
    if snapshots[0].cells.dimension == 3:
        text += " For other sections of the solid, call pmpdae.plots.plot_field."
    return text


def _one_field(evidence: Evidence, stored: StoredField) -> Iterator[Block]:
    name, cells = stored.name, stored.cells
    field = field_paths(name, evidence.posterior[name]).solved()
    sensors = all_sensors(evidence.idata, evidence.model, cells.dimension)
    members = field.members(None, MOST_MEMBERS)
    shown = [(k, each) for k in members for each in of_field(field, k, cells, sensors)]
    shares = evidence.field_shares.get(name) if cells.dimension > 1 else None

    spread = "90 % band" if cells.dimension == 1 else "standard deviation"
    text = f"{name}: the posterior mean and its {spread}."
    if shares is not None:
        text += (
            " Beside them is the share of the prior inside the posterior's 90 % interval, which is "
            "90 % where the data taught nothing."
        )
    if len(members) < np.prod(field.batch):
        text += f" These are {len(members)} of {np.prod(field.batch)} members."
    yield text + _marks([each for _, each in shown])
    for member, snapshot in shown:
        yield from (_tile(snapshot, statistic) for statistic in statistics(snapshot))
        if shares is not None:
            figure, scale = tile(), Normalize(0, UNTAUGHT)
            percent = 100 * shares[member]
            draw_values(figure.subplots(), snapshot, percent, "% of prior", None, "cividis", scale)
            yield picture(figure, f"What is left of the prior of {snapshot.title}")


def fields(evidence: Evidence) -> Iterator[Block]:
    yield from for_each(evidence, evidence.fields, _one_field, "plot_field")


def solution_on_mesh(
    evidence: Evidence, record: Record, states: Paths, cells: Cells
) -> Iterator[Block]:
    """Of one member. Each component gets a row of means, and one of standard deviations."""
    (member,) = states.members(None, 1)
    times = few_times(fitted_times(evidence.idata, record)[member])
    sensors = sensors_of(evidence.idata, record, evidence.model, cells, member)
    snapshots = list(of_solution(states, member, times, cells, sensors))
    which = f", for one of {np.prod(states.batch)} members" * bool(member)
    yield (
        f"The solution on its mesh{which}: the posterior mean, and then its standard deviation."
        + _marks(snapshots)
    )
    for start in range(0, len(snapshots), len(times)):
        for statistic in statistics(snapshots[0]):
            yield from (_tile(each, statistic) for each in snapshots[start : start + len(times)])
