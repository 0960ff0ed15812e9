"""Coverage and width of the central 90 % intervals."""

from dataclasses import dataclass

import numpy as np

import pmpdae
from case_studies.coverage import likelihoods
from case_studies.coverage.cases import CASES, Array, Case
from case_studies.coverage.interpolant import Interpolant, axes_of
from case_studies.coverage.likelihoods import LOG_NOISES, LOG_SIGMAS, OfPoints
from case_studies.coverage.methods import METHODS, NODES, Setting, tabulated
from case_studies.coverage.quadrature import Posteriors, posteriors
from case_studies.coverage.scenarios import FREEDOM, SCENARIOS, Scenario, read
from case_studies.coverage.student import student_posteriors

type Rows = list[dict[str, str | float]]

# The true x: the parameters lie between 0.8 and 1.25 times their centres.
TRUTHS = np.array([[-0.22, 0.11], [0.22, -0.11]])


@dataclass(frozen=True)
class Experiment:
    """The data sets of one scenario and one true value."""

    case: Case
    scenario: Scenario
    x: Array
    y: Array  # (set, reading)

    @property
    def noise_sd(self) -> float:
        return self.scenario.noise_sd(self.case)

    def fit(self, likelihood: likelihoods.Likelihood) -> Posteriors:
        return posteriors(likelihood, self.scenario.bounds(self.case), self.x)

    def around(self, mean: OfPoints, allowance: Array | None = None) -> Posteriors:
        """With independent errors."""
        if self.scenario.twist == "Student's t":
            return self.fit(likelihoods.student(mean, self.y, self.noise_sd))
        sampled = self.scenario.twist == "sampled noise"
        noise_sds = self.noise_sd * np.exp(LOG_NOISES if sampled else [0.0])
        allowance = np.zeros_like(self.y[:1]) if allowance is None else allowance
        return self.fit(likelihoods.independent(mean, self.y, noise_sds, allowance))


@dataclass(frozen=True)
class Truth:
    """A case's accurate solutions and its data sets, which all schemes and methods share."""

    case_name: str
    sets: int  # for each true value
    seed: int
    clean: Array  # (truth, time, state)
    states: Interpolant

    def experiments(self, scenario: Scenario) -> list[Experiment]:
        case = CASES[self.case_name]
        clean = read(case, scenario.design, self.clean)[:, None]
        rng = np.random.default_rng([self.seed, list(CASES).index(self.case_name)])
        shape = len(clean), self.sets, clean.shape[2]
        heavy = scenario.twist == "Student's t"
        noise = rng.standard_t(FREEDOM, shape) if heavy else rng.standard_normal(shape)
        pairs = zip(TRUTHS, clean + scenario.noise_sd(case) * noise, strict=True)
        return [Experiment(case, scenario, x[: len(case.centres)], y) for x, y in pairs]

    def fit(self, experiment: Experiment) -> Posteriors:
        case, design = experiment.case, experiment.scenario.design
        return experiment.around(self.states.map(lambda values: read(case, design, values)))


def truth_of(case_name: str, sets: int, seed: int) -> Truth:
    """The data come from SciPy. The accurate solver, whose widths are the unit, must match it."""
    case = CASES[case_name]
    size = len(case.centres)
    clean = np.array([case.accurate(x) for x in TRUTHS[:, :size]])
    fine = pmpdae.Radau(case.times[-1] / 2000)
    solved = tabulated(case, lambda problem: pmpdae.integrate(problem, fine, case.all_times))
    states = Interpolant.of(solved, axes_of(size, *NODES[size]))
    if (error := np.abs(states(TRUTHS[:, :size]) - clean).max()) > 0.02 * min(case.noise_sds):
        raise RuntimeError(f"Interpolation in the parameters errs by {error:.1g}. Raise NODES.")
    return Truth(case_name, -(-sets // len(TRUTHS)), seed, clean, states)


def _random_trajectory(setting: Setting, method: str, experiment: Experiment) -> Posteriors:
    design, twist = experiment.scenario.design, experiment.scenario.twist
    extrapolate, y = method.startswith("extrapolated"), experiment.y
    mean = setting.mean(design) if extrapolate else setting.plain(design)
    root = setting.noise_root(design, extrapolate)
    sensors = experiment.noise_sd * np.eye(y.shape[1])
    factors = (
        setting.factor_covariance(design) if extrapolate else lambda x: np.zeros((len(x), 1, 1))
    )

    def solver(points: Array) -> Array:
        roots = root(points)
        return factors(points) + roots @ roots.mT

    if method.endswith("prior"):
        parts = lambda x: factors(x) + sensors**2, root
        return experiment.fit(
            likelihoods.scaled_gaussian(mean, *parts, y, LOG_SIGMAS, -(LOG_SIGMAS**2) / 2)
        )
    if twist == "sampled noise":
        least = np.exp(LOG_NOISES[0] - 1)  # of the noise, which keeps the fixed part regular
        parts = lambda x: solver(x) + (least * sensors) ** 2, lambda x: np.array([sensors] * len(x))
        scales = np.log(np.exp(2 * LOG_NOISES) - least**2) / 2
        return experiment.fit(likelihoods.scaled_gaussian(mean, *parts, y, scales, 0 * scales))
    found = experiment.fit(
        likelihoods.gaussian(
            mean, lambda x: solver(x) + (1 + 3 * bool(twist == "Student's t")) * sensors**2, y
        )
    )
    if twist == "Student's t":  # the normal of twice the scale tells the range
        return student_posteriors(mean, solver, y, experiment.noise_sd, found)
    return found


def fit(setting: Setting, method: str, experiment: Experiment) -> Posteriors:
    design = experiment.scenario.design
    if method == "deterministic":
        return experiment.around(setting.plain(design))
    if method not in ("mean", "observed"):
        return _random_trajectory(setting, method, experiment)
    bare = experiment.around(setting.mean(design))
    if method == "mean":
        return bare
    return experiment.around(setting.mean(design), setting.allowance(design, bare.modes()))


def methods_of(setting: Setting, scenario: Scenario) -> list[str]:
    """Those that exist for this cell, and that the study can afford there."""
    found = list(METHODS)
    if scenario.twist == "Student's t":
        few = setting.case.times.size * len(setting.case.sensors) <= 24
        affordable = few and len(setting.case.centres) == 1
        found = ["deterministic", "mean", "extrapolated"] if affordable else []
    elif scenario.design != "sparse":
        found = ["deterministic", "mean", "extrapolated", "observed"]
    elif len(setting.case.centres) > 1:
        found = [each for each in found if not each.endswith("prior")]
    if setting.rtol:
        return [each for each in found if each in ("deterministic", "observed")]
    return found


def usable(setting: Setting, method: str) -> bool:
    """Whether the scheme solves at the true values, and `calibrate` accepts its step."""
    points = TRUTHS[:, : len(setting.case.centres)]
    if not np.isfinite(setting.mean("sparse")(points)).all():
        return False
    noisy = method.startswith(("paper", "extrapolated"))
    return not noisy or bool(np.isfinite(setting.sigma_star(method.startswith("extrapolated"))))


def _score(experiments: list[Experiment], fits: list[Posteriors]) -> Rows:
    """For each parameter, the share of intervals that hold the truth, and their mean width."""
    low, high = (np.array([each.quantile(level) for each in fits]) for level in (0.05, 0.95))
    x = np.array([each.x for each in experiments])[:, None]
    held, width = ((low < x) & (x < high)).mean(axis=1), (high - low).mean(axis=(0, 1))
    common: dict[str, float] = {"worst_truth": int(held.min(axis=1).argmin())}
    if experiments[0].scenario.twist == "sampled noise":
        scales = np.array([each.scales for each in fits])
        below = scales @ np.clip(0.5 - LOG_NOISES / np.diff(LOG_NOISES)[0], 0, 1)
        common["noise_sd_ratio"] = np.exp(np.median(scales @ LOG_NOISES))
        common["noise_sd_too_low"] = np.mean(below > 0.95)
    return [
        {"parameter": name, "coverage": held[:, k].mean(), "width": width[k], **common}
        for k, name in enumerate(experiments[0].case.centres)
    ]


def accurate_coverage(truth: Truth, scenarios: list[str]) -> Rows:
    rows: Rows = []
    for name in scenarios:
        experiments = truth.experiments(SCENARIOS[name])
        labels = {"case": truth.case_name, "scenario": name, "method": "accurate"}
        rows += [labels | row for row in _score(experiments, list(map(truth.fit, experiments)))]
    return rows


def coverage(setting: Setting, truth: Truth, scenarios: list[str]) -> Rows:
    """A cell that pmpdae refuses, with an error that asks for a finer step, has no coverage."""
    rows: Rows = []
    for scenario in map(SCENARIOS.__getitem__, scenarios):
        experiments = truth.experiments(scenario)
        for method in methods_of(setting, scenario):
            found: Rows = [{"parameter": name} for name in setting.case.centres]
            if usable(setting, method):
                found = _score(experiments, [fit(setting, method, each) for each in experiments])
            rows += [setting.labels(scenario, method) | row for row in found]
    return rows
