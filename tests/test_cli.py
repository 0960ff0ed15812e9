import subprocess
import sys

import arviz_stats
import numpy as np
import pytest
import xarray as xr

import pmpdae
from pmpdae._cli.demo import fresh_folder
from pmpdae._cli.main import main
from tests.report.traces import section, tree


@pytest.fixture(autouse=True)
def trace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tree(posterior={"a": np.ones((1, 2))}).to_netcdf("trace.nc")
    return tmp_path / "trace.nc"


@pytest.mark.slow
def test_the_demo_converges_and_shows_the_difference(tmp_path):
    command = [sys.executable, "-X", "utf8", "-m", "pmpdae", "demo"]
    run = subprocess.run(command, capture_output=True, encoding="utf-8")
    assert run.returncode == 0 and "Warning" not in run.stderr, run.stderr
    folder = tmp_path / "pmpdae-demo"
    assert str(folder) in run.stdout and "ess_bulk" in run.stdout
    assert (folder / "comparison.png").stat().st_size < 150_000

    for name, honest in ("trajectory", False), ("observed", True), ("extrapolated", True):
        idata = xr.load_datatree(folder / f"{name}.nc")
        kappa, check = idata.posterior["kappa"], idata["step_check"].attrs
        names = [each for each in ("kappa", "sigma") if each in idata.posterior]
        table = arviz_stats.summary(idata, var_names=names, round_to="none")
        assert table["r_hat"].max() <= 1.01 and table["ess_bulk"].min() >= 400
        assert not idata.sample_stats["diverging"].any()
        assert bool(abs(kappa.mean() - 1) < 3 * kappa.std()) == bool(check["ok"]) == honest
        assert "{:.3f} to {:.3f}".format(*kappa.quantile([0.05, 0.95]).values) in run.stdout
        assert check["verdict"] in " ".join(run.stdout.split())
        assert check["verdict"] in section(folder / f"{name}.html", "verdict")
        assert 'class="gap"' not in (folder / f"{name}.html").read_text("utf-8")

    assert main(["report", str(folder / "observed.nc"), "-o", "again/observed.html"]) == 0
    again = tmp_path / "again" / "observed.html"
    check = xr.load_datatree(folder / "observed.nc")["step_check"].attrs
    assert check["verdict"] in section(again, "verdict")


def test_the_demo_never_reuses_a_folder_with_results(tmp_path):
    wanted = tmp_path / "out"
    assert fresh_folder(wanted) == fresh_folder(wanted) == wanted
    (wanted / "trajectory.nc").touch()
    (tmp_path / "out-2").touch()
    assert fresh_folder(wanted) == tmp_path / "out-3"


def test_report_lands_beside_the_trace(trace, capsys):
    assert main(["report", "trace.nc"]) == 0
    out = capsys.readouterr().out
    assert "trace.html" in out
    assert out.splitlines()[0] in section(trace.with_suffix(".html"), "verdict")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("report absent.nc", "There is no file 'absent.nc'"),
        ("report .", "There is no file"),
        ("report cut.nc", "damaged or not netCDF"),
        ("report text.nc", "damaged or not netCDF"),
        ("report prior.nc", "no group 'posterior', only ['prior']"),
        ("report trace.nc -o trace.nc", "never replaces a trace"),
        ("report trace.nc -o link.html", "never replaces a trace"),
        ("report trace.nc -o trace.nc/report.html", "trace.nc"),
        ("demo -o trace.nc/results", "trace.nc"),
    ],
)
def test_bad_files_get_one_line_and_cost_nothing(trace, capsys, arguments, message):
    saved = trace.read_bytes()
    trace.with_name("cut.nc").write_bytes(saved[: len(saved) // 2])
    trace.with_name("text.nc").write_text("a,b\n1,2\n")
    trace.with_name("link.html").symlink_to(trace)
    tree(prior={"a": np.ones((1, 2))}).to_netcdf("prior.nc")
    assert main(arguments.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and trace.read_bytes() == saved


def test_help_version_and_a_bad_seed(capsys):
    assert main([]) == 0 and "demo" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert pmpdae.__version__ in capsys.readouterr().out
    with pytest.raises(SystemExit, match="2"):
        main(["demo", "--seed", "-1"])
    assert "whole number" in capsys.readouterr().err
