"""Did the chains converge?"""

from collections.abc import Iterator

import arviz_plots
import numpy as np
import xarray as xr
from arviz_stats.base import array_stats

from pmpdae._bayes.names import SAMPLE_DIMS
from pmpdae._check.modes import REMEDY, separate_modes
from pmpdae._report.blocks import (
    MOST_ROWS,
    MOST_TILES,
    Block,
    Finding,
    Gap,
    Level,
    Table,
    arviz_tile,
    listed,
    number,
)
from pmpdae._report.evidence import Evidence, Missing
from pmpdae._report.summary import LARGE, as_chains
from pmpdae.plots._style import literal

# The usual limits, and those past which estimates are of no use. Among thousands of entries
# some miss the first by chance, so latent variables are held to the second alone.
R_HAT, ESS = 1.01, 400
WORST_R_HAT, WORST_ESS = 1.05, 100
FAILING = 0.05  # the share of failed solves from which they may have shaped the posterior


def _failure(evidence: Evidence, least: float) -> str:
    """The commonest cause, if over that share of the solves around the posterior fail."""
    try:
        found = evidence.failures
    except Exception:  # their section says why
        return ""
    if found.count <= least * found.tried:
        return ""
    return (
        f"{found.count} of {found.tried} solves around the posterior fail, and a sampler rejects "
        f"such points. {found.causes[0][1]}"
    )


def _modes(evidence: Evidence) -> list[tuple[Level, str]]:
    """The fault of chains that sit in different modes, told by the entry that shows it best."""
    table, draws = evidence.summary.table, evidence.summary.draws
    suspects = table[table["r_hat"] > WORST_R_HAT].sort_values("r_hat", ascending=False)
    for k, name in suspects.sort_values("latent", kind="stable")["name"].items():
        if modes := separate_modes(draws[..., k]):
            places = []
            for chains in modes:
                labels = listed([str(x) for x in evidence.posterior["chain"].values[chains]])
                centre = number(np.median(draws[chains, :, k]), draws[chains, :, k].std())
                places.append(f"{centre} in chain{'s' * (len(chains) > 1)} {labels}")
            text = (
                f"The chains sit in different modes: {name} is about {'; '.join(places)}. More "
                f"draws will not mend that, so {REMEDY}."
            )
            return [("bad", text)]
    return []


def _poor_mixing(evidence: Evidence) -> Iterator[tuple[Level, str]]:
    table = evidence.summary.table
    high = table[table["r_hat"] > np.where(table["latent"], WORST_R_HAT, R_HAT)]
    if len(high):
        row = high.loc[high["r_hat"].idxmax()]
        yield (
            "bad" if row["r_hat"] > WORST_R_HAT else "caution",
            f"The chains disagree: R-hat is {row['r_hat']:.3f} for {row['name']}, and should be "
            f"at most {R_HAT}.",
        )
    low = table[table["ess_bulk"] < np.where(table["latent"], WORST_ESS, ESS)]
    if len(low):
        row = low.loc[low["ess_bulk"].idxmin()]
        yield (
            "bad" if row["ess_bulk"] < WORST_ESS else "caution",
            f"{row['name']} has only {int(row['ess_bulk'])} effective draws, and should have "
            f"{ESS}. Sample for longer.",
        )


def _chain_faults(evidence: Evidence) -> Iterator[tuple[Level, str]]:
    table, sizes = evidence.summary.table, evidence.posterior.sizes
    if not table["finite"].all():
        yield "bad", f"{table['name'][~table['finite']].iloc[0]} has draws that are NaN or inf."
    if sizes["draw"] < 8:
        yield "bad", f"{sizes['draw']} draws to a chain are too few to judge. Sample for longer."
        return
    stuck = [name for name, rows in table.groupby("variable") if rows["constant"].all()]
    stuck = [name for name in stuck if name not in {f"{r.name}_sigma" for r in evidence.solves}]
    if table["constant"].all():
        yield "bad", "The chains never moved."
    elif stuck:
        yield "caution", f"{', '.join(stuck[:5])} never moved, which is fine only if it is fixed."

    yield from _modes(evidence) or _poor_mixing(evidence)
    if count := int(np.sum(evidence.group("sample_stats").get("diverging", 0))):
        advice = "Raise target_accept, or tighten the priors."
        if evidence.model is None and evidence.solves:
            advice += " A failed solve diverges too: with model=, the report names its cause."
        yield (
            "bad",
            f"{count:,} of {sizes['chain'] * sizes['draw']:,} transitions diverged, so part of "
            f"the posterior may be missed. {_failure(evidence, 0) or advice}",
        )
    elif failure := _failure(evidence, FAILING):
        yield "caution", f"The posterior may be cut off. {failure}"
    if sizes["chain"] == 1:
        yield "caution", "One chain can only be compared with itself. Run two or more."


def convergence(evidence: Evidence) -> Finding:
    if faults := list(_chain_faults(evidence)):
        text = " ".join(text for _, text in faults)
        bad = any(level == "bad" for level, _ in faults)
        return Finding("bad", "No", text) if bad else Finding("caution", "Not surely", text)
    table = evidence.summary.table
    own = table[~table["latent"] & ~table["constant"]]
    rows, which = (own, "parameters") if len(own) else (table, "entries checked")
    calm = " No transition diverged." if "diverging" in evidence.group("sample_stats") else ""
    return Finding(
        "good",
        "Yes",
        f"Among the {which}, the highest R-hat is {rows['r_hat'].max():.3f}, and the fewest "
        f"effective draws are {int(rows['ess_bulk'].min()):,}.{calm}",
    )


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


def failed_solves(evidence: Evidence) -> Iterator[Block]:
    found = evidence.failures
    if not found.tried:
        raise Missing("The model has no solve that rests on an unknown.")
    yield (
        f"The model was solved at {found.tried} points, each about one standard deviation from a "
        f"draw of the posterior. {found.count or 'None'} of them failed."
    )
    for count, message in found.causes:
        yield Gap(f"{count} like this: {message}")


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
        data = xr.Dataset({"x": (SAMPLE_DIMS, chains)}, {"chain": range(len(chains))})
        labels = {"title": literal(name, 30), "xlabel": "fractional rank"}
        yield arviz_tile(
            arviz_plots.plot_rank,
            data,
            f"Rank plot of {name}",
            labels,
            sample_dims=list(SAMPLE_DIMS),
        )


def energy(evidence: Evidence) -> Iterator[Block]:
    stats = evidence.group("sample_stats")
    if "energy" not in stats:
        raise Missing("The trace has no energies. Only Hamiltonian samplers such as NUTS have any.")
    bfmi = array_stats.bfmi(stats["energy"].transpose(*SAMPLE_DIMS).values)
    yield f"The lowest BFMI of a chain is {bfmi.min():.2f}. " + (
        "Below 0.3, the sampler explores the tails poorly: reparametrise, or tighten the priors."
        if bfmi.min() < 0.3
        else "Only a value below 0.3 would be a concern."
    )
    data = xr.DataTree.from_dict({"sample_stats": stats[["energy"]]})
    yield arviz_tile(
        arviz_plots.plot_energy,
        data,
        "Energy plot",
        {"title": "Energy"},
        show_bfmi=False,
        sample_dims=list(SAMPLE_DIMS),
    )
