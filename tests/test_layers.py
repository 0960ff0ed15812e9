"""No import runs back up the layers of docs/architecture.md."""

import ast
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "pmpdae"
LAYERS = [
    "_types",
    "_kernels",
    "_graphs",
    "_forms",
    "_analysis",
    "_problem",
    "_mesh",
    "_schemes",
    "_solver",
    "_ops",
    "fem",
    "models",
    "_bayes",
    "_check",
    "_results",
    "plots",
    "_report",
    "_cli",
    "__main__",
]


def layer_of(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = []
        if isinstance(node, ast.ImportFrom):
            names = [f"{node.module}.{each.name}" for each in node.names]
        elif isinstance(node, ast.Import):
            names = [each.name for each in node.names]
        for name in names:
            package, *inner = name.split(".")
            if package == "pmpdae" and inner and inner[0] in LAYERS:
                yield inner[0]


def test_each_layer_imports_only_from_those_before_it():
    sources = [path for path in PACKAGE.rglob("*.py") if layer_of(path) != "__init__"]
    assert {layer_of(path) for path in sources} <= set(LAYERS)
    backwards = [
        (str(path.relative_to(PACKAGE)), layer)
        for path in sources
        for layer in imported_layers(path)
        if LAYERS.index(layer) > LAYERS.index(layer_of(path))
    ]
    assert backwards == []
