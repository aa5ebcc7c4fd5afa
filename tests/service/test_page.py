"""The page and the API's page, in headless Chromium, with nothing but the service to talk to."""

import shutil

import nibabel
import pytest
from conftest import HERE, require
from playwright.sync_api import expect, sync_playwright
from serving import serve

expect.set_options(timeout=120_000)


@pytest.fixture
def page():
    require(chromium := shutil.which("chromium") or shutil.which("chromium-browser"), "Chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page, faults = browser.new_page(), []
        outside = lambda url: not url.startswith("http://127.0.0.1:")  # noqa: E731
        page.route(outside, lambda route: (faults.append(route.request.url), route.abort()))
        page.on("pageerror", lambda error: faults.append(error))
        yield page
        browser.close()
        assert not faults


def drop(page, name, text):
    script = "([name, text]) => { const d = new DataTransfer(); d.items.add(new File([text], name)); return d; }"
    page.dispatch_event("body", "drop", {"dataTransfer": page.evaluate_handle(script, [name, text])})


def test_simulate_see_and_download(page, service, tmp_path):
    page.goto(service.url)
    page.select_option("#phantom", "two-points")
    page.select_option("#scanner", "values")
    page.fill("[name=crt_ps]", "150")
    page.fill("#n", "2000")
    page.click("#run")
    expect(page.locator("#working")).to_be_visible()
    expect(page.locator("#counts")).to_contain_text("ok2,000")
    expect(page.locator("#facts")).to_contain_text("CRT 150 ps")
    expect(page.locator("#facts")).to_contain_text("events/s")
    expect(page.locator("#working")).to_be_hidden()
    assert page.locator("#chi2 rect").count() == 40 and page.evaluate("views.naturalWidth") > 1000
    for button in ("#get-vertices", "#get-image"):
        with page.expect_download() as download:
            page.click(button)
        download.value.save_as(tmp_path / download.value.suggested_filename)
    assert len((tmp_path / "vertices.csv").read_text().splitlines()) == 2001
    assert nibabel.load(tmp_path / "image.nii.gz").shape == (70, 70, 70)


def test_files_errors_and_the_token(page):
    with serve(token="sesame") as service:
        page.goto(service.url)
        page.click("#run")
        expect(page.locator("#error")).to_contain_text("token")
        page.fill("#token", "sesame")
        page.select_option("#method", "histogram")
        drop(page, "<i>.csv", "<b>hello</b>")
        expect(page.locator("#error")).to_contain_text("<i>.csv: found no header")
        assert page.locator("#error *").count() == 0
        drop(page, "events.csv", (HERE / "data/events.csv").read_text())
        expect(page.locator("#counts")).to_contain_text("ok3,000")
        expect(page.locator("#error")).to_be_hidden()
        page.fill("#voxel_mm", "0.2")
        page.click("#run")
        expect(page.locator("#error")).to_contain_text("over the limit")
    page.click("#run")
    expect(page.locator("#error")).to_contain_text("cannot be reached")


def test_the_openapi_example_runs_offline(page, service):
    page.goto(f"{service.url}/docs")
    page.click(".opblock-summary-path[data-path='/v1/reconstruct']")
    page.click(".try-out__btn")
    page.click(".execute")
    expect(page.locator(".live-responses-table .response .response-col_status")).to_have_text("200")
    expect(page.locator(".live-responses-table")).to_contain_text('"position_mm"')
