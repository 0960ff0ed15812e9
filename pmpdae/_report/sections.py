"""The sections of a report. Each yields its blocks, and raises if it cannot go on."""

from collections.abc import Callable, Iterator
from importlib.metadata import version

import arviz_plots
import numpy as np
import xarray as xr
from arviz_stats.base import array_stats

from pmpdae import plots
from pmpdae._bayes.record import Record
from pmpdae._report.blocks import Block, Gap, Table, arviz_tile, number, picture, tile
from pmpdae._report.evidence import Evidence, Missing, reason
from pmpdae._report.findings import WORST_R_HAT
from pmpdae._report.summary import CI_PROB, LARGE, as_chains
from pmpdae.plots._paths import entry_name, paths_of, spread_over
from pmpdae.plots._style import literal

SAMPLES = ["chain", "draw"]
MOST_ROWS, MOST_TILES, MOST_READINGS, MOST_SOLVES = 60, 6, 150, 4


def summary(evidence: Evidence) -> Iterator[Block]:
    table = evidence.summary.table
    worst = table.sort_values(["finite", "r_hat"], ascending=[True, False], kind="stable")
    rank = worst.groupby("variable").cumcount()
    shown = worst[(rank < 3) | ((worst["entries"] <= 12) & ~worst["latent"])].head(MOST_ROWS)
    yield Table(
        ["", "mean", "sd", "5 %", "95 %", "bulk ESS", "tail ESS", "R-hat", "MCSE"],
        [
            [
                row["name"],
                *(number(row[key], row["sd"]) for key in ("mean", "sd", "eti90_lb", "eti90_ub")),
                *("–" if np.isnan(x) else f"{int(x):,}" for x in row[["ess_bulk", "ess_tail"]]),
                "constant" if row["constant"] else f"{row['r_hat']:.3f}".replace("nan", "–"),
                number(row["mcse_mean"]),
            ]
            for _, row in shown.sort_index().sort_values("latent", kind="stable").iterrows()
        ],
    )
    sizes = table.groupby("variable")["entries"].first()
    if sizes.sum() > len(shown):
        yield (
            f"These are {len(shown)} of {sizes.sum():,} entries: of each long array, those with "
            "the highest R-hat."
        )
    if sizes.max() > LARGE:
        yield (
            f"In an array of more than {LARGE} entries, all are screened for chains that differ "
            "in mean or variance, and the worst get full diagnostics."
        )


def ranks(evidence: Evidence) -> Iterator[Block]:
    table, draws = evidence.summary.table, evidence.summary.draws
    usable = table[table["r_hat"].notna() & table["finite"]]
    if usable.empty:
        raise Missing("No parameter has enough draws that vary to be ranked.")
    yield (
        f"A line is {'a chain' if len(draws) > 1 else 'one half of the only chain'}. If they "
        "sample the same posterior, all stay close together. The highest R-hat comes first."
    )
    usable = usable.sort_values("r_hat", ascending=False)
    # The worst of many latent entries looks suspect by chance, so it must be bad to be shown.
    needless = usable["latent"] & (usable["r_hat"] <= WORST_R_HAT)
    usable = usable if needless.all() else usable[~needless]
    usable = usable[~(usable["latent"] & usable.duplicated("variable"))]
    for k, name in usable["name"].head(MOST_TILES).items():
        chains = as_chains(draws[:, :: max(1, draws.shape[1] // 1000), k])
        data = xr.Dataset({"x": (SAMPLES, chains)}, {"chain": range(len(chains))})
        labels = {"title": literal(name, 30), "xlabel": "fractional rank"}
        yield arviz_tile(
            arviz_plots.plot_rank, data, f"Rank plot of {name}", labels, sample_dims=SAMPLES
        )


def energy(evidence: Evidence) -> Iterator[Block]:
    stats = evidence.group("sample_stats")
    if "energy" not in stats:
        raise Missing("The trace has no energies. Only Hamiltonian samplers such as NUTS have any.")
    bfmi = array_stats.bfmi(stats["energy"].transpose(*SAMPLES).values)
    yield f"The lowest BFMI of a chain is {bfmi.min():.2f}. " + (
        "Below 0.3, the sampler explores the tails poorly: reparametrise, or tighten the priors."
        if bfmi.min() < 0.3
        else "Only a value below 0.3 would be a concern."
    )
    data = xr.DataTree.from_dict({"sample_stats": stats[["energy"]]})
    options = {"show_bfmi": False, "sample_dims": SAMPLES}
    yield arviz_tile(arviz_plots.plot_energy, data, "Energy plot", {"title": "Energy"}, **options)


def predictive(evidence: Evidence) -> Iterator[Block]:
    predicted, observed = evidence.predictive, evidence.group("observed_data")
    for name in [str(each) for each in observed.data_vars if each in predicted][:MOST_SOLVES]:
        readings = observed[name].values.ravel()
        draws = predicted[name].transpose(*SAMPLES, ...).values
        draws = draws.reshape(1, draws.shape[0] * draws.shape[1], -1).astype(float)
        if draws.shape[2] != readings.size:
            yield Gap(f"{name} has {readings.size} readings, but {draws.shape[2]} predictions.")
            continue
        if not np.isfinite(draws).all():
            yield Gap(f"Some predictive draws of {name} are NaN or inf: their solve failed.")
            continue
        low, high = np.quantile(draws[0], [0.05, 0.95], axis=0)
        some = spread_over(readings.size, MOST_READINGS)
        yield (
            f"{name}: {np.sum((low <= readings) & (readings <= high)):,} of {readings.size:,} "
            "readings lie in their 90 % predictive interval. Bars are the 50 % and 90 % intervals, "
            "and dark marks the readings"
            + (f", {len(some)} of them." if len(some) < readings.size else ".")
        )
        for title, centre in ("", 0), (" − predictive mean", draws.mean(axis=(0, 1))):
            groups = {
                "posterior_predictive": ([*SAMPLES, "reading"], (draws - centre)[..., some]),
                "observed_data": (["reading"], (readings - centre)[some]),
            }
            data = {key: xr.Dataset({"x": value}) for key, value in groups.items()}
            bar, mark = {"width": min(3, 150 / len(some))}, {"size": min(20, 600 / len(some))}
            yield arviz_tile(
                arviz_plots.plot_ppc_interval,
                xr.DataTree.from_dict(data),
                f"Predictive intervals of {name}{title}",
                {"title": literal(name, 14) + title, "xlabel": "reading", "ylabel": ""},
                sample_dims=SAMPLES,
                ci_probs=(0.5, CI_PROB),
                ci_kind="eti",
                visuals={
                    "trunk": bar,
                    "twig": bar,
                    "observed_markers": mark,
                    "prediction_markers": False,
                },
            )


def _one_trajectory(idata: xr.DataTree, record: Record) -> Iterator[Block]:
    name, paths = record.name, paths_of(idata, record.name, None)
    if not np.isfinite(paths.values.values).all():
        raise Missing("Some draws are NaN: their solve failed. pmpdae.predict names the cause.")
    last = paths.dims[-1]
    places, count = paths.places(None), paths.values.size // paths.draws // paths.times.size
    yield (
        f"{name}: the posterior mean, its 90 % band and ten draws"
        + ("" if paths.observed is None else ", with the readings as dots")
        + (f", for {len(places)} of {count:,} series." if len(places) < count else ".")
    )
    for place in places:
        coords = {dim: paths.values[dim].values[k] for dim, k in place.items()}
        state = coords.pop(last)
        figure = plots.plot_trajectory(
            idata, name, states=state, coords=coords, ci_prob=CI_PROB, figure=tile()
        )
        figure.legends.clear()
        yield picture(figure, f"{paths.title(place)} over time")
    if record.kind == "Trajectory" and paths.values.sizes[last] > MOST_TILES:
        figure = plots.plot_space_time(idata, name, figure=tile(2, len(paths.members(3))))
        yield picture(figure, f"Mean and spread of {name} over time and state")


def trajectory(evidence: Evidence) -> Iterator[Block]:
    for record in evidence.records[:MOST_SOLVES]:
        try:
            yield from _one_trajectory(evidence.idata, record)
        except Exception as error:
            yield Gap(f"{record.name}: {reason(error)}")
    if rest := [record.name for record in evidence.records[MOST_SOLVES:]]:
        yield Gap(f"For {', '.join(rest)}, call pmpdae.plots.plot_trajectory.")


def solver_error(evidence: Evidence) -> Iterator[Block]:
    try:
        rows = [
            (entry_name(str(name), shift, dict(zip(shift.dims, k, strict=True))), shift.values[k])
            for name, shift in evidence.step_check.data_vars.items()
            for k in [np.unravel_index(np.abs(shift.values).argmax(), shift.shape)]
            if np.isfinite(shift.values[k])
        ]
    except Exception:  # the verdict says why
        rows = []
    if rows:
        yield "How far an exact solver would move each parameter, or an array's worst entry:"
        rows = sorted(rows, key=lambda row: -abs(row[1]))[:MOST_ROWS]
        yield Table(["", "shift / posterior sd"], [[name, f"{x:+.2f}"] for name, x in rows])
    else:
        yield Gap("There is no estimate of how the step shifts the parameters: see the verdict.")
    sampled = {r.sigma: r for r in evidence.records if r.sigma in evidence.posterior}
    for record in list(sampled.values())[:MOST_TILES]:
        figure = plots.plot_sigma(evidence.idata, record.name, figure=tile())
        yield picture(figure, f"Prior and posterior of {record.sigma}")


def residual(evidence: Evidence) -> Iterator[Block]:
    rows = []
    for record in evidence.records:
        if not record.m:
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
        yield "Each draw's worst |B u − g|, relative to the size of its terms:"
        yield Table(["", "median draw", "worst draw"], rows)


def method(evidence: Evidence) -> Iterator[Block]:
    yield Table(
        ["", "kind", "scheme", "dt", "order", "p", "t0", "states", "constraints"],
        [
            [r.name, r.kind, r.scheme, *(f"{x:.10g}" for x in (r.dt, r.order, r.p, r.t0, r.n, r.m))]
            for r in evidence.records
        ],
    )
    versions = dict(evidence.records[0].versions)
    for attrs in evidence.group("sample_stats").attrs, evidence.posterior.attrs:
        if "inference_library" in attrs:
            versions[attrs["inference_library"]] = attrs.get("inference_library_version", "")
    listed = ", ".join(f"{library} {release}" for library, release in versions.items())
    yield f"Fitted with {listed}. Reported by pmpdae {version('pmpdae')}."


SECTIONS: dict[str, Callable[[Evidence], Iterator[Block]]] = {
    "Summary": summary,
    "Ranks": ranks,
    "Energy": energy,
    "Posterior predictive": predictive,
    "Trajectory": trajectory,
    "Solver error": solver_error,
    "Constraint residual": residual,
    "Scheme and versions": method,
}
