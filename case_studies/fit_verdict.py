"""How often the report says that a model does not fit: when it is right, and when it is wrong.

Each setting draws data sets from a model's prior, fits each with NUTS, and reads the report's
answer to "Does the model fit?". In the last two, another model made the data.
"""

import sys
from pathlib import Path

if not __package__:  # run as a file: import from the checkout, not from this folder
    sys.path[0] = str(Path(__file__).resolve().parents[1])

from collections.abc import Callable
from functools import partial

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import xarray as xr

import pmpdae
from case_studies._command import command_line, show
from pmpdae._report.evidence import Evidence
from pmpdae._report.topics.fit import fit


def rod(count: int, sampled: bool) -> pm.Model:
    with pm.Model() as model:
        problem = pmpdae.models.heat(12, pm.LogNormal("kappa", 0, 0.3))
        pmpdae.Observed(
            "y",
            problem,
            pmpdae.Midpoint(0.005),
            np.linspace(0.1 / count, 0.1, count),
            H=[1, 3, 9],
            noise_sd=pm.LogNormal("sd", np.log(0.02), 0.5) if sampled else 0.02,
            observed=pm.Data("readings", np.zeros((count, 3))),
        )
    return model


def growth(correlated: bool = False, proportional: bool = False, crowded: bool = True) -> pm.Model:
    with pm.Model() as model:
        rate, sd = pm.LogNormal("rate", 0, 0.2), pm.LogNormal("sd", np.log(0.03), 0.3)
        room = pm.LogNormal("room", 0, 0.2)
        problem = pmpdae.PDAE(
            [[0.0]],
            f=lambda t, u: rate * u * (1 - u / room) if crowded else rate * (room - u),
            u0=[0.05],
        )
        pmpdae.Observed(
            "y",
            problem,
            pmpdae.Midpoint(0.25),
            np.linspace(0.1, 6, 60),
            noise_sd=(lambda y: sd * y) if proportional else sd,
            correlation_time=pm.LogNormal("memory", np.log(0.4), 0.3) if correlated else None,
            observed=pm.Data("readings", np.ones((60, 1))),
        )
    return model


type Builder = Callable[[], pm.Model]
# The model that makes the data, and that which is fitted if it is another.
SETTINGS: dict[str, tuple[Builder, Builder | None]] = {
    "heat, 12 readings, known sd": (partial(rod, 4, False), None),
    "heat, 120 readings, sampled sd": (partial(rod, 40, True), None),
    "logistic, correlated errors": (partial(growth, correlated=True), None),
    "logistic, proportional errors": (partial(growth, proportional=True), None),
    "wrong: the correlation is ignored": (partial(growth, correlated=True), growth),
    "wrong: another law of growth": (growth, partial(growth, crowded=False)),
}


def flagged(maker: Builder, fitted: Builder | None, count: int) -> int:
    data = pm.draw(maker()["y"], count, random_seed=0, mode="FAST_COMPILE")
    model = (fitted or maker)()
    compiled = nutpie.compile_pymc_model(model, freeze_model=False)
    constants = pm.to_inference_data(prior={}, model=model)["constant_data"]
    found = 0
    for seed, readings in enumerate(data):
        idata = nutpie.sample(
            compiled.with_data(readings=readings),
            draws=400,
            tune=200,
            chains=1,
            seed=seed,
            progress_bar=False,
        )
        idata["constant_data"] = constants
        idata["observed_data"] = xr.DataTree(xr.Dataset({"y": (("time", "sensor"), readings)}))
        answer = fit(Evidence(idata, None))
        if answer.answer == "Unknown":
            raise RuntimeError(answer.text)
        found += answer.answer != "Yes"
    return found


def main(argv: list[str] | None = None) -> None:
    options = command_line("fit_verdict", __doc__).parse_args(argv)
    count = 10 if options.quick else 25
    names = list(SETTINGS)[-1:] if options.quick else list(SETTINGS)
    found = [flagged(*SETTINGS[name], count) for name in names]
    table = pd.DataFrame({"flagged": found, "of": count}, names)
    show("Fits that the report does not pass", table)
    options.out.mkdir(parents=True, exist_ok=True)
    table.to_csv(options.out / "flagged.csv")


if __name__ == "__main__":
    main()
