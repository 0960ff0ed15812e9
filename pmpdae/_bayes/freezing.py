"""The log density of an `Observed`, with its allowance frozen at its anchor."""

import functools
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
from pymc.distributions.dist_math import check_parameters
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable

from pmpdae._bayes import best_fit
from pmpdae._bayes.anchor import Anchor, Found, constant_like
from pmpdae._bayes.best_fit import Effort, Findings
from pmpdae._bayes.joint import Joint, anchors_of
from pmpdae._bayes.readings import ReadingsRV, anchor_of, law_of
from pmpdae._bayes.snapshot import Snapshot, data_behind, models_at_work
from pmpdae._graphs.arrays import sizes
from pmpdae._graphs.evaluation import evaluate, fold, unknowns
from pmpdae._kernels.linking import Vector
from pmpdae._ops.frozen import Frozen, frozen
from pmpdae._solver.resources import progress
from pmpdae._types import Array, Floats

# A warning points past these, to the user's line. Prefixes end before a file's suffix.
_LIBRARIES = str(Path(pm.__file__).parent), str(Path(__file__).parents[1]), functools.__file__[:-3]
NO_ALLOWANCE = Found({}, np.zeros(()), np.ones(()), np.nan)


class Search:
    """For the anchor of one `Observed`, as a function of its model's data.

    Those that were given the same `anchor`, or none, share one search.
    """

    def __init__(self, anchor: Anchor, snapshot: Snapshot) -> None:
        self.anchor = anchor
        self.snapshot = snapshot
        self._anchors = list(anchors_of(snapshot))
        self._group = [x for x in self._anchors if _same_values(x.given, anchor.given)]
        stores = {x.values.name: x for x in self._anchors}
        behind = list(ancestors(snapshot.graphs))
        self._stores = {x: stores[x.name] for x in behind if not x.owner and x.name in stores}
        self._corrections = [x for x in behind if x.owner and isinstance(x.owner.op, Frozen)]
        self.data = [x for x in data_behind(snapshot.graphs) if x not in self._stores]
        self.effort = Effort.of(self._anchors)
        _require_followed(anchor, snapshot)

    def found(self, *numbers: Array) -> Found:
        """With these values of `data`."""
        data = dict(zip(self.data, numbers, strict=True))
        fingerprint = self.snapshot.fingerprint(data | dict.fromkeys(self._stores))
        if fingerprint not in self.anchor.memory:
            for anchor, found in self._search(data).items():
                anchor.remember(fingerprint, found)
        found = self.anchor.memory[fingerprint]
        self.anchor.store(self.snapshot.model, found)
        return found

    def now(self) -> Found:
        return self.found(*evaluate(self.data))

    def allowance(self, *numbers: Array) -> Floats:
        return self.found(*numbers).allowance

    def values(self, *numbers: Array) -> Vector:
        return self.anchor.flat(self.found(*numbers))

    def unanchored(self, tick: Callable[[], None]) -> Joint:
        """The density at the present data and corrections, with no variable held fixed."""
        present = [*self.data, *self._stores]
        pairs = zip(present, evaluate(present), strict=True)
        return Joint(self.snapshot, {x: constant_like(x, value) for x, value in pairs}, tick)

    def _corrected_at(self, findings: Findings) -> dict[Variable, Variable]:
        """Constants for the anchors that corrections rest on."""
        return {x: constant_like(x, each.flat(findings[each])) for x, each in self._stores.items()}

    def _search(self, data: Mapping[Variable, Array]) -> Findings:
        snapshot, given = self.snapshot, self.anchor.given
        held = [x for x in (*snapshot.free, *snapshot.deterministics) if x.name in given]
        numbers = {**data, **{x: given[x.name] for x in held}}
        constants = {x: constant_like(x, value) for x, value in numbers.items()}
        with (
            progress(
                f"Finding the anchor of {self.anchor.name}", self.effort.most, True
            ) as advance,
            np.errstate(all="ignore"),
            warnings.catch_warnings(action="ignore", category=RuntimeWarning),
        ):
            findings, searched = self._fit(constants, functools.partial(advance, 1))
        for anchor in self._group:
            if findings is None:
                _warn(_nothing_found(anchor))
            elif searched and findings[anchor].misfit > best_fit.FAR:
                _warn(_no_fit(anchor, findings[anchor]))
        return {x: findings[x] if findings else NO_ALLOWANCE for x in self._group}

    def _fit(
        self, constants: dict[Variable, Variable], tick: Callable[[], None]
    ) -> tuple[Findings | None, bool]:
        """What was found, and whether that took a search."""
        zeros = [x.owner.inputs[0] for x in self._corrections]
        zeros = graph_replace(zeros, constants, strict=False) if zeros else []
        uncorrected = dict(zip(self._corrections, zeros, strict=True))
        joint = Joint(self.snapshot, constants | uncorrected, tick)
        group, effort = self._group, self.effort
        if all(map(joint.is_fixed, group)):
            return best_fit.findings_at(joint, group, joint.centre), False

        starts = joint.starts(effort.draws)
        if all(best_fit.needs_no_allowance(joint, each, starts) for each in group):
            return dict.fromkeys(group, NO_ALLOWANCE), False

        watched = list(dict.fromkeys([*group, *self._stores.values()]))
        best = best_fit.best_fit(joint, watched, starts, effort)
        if best is None:
            starts = joint.starts(effort.draws, everything=True)
            best = best_fit.best_fit(joint, watched, starts, effort)
        if best is None:
            return None, True

        point, findings = best
        if self._corrections:
            joint = Joint(self.snapshot, constants | self._corrected_at(findings), tick)
            point = best_fit.climbing(joint, best_fit.scale_of(starts), effort)(point)
            findings = best_fit.findings_at(joint, group, point) or findings
        return findings, True


def _same_values(one: Mapping[str, Array], other: Mapping[str, Array]) -> bool:
    return one.keys() == other.keys() and all(np.array_equal(one[x], other[x]) for x in one)


def _require_followed(anchor: Anchor, snapshot: Snapshot) -> None:
    for name in (anchor.passed or set()) - {x.name for x in snapshot.deterministics}:
        raise ValueError(
            f"The correction of {anchor.name} cannot follow pm.do on the deterministic '{name}'. "
            "Fix the free variables behind it, or build the model with that value."
        )


def _warn(text: str) -> None:
    warnings.warn(text, stacklevel=2, skip_file_prefixes=_LIBRARIES)


def _nothing_found(anchor: Anchor) -> str:
    return (
        f"{anchor.name} makes no allowance for the solver's error: a solve fails, or the model's "
        "density is zero, at every point that was tried for its anchor. Give the parameters an "
        "initval at which the model works, or pass such values as anchor=."
    )


def _no_fit(anchor: Anchor, found: Found) -> str:
    return (
        f"At the anchor of {anchor.name}, {spelt_out(found.values)}, the residuals are "
        f"{found.misfit:.0f} times the noise. Its allowance for the solver's error is frozen "
        "there. If that is a wrong mode, pass values near the posterior as anchor=. If not, the "
        "step is very coarse, or the model does not fit."
    )


def spelt_out(values: Mapping[str, Array], most: int = 20) -> str:
    """As a dict that can be pasted into a program. An array of over `most` entries is left out."""

    def text(value: Array) -> str:
        if value.size > most:
            return "…"
        return f"[{', '.join(map(text, value))}]" if value.ndim else f"{value:.5g}"

    return "{" + ", ".join(f"'{name}': {text(np.asarray(x))}" for name, x in values.items()) + "}"


def _variable_in(model: pm.Model, anchor: Anchor) -> Variable | None:
    own = [x for x in model.basic_RVs if anchor_of(x) is anchor]
    return own[0] if own else None


def search_for(anchor: Anchor, readings: TensorVariable) -> Search | None:
    """In the model that asks. None if the readings rest on inputs that have no prior."""
    for model in (*models_at_work(), anchor.home):
        if (variable := _variable_in(model, anchor)) is not None:
            if unknowns(variable.owner.inputs, model.basic_RVs):
                return None
            own = variable in model.observed_RVs and model.rvs_to_values[variable] is readings
            return Search(anchor, Snapshot(model, {} if own else {variable: readings}))
    return None


def find_at_home(anchor: Anchor) -> Vector | None:
    """The anchor in the model that the `Observed` was added to. None while that is under way."""
    if _variable_in(anchor.home, anchor) is None:
        return None
    return anchor.flat(Search(anchor, Snapshot(anchor.home, {})).now())


def _following(search: Search, parameters: Sequence[TensorVariable]) -> list[TensorVariable]:
    """With corrections that follow the anchor when data change, in place of the stored one."""
    anchor = search.anchor
    stores = [x for x in ancestors(parameters) if not x.owner and x.name == anchor.values.name]
    if not stores:
        return list(parameters)
    size = anchor.flat(search.now()).size
    values = frozen(f"{anchor.name}_anchor", search.values, search.data, [size])
    new = graph_replace(parameters, {x: x.type.filter_variable(values) for x in stores})
    evaluate([x for x in ancestors(new) if x.owner and isinstance(x.owner.op, Frozen)])
    return list(new)


@_logprob.register(ReadingsRV)
def _log_density(
    op: ReadingsRV,
    values: Sequence[TensorVariable],
    rng: Variable,
    weight: TensorVariable,
    allowance: TensorVariable,
    rough: TensorVariable,
    *parameters: TensorVariable,
    without_allowance: bool = False,
    **kwargs: object,
) -> TensorVariable:
    (readings,), law = values, law_of(parameters)
    known = readings.ndim == law.mean.ndim and not unknowns([readings])
    if without_allowance:
        density = law.log_density(readings, rough)
    elif known and (search := search_for(op.anchor(), readings)):
        allowance = frozen(search.anchor.name, search.allowance, search.data, sizes(readings))
        evaluate([allowance])  # the search is made now, and not in a sampler
        rough, *following = _following(search, [rough, *parameters])
        allowance = weight**2 * fold(allowance) + rough
        law = law_of(following)
        # The residuals lack the variance that was added, and a sampled sd would shrink to make up
        # for it. So each reading is scored on average over a perturbation of that variance.
        density = law.log_density(readings, allowance) - allowance / (law.sd**2 + allowance) / 2
    else:  # there is no fit to freeze at
        density = law.log_density(readings, weight**2 * allowance + rough)
    density = density.astype(pytensor.config.floatX)
    return check_parameters(density, law.sd > 0, msg="noise_sd > 0, correlation_time > 0")
