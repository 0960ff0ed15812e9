"""That the benchmarks compare like with like. Nothing here is timed."""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import pmpdae
from benchmarks import __main__ as command
from benchmarks import ours, tables, tasks
from benchmarks.sections import gradient, plane

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks need Linux")
all_tasks = pytest.mark.parametrize(
    "task",
    [tasks.fitzhugh_nagumo(), tasks.fitzhugh_nagumo(1), tasks.heat(20)],
    ids=["two unknowns", "one unknown", "heat"],
)


@all_tasks
def test_the_reduced_problem_is_the_constrained_one(task):
    found = ours.contender(task, pmpdae.Midpoint, 400, extrapolated=True, mode="FAST_COMPILE")
    assert max(tasks.errors(found.result, task.exact)) < 1e-5


@all_tasks
def test_diffrax_takes_the_same_implicit_steps(task):
    pytest.importorskip("diffrax")
    from benchmarks.peers import with_diffrax

    mine = ours.contender(task, pmpdae.ImplicitEuler, task.steps, mode="FAST_COMPILE")
    assert max(tasks.errors(with_diffrax.implicit_euler(task).result, mine.result)) < 1e-6


@all_tasks
def test_idas_solves_the_same_problem(task):
    pytest.importorskip("casadi")
    from benchmarks.peers import with_casadi

    found = with_casadi.contender(task, 1e-9, {})
    assert max(tasks.errors(found.result, task.exact)) < 1e-5


def test_the_first_accurate_setting_is_chosen_and_an_inaccurate_one_never():
    task = tasks.heat(5)
    good = tasks.Contender("good", None, task.exact, 1)
    state = replace(good, result=task.exact._replace(u=task.exact.u + 2e-3))
    slope = replace(good, result=task.exact._replace(gradient=task.exact.gradient * np.nan))
    assert tasks.cheapest(task, [state, slope, good, replace(good)]) is good
    with pytest.raises(RuntimeError, match="not accurate"):
        tasks.cheapest(task, [state, slope])


@pytest.mark.parametrize("name", plane.MODELS)
def test_the_scipy_loop_takes_the_same_steps(name):
    pytest.importorskip("skfem")
    model, f = plane.MODELS[name]
    problem = model(8, 0.1)
    u = pmpdae.solve(problem, pmpdae.SemiImplicitEuler(plane.END / plane.STEPS), [plane.END]).u
    np.testing.assert_allclose(u[0], plane.scipy_loop(problem, f)(), atol=1e-12)


def test_a_gradient_free_sampler_runs_no_adjoint():
    forward, adjoint = gradient.gradient_free_loops()
    assert forward > 0
    assert adjoint == 0


def test_a_ratio_on_the_wrong_side_of_its_target_is_marked():
    assert tables.at_least(9.9, 10) == ("9.90×", "≥ 10×: **missed**")
    assert tables.at_most(2.5, 3) == ("2.50×", "≤ 3×: met")


def test_the_page_has_a_place_for_every_section():
    for name in ["hardware", *command.SECTIONS]:
        assert "NEW TABLE" in tables.replace_block(PAGE.read_text(), name, "NEW TABLE")


@linux_only
def test_write_replaces_only_what_was_measured(tmp_path, monkeypatch):
    def block(name, text):
        return f"<!-- begin {name} -->\n\n{text}\n\n<!-- end {name} -->\nκ prose\n"

    page = tmp_path / "page.md"
    page.write_text(block("hardware", "old") + block("gradient", "old") + block("scale", "old"))
    monkeypatch.setattr(gradient, "measure", lambda quick: "new")
    command.main(["gradient", "--write", str(page)])
    expected = block("hardware", tables.hardware()) + block("gradient", "new")
    assert page.read_text() == expected + block("scale", "old")


@linux_only
@pytest.mark.parametrize(
    "arguments, message",
    [
        (["speed"], "no section 'speed'"),
        (["--quick", "--write", "page.md"], "not allowed with"),
        (["scale", "--write", "page.md"], "no place for hardware"),
        (["scale", "--write", "absent.md"], "No such file"),
    ],
)
def test_bad_arguments_stop_the_run_at_once(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("page.md").write_text("prose")
    with pytest.raises(SystemExit):
        command.main(arguments)
    assert message in capsys.readouterr().err
