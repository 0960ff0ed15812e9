"""That the benchmarks compare like with like. Nothing here is timed."""

import sys
from functools import cache
from importlib import import_module

import numpy as np
import pytest

import pmpdae
from benchmarks import __main__ as command
from benchmarks import ladders, ours, page, tasks
from benchmarks.findings import Findings, at_least, at_most
from benchmarks.sections import fields, gradient, plane

small_tasks = pytest.mark.parametrize("key", ["seir", "neuron", "heat", "akzo"])


@cache
def task_of(key):
    return tasks.heat(8) if key == "heat" else tasks.TASKS[key]()


@small_tasks
def test_the_reduced_problem_is_the_constrained_one(key):
    task = task_of(key)
    assert task.error(ours.adaptive(task, pmpdae.Radau).sketch(1e-9).result) < 1e-6


@small_tasks
@pytest.mark.parametrize("peer", ["casadi", "pydiffsol"])
def test_a_peer_solves_the_same_problem_at_each_tolerance(peer, key):
    pytest.importorskip(peer)
    module, task = import_module(f"benchmarks.peers.with_{peer.removeprefix('py')}"), task_of(key)
    at = module.solver(task).sketch if peer == "casadi" else module.solver(task, "bdf").at
    loose, tight = at(1e-4), at(1e-10)
    assert task.error(tight.result) < 1e-5 < task.error(loose.result)
    if peer == "pydiffsol":  # whose copies share their tolerances, unless they are deep
        np.testing.assert_array_equal(loose.run()[1], loose.result.gradient)


def test_diffrax_solves_the_same_problem():
    pytest.importorskip("diffrax")
    from benchmarks.peers import with_diffrax

    task = task_of("neuron")
    assert task.error(with_diffrax.adaptive(task, "Tsit5").at(1e-9).result) < 1e-6


def test_an_error_counts_in_a_state_and_in_the_gradient():
    task = task_of("seir")
    u, slope = task.exact
    assert task.error(tasks.Result(u, 1.01 * slope)) == pytest.approx(0.01)
    assert task.error(tasks.Result(u + 0.01 * task.scale, slope)) >= 0.01
    assert task.error(tasks.Result(u, np.nan * slope)) == np.inf


def test_a_lucky_setting_is_not_chosen():
    errors = enumerate([1e-2, 1e-7, 1e-2, 1e-4, 1e-6, 1e-6, np.inf])
    assert ladders.settled(errors, [1e-3, 1e-5, 1e-8]) == {1e-3: 3, 1e-5: 4}


@pytest.mark.parametrize("name", plane.MODELS)
def test_the_scipy_loop_takes_the_same_steps(name):
    pytest.importorskip("skfem")
    model, f = plane.MODELS[name]
    problem = model(8, 0.1)
    u = pmpdae.solve(problem, pmpdae.SemiImplicitEuler(plane.END / plane.STEPS), [plane.END]).u
    np.testing.assert_allclose(u[0], plane.scipy_loop(problem, f)(), atol=1e-12)


@pytest.mark.parametrize("peer", ["scipy", "casadi", "pydiffsol"])
def test_a_peer_solves_the_same_plate(peer):
    pytest.importorskip("skfem")
    pytest.importorskip(peer)
    from benchmarks import meshes
    from benchmarks.peers import on_the_plate as peers
    from benchmarks.sections.plate import error

    plate = meshes.plate(3)
    exact, problem = plate.case(pmpdae.Radau()).compiled("FAST_COMPILE")(), peers.Reduced(plate)
    runs = {
        "scipy": lambda: [peers.by_hand(problem, each, 512) for each in peers.POLES],
        "casadi": lambda: [peers.by_idas(problem, 1e-7)],
        "pydiffsol": lambda: [x(problem)(1e-7) for x in (peers.diffsol_adjoint, peers.diffsol_klu)],
    }
    assert max(error(run(), exact) for run in runs[peer]()) < 1e-5


def test_the_diffusing_field_keeps_its_mass_and_levels_out():
    u = pmpdae.solve(fields.line(40, 1.0), pmpdae.Radau(), [0.05, 2]).u
    np.testing.assert_allclose(u.mean("state"), 1, rtol=1e-9)
    np.testing.assert_allclose(u[-1], 1, rtol=1e-5)


def test_a_gradient_free_sampler_runs_no_adjoint():
    forward, adjoint = gradient.gradient_free_loops()
    assert forward > 0
    assert adjoint == 0


@pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks need Linux")
def test_writing_replaces_what_was_measured_and_marks_a_miss(tmp_path):
    (tmp_path / "docs").mkdir()
    places = {
        "README.md": ["headline"],
        "docs/performance.md": ["hardware", "targets", "leads", "digits"],
    }
    for name, each in places.items():
        (tmp_path / name).write_text("".join(f"<!-- begin {x} --><!-- end {x} -->" for x in each))
    blocks = {"leads": "LEADS", "digits": "DIGITS", "headline": "HEADLINE"}
    for section, findings in [
        ("second", Findings([at_most("kept", 2.5, 3)], {"table": [{"a": 1 / 3, "b": "x, y"}]})),
        ("first", Findings([at_least("stale", 1.0, 10)])),
        ("first", Findings([at_least("fresh", 9.9, 10)], blocks=blocks)),
    ]:
        page.write(tmp_path, section, findings, ["first", "second"])
    text = (tmp_path / "docs/performance.md").read_text()
    assert "| fresh | 9.90× | ≥ 10× | **missed** |\n| kept | 2.50× | ≤ 3× | met |" in text
    assert "stale" not in text and "LEADS" in text and "DIGITS" in text
    assert "HEADLINE" in (tmp_path / "README.md").read_text()
    assert (tmp_path / "docs/performance/table.csv").read_text() == 'a,b\n0.3333,"x, y"\n'


@pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks need Linux")
@pytest.mark.parametrize(
    "arguments, message",
    [(["speed"], "no section 'speed'"), (["--quick", "--write"], "not allowed with")],
)
def test_bad_arguments_stop_the_run_at_once(arguments, message, capsys):
    with pytest.raises(SystemExit):
        command.main(arguments)
    assert message in capsys.readouterr().err
