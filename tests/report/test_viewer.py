"""The report in Chromium: what is on its canvas, against SciPy."""

import base64
import io
import os
import shutil

import numpy as np
import pytest
from PIL import Image
from selenium import webdriver
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.wheel_input import ScrollOrigin
from selenium.webdriver.support.wait import WebDriverWait

from monai_consema.cli import main
from tests import cohorts, oracle
from tests.report.pages import HOSTILE

SHAPE = (12, 10, 9)
MISSED, RECOVERED, FOUND = (216, 27, 96), (254, 97, 0), (120, 94, 240)
PREDICTED, MARGIN, GROUND = (30, 136, 229), (143, 195, 242), (20, 22, 26)
SCAN = np.indices(SHAPE).T @ np.array([1.0, 2, 5], "f4")


def pair(reach):
    """Its window is the whole image, and it has no symmetry."""
    pred, truth = np.zeros((2, *SHAPE), "u1")
    pred[0, 0, 0] = pred[-1, -1, -1] = pred[2:4, 3:6, 4] = truth[3 : 4 + reach, 4:6, 4] = 1
    return pred, truth


CALIBRATION, NEW = [pair(seed % 7) for seed in range(19)], [pair(8), pair(1)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("viewer")
    held_out = cohorts.write_cohort(root / "held_out", CALIBRATION)
    new = cohorts.write_cohort(root, NEW)
    for side in new:
        (side / "case00.nii.gz").rename(side / f"{HOSTILE}.nii.gz")
    for name in (HOSTILE, "case01"):
        cohorts.save(root / "scans" / f"{name}.nii.gz", SCAN.T)
    file, scans = root / "c.json", ["--images", root / "scans"]
    for command in (
        ["calibrate", *held_out, "-o", file, "--element", "ball", "--alpha", "0.2"],
        ["evaluate", file, *new, "--report", root / "evaluated.html"],
        ["apply", file, new[0], "-o", root / "out", *scans, "--report", root / "applied.html"],
    ):
        assert main([*command, "--workers", "1"]) == 0
    return root


@pytest.fixture(scope="module")
def chromium():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not (program and (driver := shutil.which("chromedriver"))):
        pytest.skip("Chromium and its driver are not installed")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    flags = "headless disable-gpu disable-background-networking disable-component-update"
    for flag in [*flags.split(), "window-size=1200,1600", *["no-sandbox"] * (os.geteuid() == 0)]:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield browser


class Viewer:
    def __init__(self, browser, path):
        self.browser = browser
        browser.get(path.as_uri())
        self.wait()

    def __getitem__(self, name):
        return self.browser.find_element("class name", name)

    def wait(self):
        waiting = WebDriverWait(self.browser, 30, 0.02)
        waiting.until(lambda _: self["viewer"].get_attribute("aria-busy") == "false")

    def picture(self):
        """The middle of each cell, with x to the right and y upwards as in the file."""
        script = "return document.querySelector('.frame canvas').toDataURL()"
        png = base64.b64decode(self.browser.execute_script(script).split(",")[1])
        pixels = np.asarray(Image.open(io.BytesIO(png)).convert("RGB"))
        zoom = len(pixels) // SHAPE[1]
        return pixels[zoom // 2 :: zoom, zoom // 2 :: zoom][::-1].swapaxes(0, 1)


def expected(case, alpha):
    pred, truth = (mask > 0 for mask in case)
    ball = {"element": "ball", "spacing": cohorts.SPACING}
    margin = oracle.quantile([oracle.score(*pair, **ball) for pair in CALIBRATION], alpha)
    grown = oracle.grow(pred, margin, **ball)
    parts = truth & ~grown, truth & ~pred, truth, pred, grown
    colours = np.select(
        [part[..., None] for part in parts], [MISSED, RECOVERED, FOUND, PREDICTED, MARGIN], GROUND
    )
    added = (grown.sum() - pred.sum()) * np.prod(cohorts.SPACING) / 1000
    return colours, f"Margin\n{margin:.3g} mm\nAdded volume\n{added:.3g} mL"


def test_the_slider_changes_the_set_and_marks_the_calibrated_value(chromium, folder):
    viewer = Viewer(chromium, folder / "evaluated.html")
    assert viewer["probability"].text == viewer["calibrated"].text == "80%"
    assert "needs fresh cases" in viewer["stops"].text
    viewer["stop"].send_keys(Keys.HOME)
    for alpha in (0.5, 0.4, 0.3, 0.25, 0.2, 0.15, 0.1, 0.075, 0.05):
        colours, facts = expected(NEW[0], alpha)
        assert viewer["probability"].text == f"{100 - 100 * alpha:g}%"
        assert np.array_equal(viewer.picture(), colours[:, :, 4])
        assert facts in viewer["facts"].text
        assert viewer["other"].is_displayed() == (alpha != 0.2)
        viewer["stop"].send_keys(Keys.RIGHT)
    assert viewer["probability"].text == "95%"
    assert chromium.get_log("browser") == []


def test_the_wheel_and_the_keys_go_through_slices_and_cases(chromium, folder):
    viewer = Viewer(chromium, folder / "evaluated.html")
    assert viewer["cases"].get_attribute("value") == HOSTILE
    assert viewer["frame"].text.split() == ["R", "A"]
    size = viewer["frame"].size
    assert size["width"] / size["height"] == pytest.approx(12 * 0.75 / 10, rel=0.01)
    viewer["next"].click()
    viewer.wait()
    colours, _ = expected(NEW[1], 0.2)
    viewer["slice"].send_keys(Keys.HOME)
    for index in range(SHAPE[2]):
        WebDriverWait(chromium, 30, 0.02).until(
            lambda _, at=index: viewer["place"].text == f"Axial slice {at} of 9"
        )
        assert np.array_equal(viewer.picture(), colours[:, :, index])
        ActionChains(chromium).scroll_from_origin(
            ScrollOrigin.from_element(viewer["frame"]), 0, 50
        ).perform()


def test_the_scan_lies_under_its_mask_on_every_slice(chromium, folder):
    viewer = Viewer(chromium, folder / "applied.html")
    low, high = np.percentile(SCAN, (1, 99))
    grey = 255 * (SCAN.T.clip(low, high) - low) / (high - low)
    viewer["slice"].send_keys(Keys.HOME)
    tinted = np.ptp(viewer.picture(), axis=-1) > 10
    assert np.array_equal(tinted, (expected(NEW[0], 0.2)[0][:, :, 0] != GROUND).any(axis=-1))
    viewer["alone"].click()
    for index in range(SHAPE[2]):
        assert abs(viewer.picture()[..., 0] - grey[:, :, index]).max() < 8
        viewer["slice"].send_keys(Keys.RIGHT)
    assert chromium.get_log("browser") == []


@pytest.mark.parametrize("name", ["evaluated.html", "applied.html"])
@pytest.mark.parametrize(
    ("command", "key", "on", "off"),
    [
        ("setScriptExecutionDisabled", "value", True, False),
        ("setEmulatedMedia", "media", "print", ""),
    ],
)
def test_it_reads_without_scripts_and_in_print(chromium, folder, name, command, key, on, off):
    chromium.execute_cdp_cmd(f"Emulation.{command}", {key: on})
    try:
        chromium.get((folder / name).as_uri())
        text = chromium.find_element("tag name", "body").text
        widths = [p.get_property("naturalWidth") for p in chromium.find_elements("tag name", "img")]
    finally:
        chromium.execute_cdp_cmd(f"Emulation.{command}", {key: off})
    assert "with probability at least 80%" in text
    assert HOSTILE in text
    assert "Look through" not in text
    assert len(widths) >= 2
    assert min(widths) > 200
