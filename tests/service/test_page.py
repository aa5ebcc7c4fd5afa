"""The page and the API's page, in headless Chromium, with nothing but the service to talk to."""

import shutil
import zipfile

import nibabel
import numpy as np
import psutil
import pyarrow.parquet
import pytest
from conftest import HERE, require
from playwright.sync_api import expect, sync_playwright
from scanners import BARREL, table_of
from series import PATIENT, write_series, zipped
from serving import serve, table_body

from trio_gpu import Events, Scanner, simulate, simulate_scan, write_events
from trio_gpu.simulation import Cylinder, Point

expect.set_options(timeout=90_000)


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
    page.fill("#fov_mm", "140,140,140")
    page.click("#run")
    expect(page.locator("#working")).to_be_visible()
    expect(page.locator("#counts")).to_contain_text("ok2,000")
    expect(page.locator("#facts")).to_contain_text("CRT 150 ps")
    expect(page.locator("#facts")).to_contain_text("events/s")
    expect(page.locator("#working")).to_be_hidden()
    assert page.locator("#chi2 rect").count() == 41 and page.locator("#chi2 rect.beyond").count() == 1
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


def saved_image(page, path):
    with page.expect_download() as download:
        page.click("#get-image")
    download.value.save_as(path)
    return nibabel.load(path)


@pytest.mark.parametrize("width", [1280, 390])
def test_the_crosshair_reads_the_nifti_and_no_axis_is_mirrored(page, service, tmp_path, width):
    write_events(simulate(3000, Point(22, -30, 42), Scanner(crt_ps=300)), tmp_path / "e.parquet")
    (tmp_path / "s.toml").write_text("crt_ps = 300")
    page.set_viewport_size({"width": width, "height": 900})
    page.goto(service.url)
    page.check("#from-file")
    page.set_input_files("#file", tmp_path / "e.parquet")
    page.select_option("#scanner", "toml")
    page.set_input_files("#toml", tmp_path / "s.toml")
    page.fill("#fov_mm", "160,160,160")
    page.fill("#voxel_mm", "4")
    page.click("#run")
    expect(page.locator("#facts")).to_contain_text("CRT 300 ps")
    data = saved_image(page, tmp_path / "i.nii.gz").get_fdata()
    for name, (across, up) in {"transverse": (22, -30), "coronal": (22, 42), "sagittal": (-30, 42)}.items():
        box = page.locator(f"#{name}").bounding_box()
        page.click(f"#{name}", position={"x": box["width"] * (across + 80) / 160, "y": box["height"] * (80 - up) / 160})
        place, _, value = page.inner_text("#crosshair").partition(" mm: ")
        assert place == "x 22, y -30, z 42" and float(value.split()[0]) == pytest.approx(data[25, 12, 30], rel=1e-5)
        pixels = page.evaluate(f"[...{name}.getContext('2d').getImageData(0, 0, 40, 40).data]")
        brightest = np.unravel_index(np.reshape(pixels, (40, 40, 4)).sum(axis=2).argmax(), (40, 40))
        assert brightest == ((80 - up) // 4, (across + 80) // 4)
    assert page.evaluate("document.documentElement.scrollWidth") <= width


@pytest.mark.slow
def test_cancel_frees_the_cpu(page):
    with serve(max_voxel_visits=1e13) as service:
        page.goto(service.url)
        page.fill("#n", "200000")
        page.fill("#iterations", "100")
        page.click("#run")
        expect(page.locator("#doing")).to_contain_text("Iteration")
        expect(page.locator("#viewer")).to_be_visible()
        page.click("#cancel")
        expect(page.locator("#cancelled")).to_be_visible()
        assert any(psutil.Process(service.process.pid).cpu_percent(0.5) < 10 for _ in range(10))


@pytest.mark.slow
def test_a_real_scan_shows_its_cut_flow_and_a_mistake_its_banner(page, service, tmp_path):
    page.goto(service.url)
    page.check("#from-scan")
    page.fill("#seconds", "0.01")
    page.fill("#voxel_mm", "4")
    page.click("#run")
    expect(page.locator("#flow")).to_contain_text("split photon")
    expect(page.locator("#crosshair")).to_contain_text("μ 0.096/cm")
    expect(page.locator("#warnings")).to_be_hidden()
    events = simulate(1000)
    write_events(Events(events.positions_mm, events.times_ps, events.energies_kev[:, ::-1]), tmp_path / "e.csv")
    drop(page, "e.csv", (tmp_path / "e.csv").read_text())
    expect(page.locator("#error")).to_contain_text("not in the order of their hits")
    page.fill("#accept", "wrong-energies")
    page.click("#run")
    expect(page.locator("#warnings")).to_contain_text("not in the order of their hits")


def test_the_wheel_slices_and_zooms(page, service):
    page.goto(service.url)
    page.select_option("#phantom", "point")
    page.select_option("#method", "histogram")
    page.fill("#n", "2000")
    page.fill("#fov_mm", "100,100,100")
    page.click("#run")
    expect(page.locator("#image-unit")).to_have_text("vertices")
    slice = page.locator("#image-panel .transverse")
    z_mm = float(slice.locator("output").inner_text().split()[1])
    page.hover("#transverse")
    page.mouse.wheel(0, -100)
    expect(slice.locator("output")).to_have_text(f"z {z_mm + 2:g} mm")
    page.fill("#zoom", "1")
    left, right = (int(slice.locator("figcaption").inner_text().replace(",", "").split()[k]) for k in (2, 4))
    assert right - left == 50 and page.locator("#image-ticks span").count() == 5


@pytest.mark.slow
def test_a_file_goes_in_parts_and_its_fraction_survives_a_reload(page, tmp_path):
    options = {"activity_mbq": 2, "seconds": 0.15, "three_photon_fraction": 0.3, "water_cylinder": (40, 80)}
    scan = simulate_scan(Cylinder(40, 80), BARREL, **options, truth=False, output=tmp_path / "<b>.arrow")
    scan.mu_map(4).save(tmp_path / "mu.nii.gz")
    with serve(max_body_bytes=5_000_000, token="sesame") as service:
        page.goto(service.url)
        page.fill("#token", "sesame")
        page.check("#from-file")
        page.set_input_files("#file", tmp_path / "<b>.arrow")
        page.set_input_files("#map", tmp_path / "mu.nii.gz")
        page.select_option("#what", "ratio")
        page.fill("#voxel_mm", "8")
        page.fill("#iterations", "2")
        page.click("#run")
        expect(page.locator("#job")).to_be_visible()
        page.reload()
        expect(page.locator("#acquisitions")).to_contain_text("<b>.arrow")
        expect(page.locator("#fractions")).to_contain_text("The whole", timeout=240_000)
        assert float(page.inner_text("#fractions td + td").split()[0]) == pytest.approx(30, rel=0.1)
        expect(page.locator("#sigma-transverse")).to_be_visible()
        expect(page.locator("#flow")).to_contain_text("split photon")
        for button in ("#get-sigma", "#get-regions"):
            with page.expect_download() as download:
                page.click(button)
            download.value.save_as(tmp_path / download.value.suggested_filename)
        assert np.nanmedian(nibabel.load(tmp_path / "fraction.sigma.nii.gz").get_fdata()) < 0.2
        assert (tmp_path / "fraction.regions.csv").read_text().startswith("label,fraction,sigma")
        page.on("dialog", lambda dialog: dialog.accept())
        page.click("#delete")
        expect(page.locator("#shelf")).to_be_hidden()


def test_an_open_acquisition_is_followed(page, service):
    table = simulate_scan(Point(), BARREL, activity_mbq=1, seconds=0.1, three_photon_fraction=0.3).to_arrow()
    id = service.ask("POST", "").json()["id"]
    page.goto(f"{service.url}/#{id}")
    for number, rows in enumerate((table[:50_000], table[50_000:])):
        service.ask("PUT", f"/{id}/batches/{number}", table_body(rows))
        expect(page.locator("#flow")).to_contain_text(f"Singles{len(table) if number else 50_000:,}")
        expect(page.locator("#viewer")).to_be_visible()
    page.on("dialog", lambda dialog: dialog.accept())
    page.click("#close")
    expect(page.locator("#rates")).to_contain_text("closed")


def test_the_openapi_example_runs_offline(page, service):
    page.goto(f"{service.url}/docs")
    page.click(".opblock-summary-path[data-path='/v1/reconstruct']")
    page.click(".try-out__btn")
    page.click(".execute")
    expect(page.locator(".live-responses-table .response .response-col_status")).to_have_text("200")
    expect(page.locator(".live-responses-table")).to_contain_text('"position_mm"')


@pytest.mark.slow
def test_a_scanner_s_files_serve_a_simulated_scan(page, service, tmp_path):
    pyarrow.parquet.write_table(pyarrow.table(table_of(BARREL)), tmp_path / "a.parquet")
    (tmp_path / "s.toml").write_text('crystals = "a.parquet"\ncrt_ps = 250\nenergy_fwhm_at_511 = 0.1')
    page.goto(service.url)
    page.select_option("#scanner", "toml")
    page.set_input_files("#toml", [tmp_path / "a.parquet", tmp_path / "s.toml"])
    page.check("#from-scan")
    page.uncheck("#correct")
    page.fill("#seconds", "0.02")
    page.fill("#fov_mm", "auto")
    page.select_option("#method", "histogram")
    page.click("#run")
    expect(page.locator("#facts")).to_contain_text(f"{BARREL.geometry.count:,} crystals")
    expect(page.locator("#facts")).to_contain_text("CRT 250 ps")
    with page.expect_download():
        page.click("#get-vertices")


@pytest.mark.slow
def test_a_zipped_ct_is_placed_and_dicom_comes_back(page, service, tmp_path):
    scan = simulate_scan(Point(), activity_mbq=5, seconds=0.02, water_cylinder=(40, 60), output=tmp_path / "s.arrow")
    mu = scan.mu_map(4)
    write_series(tmp_path / "ct", mu.data / 0.096 * 1000 - 1000, mu.affine[:3, 3] + [0, 0, 900], (4, 4, 4))
    (tmp_path / "ct.zip").write_bytes(zipped(tmp_path / "ct"))
    page.goto(service.url)
    page.check("#from-file")
    page.set_input_files("#file", tmp_path / "s.arrow")
    page.select_option("#map-kind", "ct")
    page.set_input_files("#map", tmp_path / "ct.zip")
    page.select_option("#what", "2")
    page.select_option("#given-as", "dicom")
    page.fill("#voxel_mm", "6")
    page.click("#run")
    expect(page.locator("#error")).to_contain_text("0,0,-900")
    page.fill("#map_shift_mm", "0,0,-900")
    page.click("#run")
    with page.expect_download() as download:
        page.click("#get-dicom", timeout=90_000)
    with zipfile.ZipFile(download.value.path()) as series:
        assert PATIENT.encode() in series.read(series.namelist()[0]) and PATIENT not in page.content()
