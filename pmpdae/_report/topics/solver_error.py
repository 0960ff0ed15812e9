"""Is the step fine enough, and did the data inform σ?"""

from collections.abc import Iterator
from importlib.metadata import version

import numpy as np
import xarray as xr

from pmpdae._bayes.names import entry_name
from pmpdae._bayes.record import Record
from pmpdae._report.blocks import (
    MOST_ROWS,
    MOST_SOLVES,
    MOST_TILES,
    Block,
    Finding,
    Gap,
    Level,
    Table,
    listed,
    picture,
    tile,
)
from pmpdae._report.evidence import Evidence, reason
from pmpdae._results.between import steps_of
from pmpdae._results.paths import spans_decades
from pmpdae._results.trace import as_rows, fitted_times, fixed_sigma, sigma_draws, sigma_prior
from pmpdae._types import Floats
from pmpdae.plots._curves import draw_steps
from pmpdae.plots._sigma import draw_sigma


def check_finding(check: xr.Dataset) -> Finding:
    """From the group that a check of the step or of the mesh leaves in a trace."""
    attrs = check.attrs
    answers: dict[str, tuple[Level, str]] = {
        "ok": ("good", "Yes"),
        "wide": ("good", "Yes, at a price"),
        "biased": ("bad", "No"),
    }
    return Finding(*answers.get(attrs["status"], ("caution", "Unknown")), attrs["verdict"])


def shift_table(check: xr.Dataset) -> Table | None:
    rows = []
    for name, shift in check.data_vars.items():
        worst = np.unravel_index(np.abs(shift.values).argmax(), shift.shape)
        if np.isfinite(value := shift.values[worst]):
            place = dict(zip(shift.dims, worst, strict=True))
            rows.append((entry_name(str(name), shift, place), value))
    rows = sorted(rows, key=lambda row: -abs(row[1]))[:MOST_ROWS]
    cells = [[name, f"{value:+z.2f}"] for name, value in rows]
    return Table(["", "shift / posterior sd"], cells) if cells else None


def step(evidence: Evidence) -> Finding | None:
    return None if evidence.is_stationary else check_finding(evidence.step_check)


def _range(values: Floats) -> str:
    return "{1:.3g} (90 %: {0:.3g} to {2:.3g})".format(*values)


def sampled_sigmas(evidence: Evidence) -> list[Record]:
    """One record for each σ that is not fixed."""
    free = [r for r in evidence.solves if r.sigma and fixed_sigma(evidence.idata, r) is None]
    return list({record.sigma: record for record in free}.values())


def _prior(evidence: Evidence, record: Record) -> Floats | None:
    """The model's own comes first, since `pm.do` may have changed it after the record was made."""
    if evidence.model is not None and record.sigma in evidence.prior:
        return np.abs(as_rows(evidence.prior[record.sigma]))
    return sigma_prior(evidence.idata, record)


def absorbed(evidence: Evidence, record: Record) -> float | None:
    """σ over σ*, if 95 % of its posterior lies above twice that."""
    draws, star = sigma_draws(evidence.idata, record), evidence.sigma_star(record)
    if draws is None or not star or not np.quantile(draws, 0.05, axis=0).max() > 2 * star:
        return None
    return float(np.median(draws, axis=0).max() / star)


def _one_sigma(evidence: Evidence, record: Record) -> Finding:
    star = evidence.sigma_star(record)
    draws, prior = sigma_draws(evidence.idata, record), _prior(evidence, record)
    if draws is None:
        text = f"The trace has no draws of {record.sigma}. Keep it in pm.sample(var_names=...)."
        return Finding("caution", "Unknown", text)
    if not np.isfinite(draws).all():
        return Finding("caution", "Unknown", f"{record.sigma} has draws that are NaN or inf.")
    if prior is None:
        text = (
            f"The trace does not know the prior of {record.sigma}. If it is proper, add its draws: "
            "idata['prior'] = pm.sample_prior_predictive()['prior']."
        )
        return Finding("caution", "Unknown", text)

    # A change counts from half a prior sd in the median, or a quarter of the width, in log σ.
    before, after = (np.quantile(x, [0.05, 0.5, 0.95], 0, method="hazen") for x in (prior, draws))
    old, new = np.log(before), np.log(after)
    moved, narrowed = np.abs(new[1] - old[1]), (old[2] - old[0]) - (new[2] - new[0])
    change = np.maximum(moved / 0.15, np.abs(narrowed) / 0.25) / (old[2] - old[0])
    k = int(np.argmax(change))
    text = (
        f"{'The most changed entry of ' * (draws.shape[1] > 1)}{record.sigma} went from "
        f"{_range(before[:, k])} in the prior to {_range(after[:, k])}."
    ) + (f" Calibration gave σ* = {star:.3g}." if star else "")
    if absorbed(evidence, record):
        text += " So far above σ*, the noise probably absorbs misfit of the model too."
        return Finding("caution", "Yes" if change[k] > 1 else "Hardly", text)
    if change[k] > 1:
        return Finding("good", "Yes", text)
    return Finding("neutral", "Hardly", f"{text} Its prior sets the size of the solver's noise.")


def sigma(evidence: Evidence) -> Finding | None:
    if not (found := [_one_sigma(evidence, record) for record in sampled_sigmas(evidence)]):
        return None
    levels, answers = {each.level for each in found}, {each.answer for each in found}
    level: Level = "caution" if "caution" in levels else "good" if levels == {"good"} else "neutral"
    answer = answers.pop() if len(answers) == 1 else "In part"
    return Finding(level, answer, " ".join(each.text for each in found))


def _steps(evidence: Evidence, record: Record) -> Iterator[Block]:
    """For steps that are not even."""
    name, model = record.name, evidence.model
    if record.grid:
        yield f"{name} steps over a fixed grid, with a mean step of {record.dt:.3g}."
    else:
        yield (
            f"{name} chooses its steps anew for each draw, by its tolerances. "
            + ("These are a central draw's." if model else "To see them, pass model=.")
        )
    if model or record.grid:
        steps = steps_of(evidence.idata, record, model)
        logarithmic = spans_decades(fitted_times(evidence.idata, record))
        for member in steps.members(None, 3):
            figure = tile()
            draw_steps(figure.subplots(), steps, member, "C0", logarithmic)
            yield picture(figure, f"Steps of {steps.title(*member)}")


def solver_error(evidence: Evidence) -> Iterator[Block]:
    try:
        table = shift_table(evidence.step_check)
    except Exception:  # the verdict says why
        table = None
    if table:
        yield "How far exact time stepping would move each parameter, or an array's worst entry:"
        yield table
    elif not evidence.is_stationary:
        yield Gap("There is no estimate of how the step shifts the parameters: see the verdict.")
    for record in [r for r in evidence.solves if r.grid or r.rtol][:MOST_SOLVES]:
        try:
            yield from _steps(evidence, record)
        except Exception as error:
            yield Gap(reason(error))
    for record in evidence.solves:
        if record.extrapolate:
            yield (
                f"{record.name} is centred on the solution extrapolated from finer steps, so its σ "
                "stands for the error that remains, and not for the scheme's own."
            )
        if not record.rtol and (value := fixed_sigma(evidence.idata, record)) is not None:
            yield f"{record.name} has σ fixed at {value:.3g}."
    for record in sampled_sigmas(evidence)[:MOST_TILES]:
        if (draws := sigma_draws(evidence.idata, record)) is not None:
            prior, star = _prior(evidence, record), evidence.sigma_star(record)
            figure = draw_sigma(str(record.sigma), prior, draws, star, tile())
            yield picture(figure, f"Prior and posterior of {record.sigma}")


def residual(evidence: Evidence) -> Iterator[Block]:
    if evidence.is_stationary:
        return
    rows = []
    for record in evidence.records:
        if not (record.m or record.index):
            yield f"{record.name} has no constraint."
        elif record.residual not in evidence.posterior:
            yield Gap(f"The trace lacks {record.residual}. Keep it in pm.sample(var_names=...).")
        elif np.isnan(values := evidence.posterior[record.residual].values).any():
            yield Gap(f"The solve for {record.name} failed in {np.isnan(values).sum():,} draws.")
        else:
            rows.append([record.name, f"{np.median(values):.1e}", f"{values.max():.1e}"])
            if values.max() > 1e-10:
                yield Gap(f"{record.name} misses its constraint by more than 1e-10 in some draws.")
    if rows:
        kinds = ["|B u − g|"] * any(r.m for r in evidence.records)
        kinds += ["residual of an algebraic equation"] * any(r.index for r in evidence.records)
        yield f"Each draw's worst {' or '.join(kinds)}, relative to the size of its terms:"
        yield Table(["", "median draw", "worst draw"], rows)


def _described(r: Record) -> list[str]:
    if r.rtol:
        steps = f"rtol {r.rtol:.3g}, atol {r.atol:.3g}"
    else:
        steps = f"a grid of {len(r.grid) - 1:,}" if r.grid else f"dt = {r.dt:.10g}"
    kind = r.kind + ", extrapolated" * r.extrapolate
    return [r.name, kind, r.scheme, steps, *(f"{x:.10g}" for x in (r.order, r.p, r.t0, r.n, r.m))]


def method(evidence: Evidence) -> Iterator[Block]:
    if evidence.is_stationary:
        yield f"The model solves for steady states alone. Reported by pmpdae {version('pmpdae')}."
        return
    head = ["", "kind", "scheme", "steps", "order", "p", "t0", "states", "rows of B"]
    yield Table(head, [*map(_described, evidence.records)])
    for record in evidence.records:
        if record.index:
            yield f"{record.name} has algebraic equations of index {record.index}."
        if record.finer:
            sizes = listed([f"{states:,}" for states in record.finer])
            yield f"{record.name} is corrected by finer meshes, of {sizes} states."
    versions = dict(evidence.records[0].versions)
    for attrs in evidence.group("sample_stats").attrs, evidence.posterior.attrs:
        if "inference_library" in attrs:
            versions[attrs["inference_library"]] = attrs.get("inference_library_version", "")
    libraries = ", ".join(f"{library} {release}" for library, release in versions.items())
    yield f"Fitted with {libraries}. Reported by pmpdae {version('pmpdae')}."
