"""One HTML file on a fit."""

import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import jinja2
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import xarray as xr

from pmpdae._bayes.posterior import model_of, with_data
from pmpdae._report.blocks import Block, Gap
from pmpdae._report.evidence import Evidence, reason
from pmpdae._report.files import atomic, report_path
from pmpdae._report.topics import fields, fit, mesh, parameters, sampling, solution, solver_error
from pmpdae._report.verdict import findings, headline
from pmpdae._solver.resources import progress
from pmpdae.plots._style import STYLE

SECTIONS: dict[str, Callable[[Evidence], Iterator[Block]]] = {
    "Fields": fields.fields,
    "Trajectory": solution.trajectory,
    "Fit": fit.residuals,
    "Parameters": parameters.parameters,
    "Summary": sampling.summary,
    "Ranks": sampling.ranks,
    "Energy": sampling.energy,
    "Solver error": solver_error.solver_error,
    "Mesh error": mesh.mesh_error,
    "Failed solves": sampling.failed_solves,
    "Constraint residual": solver_error.residual,
    "Scheme and versions": solver_error.method,
}
_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("pmpdae._report", "."),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    finalize=lambda x: x.replace(" %", "\N{NO-BREAK SPACE}%") if isinstance(x, str) else x,
)


def _as_far_as_possible(blocks: Iterator[Block]) -> Iterator[Block]:
    try:
        yield from blocks
    except Exception as error:
        yield Gap(reason(error))


def write_report(
    evidence: Evidence, path: str | os.PathLike[str], progressbar: bool = True
) -> tuple[Path, str]:
    """The file, and the verdict at its top."""
    target, sizes = report_path(path), evidence.posterior.sizes
    if not (sizes.get("chain") and sizes.get("draw")):
        raise ValueError(f"The posterior needs chains and draws, but its sizes are {dict(sizes)}.")
    with (
        plt.style.context(["default", *STYLE]),
        plt.ioff(),
        warnings.catch_warnings(action="ignore"),
        np.errstate(all="ignore"),
        progress("Writing the report", 1 + len(SECTIONS), progressbar) as advance,
    ):
        answers = findings(evidence)
        advance(1)
        sections = {}
        for title, section in SECTIONS.items():
            sections[title] = list(_as_far_as_possible(section(evidence)))
            advance(1)
    level, verdict = headline(answers)
    page = _TEMPLATES.get_template("report.html").render(
        title=target.stem,
        sizes=sizes,
        level=level,
        verdict=verdict,
        answers=answers,
        sections={title: blocks for title, blocks in sections.items() if blocks},
    )
    with atomic(target) as draft:
        draft.write_text(page, encoding="utf-8", errors="replace")
    return target, verdict


def report(
    idata: xr.DataTree,
    path: str | os.PathLike[str],
    model: pm.Model | None = None,
    *,
    progressbar: bool = True,
) -> Path:
    """Write one HTML file on a fit, which opens offline and starts with a verdict. Return its path.

    A section that cannot be computed says why. `idata` is left as it is.

    Parameters
    ----------
    path : str or Path
        Missing folders are made, and an earlier report is replaced. A netCDF file never is.
    model : pm.Model, optional
        By default the model in context, if any. With it, the report runs `check_step` and draws
        from the prior, unless the trace holds their results. It also draws from the posterior
        predictive, and solves again for smooth curves and the multiplier.
    progressbar : bool
        Whether a report of more than two seconds shows its progress.
    """
    if model is not None or pm.Model.get_context(error_if_none=False) is not None:
        model = model_of(model, "report")
    return write_report(Evidence(with_data(idata, model), model), path, progressbar)[0]
