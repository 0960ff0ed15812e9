"""The manual's code runs, its links lead somewhere, and its signatures are the real ones."""

import inspect
import re
import runpy
from functools import reduce
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import pmpdae

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text_of(page):
    return page.read_text(encoding="utf-8")


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", text_of(page), re.S | re.M))


def run(page, folder, monkeypatch):
    monkeypatch.chdir(folder)
    Path("page.py").write_text(code_of(page), encoding="utf-8")
    try:
        return runpy.run_path(str(folder / "page.py"))
    finally:
        plt.close("all")


def test_the_readme_leads_to_a_report(tmp_path, monkeypatch, capsys):
    posterior = run(PAGES[0], tmp_path, monkeypatch)["idata"].posterior
    for name, truth in ("k", 0.5), ("c", 2.0):
        assert abs(posterior[name].mean() - truth) < 3 * posterior[name].std() < 0.4 * truth
    printed = capsys.readouterr().out
    assert "The tolerances are fine" in printed and "The mesh is fine" in printed
    page = text_of(tmp_path / "report.html")
    assert "no larger or more systematic" in page and "could not be computed" not in page


@pytest.mark.parametrize("page", [*filter(code_of, PAGES[1:])], ids=lambda page: page.name)
def test_a_page_passes_its_own_assertions(page, tmp_path, monkeypatch):
    assert "assert " in code_of(page)
    run(page, tmp_path, monkeypatch)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text_of(page)):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(target), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]


def test_the_reference_gives_every_name_with_its_signature():
    text = text_of(ROOT / "docs" / "reference.md")
    for name in [*pmpdae.__all__, *pmpdae.models.__all__]:
        assert re.search(rf"[`.]{name}[`(.]", text), name
    rows = re.findall(r"^\| `([\w.]+)(\(.*?\))` \|", text, re.M)
    assert len(rows) > 15
    for name, written in rows:
        found = inspect.signature(reduce(getattr, name.split("."), pmpdae))
        bare = [each.replace(annotation=each.empty) for each in found.parameters.values()]
        assert written == str(inspect.Signature(bare))
