"""What the data add to the priors: for each parameter, and for combinations of them."""

from dataclasses import dataclass

import numpy as np

from pmpdae._types import Floats

# By the share of its prior that a 90 % interval holds, which no change of scale alters.
OPEN, LOOSE = 0.6, 0.25
SHARP = 0.25  # a combination is this much narrower than its first term, or more
MOST_TERMS, MOST_COMBINED = 4, 40


def share_inside(prior: Floats, posterior: Floats) -> Floats:
    """Of the prior, inside the posterior's 90 % interval: 0.9 if the data taught nothing.

    The draws are on the first axis.
    """
    low, high = np.quantile(posterior, [0.05, 0.95], axis=0)
    return np.asarray(np.mean((low <= prior) & (prior <= high), axis=0))


@dataclass(frozen=True)
class Parameter:
    name: str
    variable: str
    free: bool  # false if it is known to be computed from others
    posterior: Floats
    prior: Floats | None

    @property
    def share(self) -> float:
        return np.nan if self.prior is None else float(share_inside(self.prior, self.posterior))

    @property
    def conflicts(self) -> bool:
        """Whether the posterior lies beyond 99.5 % of the prior."""
        if self.prior is None:
            return False
        low, high = np.quantile(self.posterior, [0.05, 0.95])
        return bool(max(np.mean(self.prior < low), np.mean(self.prior > high)) > 0.995)

    @property
    def positive(self) -> bool:
        return all(x.min() > 0 for x in (self.posterior, self.prior) if x is not None)


@dataclass(frozen=True)
class Combination:
    """A weighted sum of parameters, in which some may enter by their logarithm."""

    terms: list[Parameter]
    weights: Floats
    logarithmic: list[bool]
    values: Floats  # its posterior draws
    sharpness: float  # its spread over that of the first term

    @property
    def is_product(self) -> bool:
        return all(self.logarithmic)

    def __str__(self) -> str:
        text = ""
        for term, weight, log in zip(self.terms, self.weights, self.logarithmic, strict=True):
            size = "" if abs(abs(weight) - 1) < 0.05 else f"{abs(weight):.2g}"
            if self.is_product:
                text += f" {'×' if weight > 0 else '/'} {term.name}{size and '^' + size}"
            else:
                text += (
                    f" {'+' if weight > 0 else '−'} {size and size + ' '}{'ln ' * log}{term.name}"
                )
        return text[3:]


def _table(columns: list[Floats], logarithmic: list[bool]) -> Floats:
    pairs = zip(columns, logarithmic, strict=True)
    return np.column_stack([np.log(x) if log else x for x, log in pairs])


def _width(values: Floats) -> float:
    return float(np.subtract(*np.quantile(values, [0.84, 0.16])))


def _combination(first: int, parameters: list[Parameter], logs: bool) -> Combination | None:
    """Add the terms that narrow the posterior most, one by one, until it is sharp."""
    logarithmic = [logs and each.positive for each in parameters]
    table = _table([each.posterior for each in parameters], logarithmic)
    spread, correlation = table.std(axis=0), np.atleast_2d(np.corrcoef(table.T))

    def regression(others: list[int]) -> tuple[float, Floats]:
        link = correlation[others, first]
        slopes = np.linalg.lstsq(correlation[np.ix_(others, others)], link)[0]
        return np.sqrt(max(float(1 - link @ slopes), 0.0)), slopes * spread[first] / spread[others]

    chosen: list[int] = []
    while len(chosen) + 1 < min(MOST_TERMS, len(parameters)):
        rest = [k for k in range(len(parameters)) if k != first and k not in chosen]
        chosen.append(min(rest, key=lambda k: regression([*chosen, k])[0]))
        sharpness, slopes = regression(chosen)
        if sharpness < SHARP:
            index, weights = [first, *chosen], np.r_[1, -slopes]
            terms, scales = [parameters[k] for k in index], [logarithmic[k] for k in index]
            values = table[:, index] @ weights
            # The prior ties a variable to a function of it just as well.
            prior = _table([x.prior for x in terms if x.prior is not None], scales) @ weights
            if _width(values) < SHARP * _width(prior) > 1e-6 * spread[first]:
                return Combination(terms, weights, scales, values, sharpness)
            return None
    return None


def combinations(parameters: list[Parameter]) -> list[Combination]:
    """Those that the data determine, of parameters that they leave loose."""
    known = [each for each in parameters if each.free and each.prior is not None][:MOST_COMBINED]
    found: list[Combination] = []
    for k, parameter in enumerate(known):
        used = any(parameter is term for each in found for term in each.terms)
        if len(known) > 1 and parameter.share > LOOSE and not used:
            tried = filter(None, (_combination(k, known, logs) for logs in (True, False)))
            if best := min(tried, key=lambda x: (len(x.terms), x.sharpness), default=None):
                found.append(best)
    return found


def entangled(parameters: list[Parameter], count: int) -> list[tuple[Parameter, Parameter, float]]:
    """The pairs with the strongest rank correlation, leaving out those that the prior ties too."""
    free = [each for each in parameters if each.free]
    if len(free) < 2:
        return []
    ranks = np.array([each.posterior.argsort().argsort() for each in free])
    correlation, found = np.corrcoef(ranks), []
    rows, columns = np.triu_indices(len(free), 1)
    for k in np.argsort(-np.abs(correlation[rows, columns]))[: 10 * count]:
        one, other, value = free[rows[k]], free[columns[k]], correlation[rows[k], columns[k]]
        if one.prior is not None and other.prior is not None:
            before = np.corrcoef(one.prior.argsort().argsort(), other.prior.argsort().argsort())
            if abs(before[0, 1] - value) < 0.02:
                continue
        found.append((one, other, float(value)))
    return found[:count]
