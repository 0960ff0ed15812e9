"""pyproject.toml lists what the code needs."""

import ast
import sys
import tomllib
from importlib.metadata import packages_distributions, version
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
SETTINGS = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
REQUIRED = [Requirement(each) for each in SETTINGS["project"]["dependencies"]]
SOURCES = [*ROOT.glob("pmpdae/**/*.py"), *ROOT.glob("models/*.py")]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            names = (
                [node.module] if isinstance(node, ast.ImportFrom) else [x.name for x in node.names]
            )
            yield from (name.partition(".")[0] for name in names if name)


def test_every_import_is_declared():
    declared = {canonicalize_name(each.name) for each in REQUIRED}
    modules = {name for path in SOURCES for name in imported(path)}
    modules -= {"pmpdae", "jax", "skfem", *sys.stdlib_module_names}  # the two come with extras
    owners = packages_distributions()
    assert {x for x in modules if declared.isdisjoint(map(canonicalize_name, owners[x]))} == set()


def test_the_installed_versions_are_allowed():
    assert [each for each in REQUIRED if version(each.name) not in each.specifier] == []


def test_every_folder_is_in_the_wheel():
    folders = {".".join(x.parent.relative_to(ROOT).parts) for x in ROOT.glob("pmpdae/**/*.py")}
    assert set(SETTINGS["tool"]["setuptools"]["packages"]) == folders | {"pmpdae.models"}
