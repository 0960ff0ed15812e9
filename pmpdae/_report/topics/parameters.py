"""What did the data determine?"""

import math
from collections import Counter
from collections.abc import Iterator

import arviz_plots
import numpy as np
import xarray as xr

from pmpdae._bayes.names import SAMPLE_DIMS
from pmpdae._report.blocks import Block, Finding, Level, Table, arviz_tile, listed, number
from pmpdae._report.evidence import Evidence, Missing
from pmpdae._report.information import OPEN, Combination, Parameter, combinations, entangled
from pmpdae._report.topics.fields import narrowed_parts
from pmpdae._results.paths import spread_over
from pmpdae._types import Floats
from pmpdae.plots._style import literal

MOST_PARAMETERS = 12
NO_PRIOR = (
    "The trace holds no prior to compare with. Pass model= to pmpdae.report, or add "
    "idata['prior'] = pm.sample_prior_predictive()['prior'] before saving."
)


def _names(chosen: list[Parameter], every: list[Parameter]) -> str:
    """Entries by name, and many entries of one variable by their number."""
    counts, totals = (Counter(each.variable for each in x) for x in (chosen, every))
    names = []
    for each in chosen:
        count, total = counts[each.variable], totals[each.variable]
        part = each.name if count <= 2 else f"{count} of the {total} entries of {each.variable}"
        names.append(each.variable if count == total > 1 else part)
    return listed(list(dict.fromkeys(names)), 6)


def _in_words(found: Combination) -> str:
    values = np.exp(found.values) if found.is_product else found.values
    spread = values.std()
    return (
        f"{listed([each.name for each in found.terms])} only in the combination {found}, which is "
        f"{number(values.mean(), spread)} ± {spread:.2g}."
    )


def _field_in_words(name: str, part: float) -> str:
    if part == 0:
        return f"They left the field {name} open, much as in the prior."
    if part == 1:
        return f"They narrowed the field {name} everywhere."
    percent = np.clip(100 * part, 1, 99)
    return (
        f"They narrowed {percent:.0f} % of the values of the field {name}, and left the rest open."
    )


def determined(evidence: Evidence) -> Finding:
    every = [each for each in evidence.parameters if each.free]
    if not (every or evidence.fields):
        return Finding("neutral", "Does not apply", "No parameter varies, beside latent arrays.")
    known = [each for each in every if each.prior is not None]
    narrowed = narrowed_parts(evidence)
    if not (known or narrowed):
        improper = "No parameter has a prior that can be drawn from."
        return Finding("neutral", "Unknown", NO_PRIOR if evidence.model is None else improper)
    tied = combinations(known)
    combined = {term.name for each in tied for term in each.terms}
    alone = [each for each in known if each.name not in combined]
    loose = [each for each in alone if each.share > OPEN]
    firm = [each for each in alone if each.share <= OPEN]
    texts = [f"They narrowed {_names(firm, every)}."] * bool(firm)
    texts += [f"They show {_in_words(each)}" for each in tied[:3]]
    texts += [f"They left {_names(loose, every)} open, much as in the prior."] * bool(loose)
    texts += [_field_in_words(name, part) for name, part in narrowed.items()]
    if against := [each for each in known if each.conflicts]:
        texts.append(
            f"They put {_names(against, every)} far out in the prior's tail: check the units."
        )
    if unknown := [each for each in every if each.prior is None]:
        texts.append(f"There are no prior draws of {_names(unknown, every)}.")
    learnt = firm or tied or any(narrowed.values())
    lacking = loose or tied or unknown or any(part < 1 for part in narrowed.values())
    answer = "Nothing" if not learnt else "A part" if lacking else "Every parameter"
    level: Level = "caution" if against else "good" if answer == "Every parameter" else "neutral"
    return Finding(level, answer, " ".join(texts))


def _decades(axis: str, low: float, high: float) -> dict[str, object]:
    """Ticks that give the values themselves, on an axis of their logarithms."""
    steps = [1] if high - low > 2.2 else [1, 3]
    powers = range(math.floor(low), math.ceil(high) + 1, math.ceil((high - low) / 5))
    ticks = [x for k in powers for x in np.multiply(steps, 10.0**k) if low <= np.log10(x) <= high]
    return {f"{axis}ticks": np.log10(ticks), f"{axis}ticklabels": [f"{x:g}" for x in ticks]}


def _density_tile(parameter: Parameter) -> Block:
    posterior, prior = parameter.posterior, parameter.prior
    low, high = posterior.min(), posterior.max()
    groups = {"posterior": posterior[spread_over(posterior.size, 1000)]}
    if prior is not None:
        low, high = min(low, np.quantile(prior, 0.02)), max(high, np.quantile(prior, 0.98))
        groups["prior"] = prior
    labels: dict[str, object] = {"title": literal(parameter.name, 30)}
    if parameter.positive and high > 30 * low:
        groups = {key: np.log10(x) for key, x in groups.items()}
        low, high = np.log10([low, high])
        labels |= _decades("x", low, high)
    labels["xlim"] = low, high
    # A long tail of the prior would stretch the grid of the density estimate.
    groups = {key: x[np.abs(x - (low + high) / 2) <= 2 * (high - low)] for key, x in groups.items()}
    data = {
        key: xr.Dataset({"x": (SAMPLE_DIMS, x[None])}, {"chain": [0], "draw": range(x.size)})
        for key, x in groups.items()
    }
    tree, alt = xr.DataTree.from_dict(data), f"Posterior of {parameter.name}"
    if prior is None:
        visuals = dict.fromkeys(
            ["credible_interval", "point_estimate", "point_estimate_text"], False
        )
        return arviz_tile(
            arviz_plots.plot_dist, tree, alt, labels, sample_dims=list(SAMPLE_DIMS), visuals=visuals
        )
    return arviz_tile(
        arviz_plots.plot_prior_posterior,
        tree,
        f"{alt}, and its prior",
        labels,
        sample_dims=list(SAMPLE_DIMS),
        kind="kde",
        color=["0.6", "C0"],
        legend=False,
    )


def _pair_tile(one: Parameter, other: Parameter, correlation: float) -> Block:
    some, draws = spread_over(one.posterior.size, 1000), {}
    labels: dict[str, object] = {}
    for axis, each in ("x", one), ("y", other):
        values = each.posterior[some]
        log = each.positive and bool(values.max() > 10 * values.min())
        draws[axis] = SAMPLE_DIMS, (np.log10(values) if log else values)[None]
        labels[f"{axis}label"] = literal(each.name, 24)
        if log:
            labels |= _decades(axis, *np.log10([values.min(), values.max()]))
    return arviz_tile(
        arviz_plots.plot_pair_focus,
        xr.DataTree.from_dict({"posterior": xr.Dataset(draws)}),
        f"{other.name} against {one.name}",
        labels | {"title": f"rank correlation {correlation:.2f}".replace("-", "−")},
        sample_dims=list(SAMPLE_DIMS),
        focus_var="y",
        var_names=["x"],
        visuals={"scatter": {"size": 6, "alpha": 0.4}, "divergence": False},
    )


def _interval(values: Floats | None) -> str:
    if values is None:
        return "–"
    low, high = np.quantile(values, [0.05, 0.95])
    return f"{number(low, (high - low) / 3)} to {number(high, (high - low) / 3)}"


def parameters(evidence: Evidence) -> Iterator[Block]:
    every = evidence.parameters
    if not every and evidence.fields:
        return
    if not every:
        raise Missing("No parameter varies, beside latent arrays.")
    counts, seen = Counter(each.variable for each in every), Counter[str]()
    shown = []
    for each in every:  # a long array gets no more room than two scalars, if there are others
        seen[each.variable] += 1
        if counts[each.variable] <= 8 or seen[each.variable] <= max(2, 8 - len(counts)):
            shown.append(each)
    shown = shown[:MOST_PARAMETERS]
    compared = any(each.prior is not None for each in shown)
    yield (
        "Each posterior is in blue, and its prior in grey. The last column is the share of the "
        "prior inside the posterior's interval, which is 90 % if the data taught nothing."
        if compared or evidence.model is not None
        else NO_PRIOR
    ) + f" These are {len(shown)} of {len(every):,} entries." * (len(shown) < len(every))
    if compared and evidence.model is not None and evidence.model.potentials:
        yield "The priors' draws leave out the model's potentials."
    if compared:
        yield Table(
            ["90 % intervals", "prior", "posterior", "share of the prior"],
            [
                [
                    x.name,
                    _interval(x.prior),
                    _interval(x.posterior),
                    "< 1 %" if x.share < 0.01 else f"{100 * x.share:.0f} %".replace("nan %", "–"),
                ]
                for x in shown
            ],
        )
    yield from map(_density_tile, shown)
    if pairs := entangled(every, 3):
        yield "The most entangled pairs. A narrow ridge means that the data fix only a combination."
        yield from (
            _pair_tile(*pair) for k, pair in enumerate(pairs) if not k or abs(pair[2]) > 0.3
        )
