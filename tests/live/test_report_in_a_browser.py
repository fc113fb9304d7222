"""The report in Chromium, at a laptop's width and a phone's. It leaves a picture of each."""

import shutil
import subprocess

import pytest
from playwright.sync_api import sync_playwright

from deploy.local.stack import COMMAND
from tests.support.sites import write_sites

pytestmark = pytest.mark.live


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium")):
        pytest.skip("there is no chromium on PATH")
    # It may look up no name at all.
    flags = ["--host-resolver-rules=MAP * ~NOTFOUND", "--disable-quic"]
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=flags)


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    log, config = write_sites(folder)
    flags = [f"--config={config}", "--scale=0.5,1.5", f"--report={folder}/report.html"]
    subprocess.run([*COMMAND, "compare", log, *flags], check=True, capture_output=True)
    return folder / "report.html"


@pytest.mark.parametrize(("width", "height"), [(1366, 768), (360, 740)])
def test_it_leads_with_the_answer_and_fits_the_screen(browser, report, width, height):
    page, faults = browser.new_page(viewport={"width": width, "height": height}), []
    page.on("console", lambda message: faults.append(message.text))
    page.on("request", lambda one: faults.extend({one.url} - {report.as_uri()}))
    page.goto(report.as_uri())
    page.screenshot(path=report.with_name(f"{width}.png"), full_page=True)

    leaders = page.locator("table").first
    roles = ["configured", "the simple rule", "the best rival", "in hindsight"]
    assert leaders.locator("tbody small").all_inner_texts() == roles
    assert leaders.bounding_box()["y"] + leaders.bounding_box()["height"] < height
    assert page.locator(".limits tbody tr").first.inner_text().startswith("depot · plugs")
    assert page.get_by_role("heading", name="Key <b>quiet</b>").is_visible()

    last = page.get_by_role("cell", name="posted", exact=True)
    assert not last.is_visible()
    page.get_by_text("All policies").click()
    assert last.is_visible()
    too_wide = "all => all.filter(one => one.scrollWidth > one.clientWidth).length"
    assert page.locator("html, .scroll").evaluate_all(too_wide) == 0
    assert set(page.locator("img").evaluate_all("all => all.map(i => i.naturalWidth > 0)")) == {
        True
    }
    assert faults == []
