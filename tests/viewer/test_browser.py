"""The page, in a real browser."""

import json
import shutil

import numpy as np
import pytest

import cupyrecon as cr
from cupyrecon.cli import main

webdriver = pytest.importorskip("selenium.webdriver")
pytestmark = pytest.mark.script

ROWS, COLUMNS = np.ogrid[:20, :30]
# Frame, x, y and slice can all be read from a value.
SERIES = (
    (ROWS + 20.0 * COLUMNS)[..., None]
    + 600 * np.arange(3)
    + 100 * np.arange(4)[:, None, None, None]
)
MAP = np.where(ROWS < 10, COLUMNS + 0.0, np.nan)[..., None] + np.zeros(3)
HOSTILE = '</script><img src=x onerror="document.title=1"> @SCRIPT@ & 腫'


@pytest.fixture(scope="module")
def browser():
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        pytest.skip("chromium and its driver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    for flag in ("headless=new", "no-sandbox", "disable-dev-shm-usage", "window-size=1400,1100"):
        options.add_argument(f"--{flag}")
    options.add_argument("--disable-background-networking")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


class Page:
    def __init__(self, browser, path):
        self.browser = browser
        browser.get(path.as_uri())

    def __getitem__(self, name):
        return self.browser.find_element("id", name)

    def text(self, name):
        return self[name].get_property("textContent")

    def choose(self, name, value):
        script = """const [control, value] = arguments; control.value = value;
            for (const kind of ["input", "change"]) control.dispatchEvent(new Event(kind));"""
        self.browser.execute_script(script, self[name], value)

    def drag(self, *places):
        """Through these (x, y), which is (row, column)."""
        picture, actions = self["picture"], webdriver.ActionChains(self.browser, duration=0)
        for number, (row, column) in enumerate(places):
            right, down = (
                picture.size["width"] * (column / 30 - 0.5),
                picture.size["height"] * (row / 20 - 0.5),
            )
            actions.move_to_element_with_offset(picture, round(right), round(down))
            if not number:
                actions.click_and_hold()
        actions.release().perform()

    def pixels(self, name="image"):
        script = """const c = arguments[0];
            const picture = c.getContext("2d").getImageData(0, 0, c.width, c.height);
            return [c.height, c.width, [...picture.data]];"""
        rows, columns, values = self.browser.execute_script(script, self[name])
        return np.reshape(values, (rows, columns, 4))[..., :3]

    def curve(self):
        return np.loadtxt(self.text("numbers").splitlines()[1:]).T


@pytest.fixture
def page(browser, tmp_path):
    series = tmp_path / "<b>a&b.npy"
    np.save(series, SERIES), np.save(tmp_path / "map.npy", MAP)
    quality = {"acceleration": 4, "snr": 20, "misfit": [0.02] * 4, "retention": None}
    record = {"format": "cupyrecon record", "version": 1, "warnings": [HOSTILE]}
    record["parts"] = [{"index": {}, "quality": quality}]
    record["series"] = {"shape": [1, 1, 1, 4, 20, 30, 3], "geometry": [{}], "RepetitionTime": 2.5}
    (tmp_path / f"{series.name}.json").write_text(json.dumps(record))
    assert main(["view", str(series), "--map", str(tmp_path / "map.npy")]) == 0
    yield Page(browser, tmp_path / f"{series.name}.html")
    assert [line for line in browser.get_log("browser") if line["level"] == "SEVERE"] == []
    assert browser.execute_script("return performance.getEntriesByType('resource')") == []


def test_it_shows_the_record_as_text(page):
    assert page.browser.title == page.text("title") == "<b>a&b.npy"
    assert page.text("warnings") == HOSTILE
    assert "acceleration 4.0, SNR 20" in page.text("facts")
    assert not page.browser.find_elements("css selector", "img, b")
    assert not page["reduced"].is_displayed()


def test_frames_slices_and_the_window(page):
    from selenium.webdriver.support.wait import WebDriverWait

    page.choose("black", 600), page.choose("white", 1600)
    keys = webdriver.Keys
    webdriver.ActionChains(page.browser).send_keys(keys.RIGHT, keys.RIGHT, keys.UP).perform()
    wanted = np.clip(255 * (SERIES[2, ..., 2] - 600) / 1000, 0, 255)
    np.testing.assert_allclose(page.pixels()[..., 0], wanted, atol=1)
    assert (page.text("frame-name"), page.text("slice-name")) == ("2: 5 s", "2")
    page["play"].click()
    WebDriverWait(page.browser, 20, 0.02).until(lambda _: page.text("frame-name") == "1: 2.5 s")
    page["play"].click()
    assert page.text("play") == "Play"


def test_the_curve_of_a_point_and_of_a_region_and_a_line_over_time(page):
    page.drag((4.5, 21.5))
    assert page.text("curve-name") == "At x 4, y 21, slice 1"
    np.testing.assert_allclose(page.curve(), [[0, 2.5, 5, 7.5], SERIES[:, 4, 21, 1]], atol=0.05)
    page.drag((6, 3), (6, 9), (14, 9), (14, 3))
    assert page.text("curve-name") == "Mean of 48 pixels"
    np.testing.assert_allclose(page.curve()[1], SERIES[:, 6:14, 3:9, 1].mean((1, 2)), atol=0.05)
    assert page.text("map-values") == "map.npy 5.5"
    assert len(page.browser.find_elements("css selector", "#curve circle")) == 4
    page["draw-line"].click(), page.choose("black", 0), page.choose("white", 2550)
    page.drag((2.5, 10), (2.5, 20))
    np.testing.assert_allclose(
        page.pixels("profile")[..., 0], SERIES[:, 2, 10:20, 1].T / 10, atol=1
    )


def test_a_map_lies_over_the_image_except_where_it_is_nan(page):
    plain = page.pixels()
    page.choose("map", 0), page.choose("opacity", 1)
    page.choose("map-low", 0), page.choose("map-high", 29)
    coloured = page.pixels()
    np.testing.assert_array_equal(coloured[10:], plain[10:])
    assert coloured[0, [0, -1]].tolist() == [[68, 1, 84], [253, 231, 37]]


def test_a_large_series_is_reduced_and_says_so(browser, tmp_path, monkeypatch):
    monkeypatch.setattr("cupyrecon.cli.view.MOST_VALUES", 100_000)
    cr.save(tmp_path / "a.nii", np.ones((4, 300, 280)) * np.arange(1, 5)[:, None, None])
    assert main(["view", str(tmp_path / "a.nii"), "-o", str(tmp_path / "a.html")]) == 0
    page = Page(browser, tmp_path / "a.html")
    assert "each pixel is the mean of 2 × 2" in page["reduced"].text
    assert page.pixels().shape == (150, 140, 3)
    np.testing.assert_allclose(page.curve()[1], [1, 2, 3, 4], atol=1e-3)
