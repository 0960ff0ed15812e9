"""Does the model fit?"""

from collections.abc import Iterator

import arviz_plots
import numpy as np
import xarray as xr

from pmpdae._bayes.names import SAMPLE_DIMS
from pmpdae._report.blocks import (
    MOST_SOLVES,
    MOST_TILES,
    Block,
    Finding,
    Table,
    arviz_tile,
    number,
    picture,
    tile,
)
from pmpdae._report.evidence import Evidence, reason
from pmpdae._report.misfit import Fault, Misfit
from pmpdae._report.summary import CI_PROB
from pmpdae._report.topics.mesh import may_cause_misfit
from pmpdae._report.topics.solver_error import absorbed, sampled_sigmas
from pmpdae._results.paths import spans_decades, spread_over
from pmpdae.plots._style import INK, literal, time_axis

MOST_READINGS = 150


def _series(misfit: Misfit, sensor: int | None) -> str:
    readings = misfit.data.readings
    if sensor is None or len(misfit.table) == 2:
        return readings.name
    return f"{readings.name}[{readings.labels[sensor]}]"


def _symptom(misfit: Misfit, fault: Fault) -> str:
    where, value = _series(misfit, fault.sensor), fault.value
    side = "above" if value > 0 else "below"
    match fault.kind:
        case "size":
            return f"The residuals of {where} are {value:.1f} times as large as its noise allows."
        case "correlation":
            beyond = ", beyond what its correlation time explains" * (
                misfit.data.correlation_time is not None
            )
            return f"Successive residuals of {where} correlate at {min(value, 0.99):.2f}{beyond}."
        case "offset":
            return f"On average {where} reads {abs(value):.2g} noise sd {side} the model."
        case "outlier":
            when = f"at time {fault.time:.4g}" if misfit.data.timed else f"number {fault.time:.0f}"
            return f"The reading of {where} {when} lies {abs(value):.1f} noise sd {side} the model."
        case "shape":
            return f"The LOO-PIT of {where} is not uniform."


def _remedy(misfit: Misfit, fault: Fault) -> str:
    data = misfit.data
    match fault.kind:
        case "correlation" if data.correlation_time is not None:
            return (
                "The intervals allow for most of that, but a process is probably missing: look at "
                "the residuals over time."
            )
        case "correlation" | "offset":
            allow = "let the errors correlate, as pmpdae.Observed does with a correlation_time"
            if data.correlation_time is not None:
                allow = "sample noise_sd"
            elif data.is_observed:
                allow = "give Observed a correlation_time"
            return f"Add what the model lacks, such as an offset for each sensor, or {allow}."
        case "size":
            return "Sample the noise's sd under a wide prior, or add what the model lacks."
        case "outlier":
            return "Check that reading, or use a Student-t likelihood on a Trajectory."
        case "shape":
            return (
                "Let noise_sd depend on the sensor or on the predicted readings, or use a "
                "Student-t likelihood on a Trajectory."
            )


def _is_allowed_for(misfit: Misfit) -> bool:
    """Whether a correlation time has already widened the intervals for what is wrong."""
    kinds = {fault.kind for fault in misfit.faults}
    return misfit.data.correlation_time is not None and kinds <= {"correlation", "shape"}


def _absorption(evidence: Evidence) -> str:
    return " ".join(
        f"{record.sigma} is {ratio:.2g} times its calibrated value, so the solver's noise probably "
        "absorbs misfit of the model. Fix σ at σ* and fit again to see it."
        for record in sampled_sigmas(evidence)
        if (ratio := absorbed(evidence, record))
    )


def fit(evidence: Evidence) -> Finding:
    absorption = _absorption(evidence)
    try:
        misfits = evidence.misfits
    except Exception as error:
        return Finding(
            "caution", "Doubtful" if absorption else "Unknown", absorption or reason(error)
        )
    if faulty := [each for each in misfits if each.faults]:
        worst = min(faulty, key=_is_allowed_for)
        lead = next((x for x in worst.faults if x.kind == "correlation"), worst.faults[0])
        texts = [_symptom(each, x) for each in faulty[:2] for x in each.faults[:2]]
        if lead.kind != "shape" and may_cause_misfit(evidence):
            texts.append("A coarse mesh can leave such residuals, so rule that out first.")
        text = " ".join([*texts, _remedy(worst, lead), absorption]).strip()
        mild = _is_allowed_for(worst) or all(
            x.kind == "shape" for each in faulty for x in each.faults
        )
        return Finding("caution", "Not fully", text) if mild else Finding("bad", "No", text)
    if absorption:
        return Finding("caution", "Doubtful", absorption)

    count = sum(each.data.readings.values.size for each in misfits)
    text = (
        f"The residuals of {count:,} reading{'s' * (count > 1)} are no larger or more systematic "
        "than the model's own noise."
    )
    for each in [each for each in misfits if each.overstated and each.pit.size >= 20][:2]:
        text += (
            f" Those of {_series(each, None)} are only {each.table['size'].iloc[-1]:.2g} times as "
            "large, so the intervals may be wider than need be."
        )
    return Finding("good", "Yes", text)


def _table(misfit: Misfit, sensors: list[int]) -> Table:
    rows = misfit.table.loc[sensors + [-1] * (len(misfit.table) > 2)]
    left = " left" * (misfit.data.correlation_time is not None)
    return Table(
        ["reading − model", "count", "mean", "rms", "size / expected", f"correlation{left}"],
        [
            [
                "all" if k == -1 else _series(misfit, k),
                f"{row['count']:,.0f}",
                *(number(row[key]) for key in ("mean", "rms")),
                *(f"{row[key]:.2f}".replace("nan", "–") for key in ("size", "correlation")),
            ]
            for k, (_, row) in zip(rows.index, rows.iterrows(), strict=True)
        ],
    )


def _residual_tile(misfit: Misfit, sensor: int) -> Block:
    data, readings = misfit.data, misfit.data.readings
    here = np.flatnonzero(readings.sensor == sensor)
    here = here[np.argsort(readings.time[here], kind="stable")]
    times, mean = readings.time[here], data.centre[:, here].mean(axis=0)
    low, high = np.quantile(data.draws[:, here] - mean, [0.05, 0.95], axis=0)
    figure = tile()
    ax = figure.subplots()
    if np.unique(readings.member[here]).size == 1 and here.size > 30:
        ax.fill_between(times, low, high, color="C0", alpha=0.25, linewidth=0)
    else:
        ax.vlines(times, low, high, color="C0", alpha=0.25, linewidth=4 if here.size < 50 else 1.5)
    ax.axhline(0, color="0.6", linewidth=0.8)
    size = 4 if here.size < 50 else 2
    ax.plot(times, readings.values[here] - mean, "o", color=INK, markersize=size)
    ax.set_title(literal(_series(misfit, sensor), 22) + " − model")
    time_axis(ax, times, data.timed and spans_decades(times))
    ax.set_xlabel("time" if data.timed else "reading")
    return picture(figure, f"Residuals of {_series(misfit, sensor)}")


def _arviz_tiles(misfit: Misfit) -> Iterator[Block]:
    data, readings = misfit.data, misfit.data.readings
    name, order = readings.name, np.lexsort((readings.time, readings.member, readings.sensor))
    some = order[spread_over(order.size, MOST_READINGS)]
    groups = {
        "posterior_predictive": ([*SAMPLE_DIMS, "reading"], data.draws[None, :, some]),
        "observed_data": (["reading"], readings.values[some]),
    }
    bar, mark = {"width": min(3, 150 / some.size)}, {"size": min(20, 600 / some.size)}
    yield arviz_tile(
        arviz_plots.plot_ppc_interval,
        xr.DataTree.from_dict({key: xr.Dataset({"x": value}) for key, value in groups.items()}),
        f"Predictive intervals of {name}",
        {"title": literal(name, 16) + ", predicted", "xlabel": "reading", "ylabel": ""},
        sample_dims=list(SAMPLE_DIMS),
        ci_probs=(0.5, CI_PROB),
        ci_kind="eti",
        visuals={"trunk": bar, "twig": bar, "observed_markers": mark, "prediction_markers": False},
    )
    if misfit.pit.size >= 8:
        what = "LOO-PIT" if misfit.leave_one_out else "PIT"
        yield arviz_tile(
            arviz_plots.plot_ecdf_pit,
            xr.DataTree.from_dict({"pit": xr.Dataset({"x": ("reading", misfit.pit)})}),
            f"{what} of {name}",
            {"title": literal(name, 16) + f", {what}", "xlabel": what, "ylabel": "ECDF − uniform"},
            group="pit",
            sample_dims=["reading"],
            visuals={} if misfit.leave_one_out else {"suspicious_points": False},
        )


def residuals(evidence: Evidence) -> Iterator[Block]:
    for misfit in evidence.misfits[:MOST_SOLVES]:
        data, readings = misfit.data, misfit.data.readings
        low, high = np.quantile(data.draws, [0.05, 0.95], axis=0)
        inside = np.sum((low <= readings.values) & (readings.values <= high))
        yield " ".join(
            [
                f"{readings.name}: {inside:,} of {low.size:,} readings lie in their 90 % "
                "predictive interval, which is shaded.",
                *(_symptom(misfit, fault) for fault in misfit.faults),
            ]
        )
        if not data.timed:
            yield "The readings could not be matched with times, so their order stands in." + (
                " Pass model= to pmpdae.report." if evidence.model is None else ""
            )
        if data.log_likelihood is None:
            yield "With no log-likelihood, the PIT leaves no reading out, and is not judged."
        elif not misfit.leave_one_out:
            yield "Single readings weigh too much to be left out, so the PIT is not judged."
        worst = misfit.table.iloc[:-1].sort_values("size", ascending=False).index
        named = [fault.sensor for fault in misfit.faults if fault.sensor is not None]
        sensors = sorted([*dict.fromkeys([*named, *worst])][:MOST_TILES])
        if len(sensors) < len(worst):
            yield f"These are the worst {len(sensors)} of {len(worst):,} sensors."
        yield _table(misfit, sensors)
        for sensor in sensors:
            yield _residual_tile(misfit, sensor)
        yield from _arviz_tiles(misfit)
