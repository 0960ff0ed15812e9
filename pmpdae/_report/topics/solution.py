"""The fitted solution over time."""

import itertools
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from pmpdae._bayes.record import Record
from pmpdae._graphs.cells import Cells
from pmpdae._report.blocks import MOST_TILES, Block, Gap, listed, picture, tile
from pmpdae._report.evidence import Evidence, Missing, reason
from pmpdae._report.summary import CI_PROB
from pmpdae._report.topics.each import for_each
from pmpdae._report.topics.fields import solution_on_mesh
from pmpdae._results.between import curves_of, with_solutions
from pmpdae._results.fields import cells_of_solve
from pmpdae._results.paths import Paths, spans_decades, spread_over, stored_multiplier, stored_paths
from pmpdae._results.readings import readings_of
from pmpdae._results.trace import FORECAST, holds_forecast
from pmpdae.plots._curves import draw_panel
from pmpdae.plots._maps import draw_map


def _tiles(paths: Paths, lead: str, logarithmic: bool, most: int = MOST_TILES) -> Iterator[Block]:
    places, count = paths.places(None, None), paths.values[0, ..., 0, :].size
    places = [places[k] for k in spread_over(len(places), most)]
    marks = ["the readings as dots"] * bool(paths.readings)
    marks += ["events as marks on the axis"] * any(x.size for x in paths.events.values())
    yield (
        lead
        + (f", with {listed(marks)}" if marks else "")
        + (f", for {len(places)} of {count:,} series." if len(places) < count else ".")
    )
    for member, column in places:
        figure = tile()
        draw_panel(
            figure.subplots(),
            paths,
            member,
            column,
            mass=CI_PROB,
            count=10,
            colour="C0",
            logarithmic=logarithmic,
        )
        yield picture(figure, f"{paths.title(*member, column)} over time")


def _derived(evidence: Evidence, record: Record, logarithmic: bool) -> Iterator[Block]:
    """Readings of functions of a `Trajectory`'s states, which only their own times can show."""
    found = readings_of(evidence.idata, record, evidence.model)
    if not (names := {each.name for each in found if not each.direct}):
        return
    for data in [each.data for each in evidence.misfits if each.data.readings.name in names]:
        readings = data.readings
        yield f"{readings.name}: the predictive mean and its 90 % band, with the readings as dots."
        series = np.unique(np.c_[readings.member, readings.sensor], axis=0)
        for member, sensor in series[spread_over(len(series), MOST_TILES)]:
            here = (readings.member == member) & (readings.sensor == sensor)
            label = f"{member}, " * bool(series[:, 0].any()) + readings.labels[sensor]
            times, figure = readings.time[here], tile()
            paths = Paths(readings.name, data.draws[:, here, None], times, {"sensor": [label]})
            draw_panel(
                figure.subplots(),
                paths,
                (),
                0,
                mass=CI_PROB,
                count=0,
                colour="C0",
                logarithmic=logarithmic,
                readings=(times, readings.values[here]),
            )
            yield picture(figure, f"{paths.title(0)} over time")


def _maps(record: Record, states: Paths, cells: Cells | None, logarithmic: bool) -> Iterator[Block]:
    """Over time and the states' positions on a line, or else their labels."""
    x = cells.places(record.n)[:, 0] if cells and not cells.components.any() else None
    if x is not None and not np.isfinite(x).all():
        x = None
    yield f"All {record.n:,} states over time: their posterior mean and standard deviation."
    for member, spread in itertools.product(states.members(None, 3), (False, True)):
        figure = tile()
        draw_map(figure.subplots(), states, member, spread=spread, logarithmic=logarithmic, x=x)
        what = "Spread" if spread else "Mean"
        yield picture(figure, f"{what} of {record.name} over time and state")


def _one_solve(evidence: Evidence, record: Record) -> Iterator[Block]:
    name, idata, model = record.name, evidence.idata, evidence.model
    stored = stored_paths(idata, record, None)
    if stored.failed().any():
        raise Missing("Some draws are NaN: their solve failed. pmpdae.predict names the cause.")
    logarithmic, curves = spans_decades(stored.times), None
    multiplier = stored_multiplier(idata, record)
    if holds_forecast(idata, record):
        yield Gap(f"The readings are left out. {FORECAST}")
    if model is None:
        lacking = ["curves between the fitted times"]
        if record.m and not multiplier:
            lacking.append("the multiplier")
        yield (
            f"Straight lines join the fitted times of {name}, which are all that the trace holds. "
            f"For {listed(lacking)}, pass model= to pmpdae.report."
        )
    else:
        try:
            curves = curves_of(idata, record, model, logarithmic)
        except Exception as error:
            yield Gap(f"Straight lines join the fitted times of {name}. {reason(error)}")

    lead = f"{name}: the posterior mean, its 90 % band and ten draws"
    fitted = curves.fitted if curves else stored
    states = curves.states if curves else stored if record.kind == "Trajectory" else None
    field = states and record.n > MOST_TILES and np.asarray(states.columns[1]).dtype.kind in "iuf"
    if curves and curves.positions:
        states, field = curves.positions, False
        fitted = states if record.kind == "Trajectory" and not fitted.readings else fitted
    if curves and record.kind == "Trajectory":
        with suppress(Missing):  # the section on the fit says why
            yield from _derived(evidence, record, logarithmic)
    yield from _tiles(fitted, lead, logarithmic)
    cells = cells_of_solve(idata, record, model) if states else None
    if states and cells and cells.dimension > 1:
        yield from solution_on_mesh(evidence, record, states, cells)
    elif states and field:
        yield from _maps(record, states, cells, logarithmic)
    elif states and record.kind == "Observed" and record.n > stored.values.shape[-1]:
        yield from _tiles(states, "The states behind those readings", logarithmic)
    if multiplier := curves.multiplier if curves else multiplier:
        lead = "The multiplier λ, which is the flux, pressure or force that holds each constraint"
        yield from _tiles(multiplier, lead, logarithmic, 3)
    if curves and curves.forces:
        yield from _tiles(curves.forces, "The constraints' force on each coordinate", logarithmic)


def trajectory(evidence: Evidence) -> Iterator[Block]:
    if (solved := with_solutions(evidence.idata, evidence.model)) is not evidence.idata:
        evidence = Evidence(solved, evidence.model)
    yield from for_each(evidence, evidence.records, _one_solve, "plot_trajectory")
