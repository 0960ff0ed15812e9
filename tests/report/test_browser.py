"""A saved trace with hostile names, through the command line and into Chromium."""

import base64
import shutil

import pytest

from pmpdae._cli.main import main
from tests.report.traces import HOSTILE, LABELS, awkward

playwright = pytest.importorskip("playwright.sync_api")
OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        pytest.skip("needs chromium on PATH")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=program, args=OFFLINE)
        yield browser
        browser.close()


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    trace = tmp_path_factory.mktemp("browser") / "awkward.nc"
    awkward().to_netcdf(trace)
    assert main(["report", str(trace)]) == 0
    return trace.with_suffix(".html").as_uri()


@pytest.fixture(params=[1280, 360])
def page(request, browser, address):
    page = browser.new_page(viewport={"width": request.param, "height": 800}, offline=True)
    page.goto(address)
    yield page
    page.close()


def test_it_is_whole_and_needs_nothing_else(page, address):
    events = []
    page.on("request", lambda request: events.append(request.url))
    page.on("console", lambda message: events.append(message.text))
    page.reload()
    assert [each for each in events if not each.startswith("data:")] == [address]
    assert "could not be computed" not in page.inner_text("body")
    for part in "ranks", "energy", "fit", "parameters", "trajectory", "solver-error":
        assert page.locator(f"#{part} img").count() > 0
    assert page.evaluate("[...document.images].every(i => i.naturalWidth > 0 && i.alt)")


def test_names_stay_text(page):
    text = page.inner_text("body")
    assert all(name in text for name in [*HOSTILE, *LABELS, "sub::u"])
    assert page.locator("b, i, script, img[src=x]").count() == 0
    assert page.title() == "awkward · pmpdae"


def test_letters_that_matplotlib_lacks_are_left_to_the_browser(page):
    address = page.locator("#trajectory img[alt*='温度']").first.get_attribute("src")
    assert address.startswith("data:image/svg")
    assert "温度" in base64.b64decode(address.split(",")[1]).decode()


def test_it_fits_the_window_and_opens_on_the_verdict(page):
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    assert page.locator("dt").all_inner_texts() == [
        "Did the chains converge?",
        "Is the step fine enough?",
        "Does the model fit?",
        "What did the data determine?",
        "Did the data inform σ?",
    ]
    assert page.locator("dt").nth(2).bounding_box()["y"] < 780
    # Pictures are drawn at 150 dots to the inch, with 11-point labels.
    scale = page.evaluate("Math.min(...[...document.images].map(i => i.width / i.naturalWidth))")
    assert scale * 11 * 150 / 72 >= 11
    page.click("nav >> text=Trajectory")
    assert abs(page.locator("#trajectory").bounding_box()["y"]) < 2
