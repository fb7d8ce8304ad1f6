"""What the viewer is given: the sets at each stop of its slider, and the figures beside them."""

import json
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from monai_consema import calibrate, evaluate
from monai_consema.data.grid import Grid
from monai_consema.morphology.boxes import whole_box
from monai_consema.morphology.cropped_mask import CroppedMask
from monai_consema.parallel import Executor
from monai_consema.report import html_rendering, write_report
from monai_consema.report.case_drawing import Scene
from monai_consema.report.case_gallery import Pick, views_of
from monai_consema.report.level_map import LevelMap
from tests import cohorts, oracle
from tests.cohorts import line_pair
from tests.report.pages import Page, cells_of, set_of
from tests.variants import VARIANTS, variant_pairs


def view_of(calibration, pair, room=1e6):
    evaluation = evaluate(calibration, [pair])
    (row,), entry = evaluation.sources.values(), calibration.entries[0]
    pick = Pick(row, None, entry, "", "", evaluation.outcomes()[0].score)
    views = views_of(calibration, evaluation.plan, [pick], room, Executor())
    return json.loads(views[0].data), evaluation.outcomes()[0]


def number(text):
    return float(text.split()[0].replace(",", ""))


@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.filterwarnings("ignore:.*were calibration cases")
def test_one_map_holds_the_set_of_every_stop(name):
    calibration = calibrate(variant_pairs(name), **VARIANTS[name])
    view, outcome = view_of(calibration, variant_pairs(name, 1, first=100)[0])
    for index, stop in enumerate(view["stops"]):
        facts = dict(stop["facts"])
        sizes = [set_of(view, index, layer).sum() for layer in range(len(view["layers"]))]
        stated = [number(facts["Core's area"])] if "Core's area" in facts else []
        if "Added area" in facts:
            stated.insert(0, number(view["predicted"]) + number(facts["Added area"]))
        assert sizes == stated
        if stop["calibrated"]:
            assert (stop["probability"], sizes[0]) == ("90%", outcome.set_size)
            verdict = None if name == "risk" else "no," if outcome.loss else "yes"
            assert facts.get("Enough for this case", "")[:3] == (verdict or "")
    assert sum(stop["calibrated"] for stop in view["stops"]) == 1
    assert (len(view["stops"]) == 1) == (name == "risk")


@pytest.mark.parametrize("options", [{}, {"delta": 0.3}, {"alpha": 0.13}])
def test_a_stop_has_the_margin_that_calibrating_for_it_gives(options):
    pairs = [line_pair(gap) for gap in range(30)]
    view, _ = view_of(calibrate(pairs, tau=1, **options), line_pair(20, 41))
    assert len(view["stops"]) > 7
    for stop in view["stops"]:
        alpha = round(1 - float(stop["probability"][:-1]) / 100, 6)
        margin = calibrate(pairs, tau=1, **options | {"alpha": alpha}).margins["1"]
        facts = dict(stop["facts"])
        assert number(facts["Margin"]) == margin
        assert (
            facts["Enough for this case"]
            == f"{'yes' if margin >= 20 else 'no'}, it needs 20 voxels"
        )


@pytest.mark.filterwarnings("ignore:.*margin is infinite")
def test_an_infinite_margin_is_shown_as_the_whole_image():
    pairs = [line_pair(gap) for gap in range(8)] + [(0 * line_pair(1)[0], line_pair(1)[1])]
    view, _ = view_of(calibrate(pairs), line_pair(3, 41))
    last = view["stops"][-1]
    assert (last["calibrated"], dict(last["facts"])["Margin"]) == (True, "infinite")
    assert set_of(view, len(view["stops"]) - 1).sum() == 3 * 41


@given(st.integers(0, 999), st.tuples(*[st.integers(1, 7)] * 3), st.sampled_from("CF"))
def test_a_coarse_cell_shows_an_error_if_and_only_if_it_holds_one(seed, shape, order):
    rng, fine = np.random.default_rng(seed), (7, 9, 8)
    pred, truth = (np.asarray(rng.random(fine) < 0.03, order=order) for _ in "py")
    for kind, sets in (
        ("outer", [oracle.grow(pred, margin) for margin in range(3)]),
        ("inner", [pred & (rng.random(fine) < 0.5), pred]),
    ):
        scene = Scene(
            kind,
            CroppedMask.of(pred),
            CroppedMask.of(truth),
            CroppedMask.of(pred),
            Grid(3, None),
            None,
        )
        level_map = LevelMap(scene, whole_box(fine))
        for conformal in sets:
            level_map.add(CroppedMask.of(conformal))
        cells = level_map.cells(shape)
        for index, conformal in enumerate(sets):
            shown, true = cells & 15 >= len(sets) - index, cells & 32 > 0
            errors = truth & ~conformal if kind == "outer" else conformal & ~truth
            expected = np.zeros(shape, bool)
            expected[tuple(((np.argwhere(errors) + 0.5) * shape // fine).astype(int).T)] = True
            assert np.array_equal(true & ~shown if kind == "outer" else shown & ~true, expected)


def test_a_view_fits_its_room_and_keeps_a_lone_missed_voxel():
    pred = np.random.default_rng(0).random((90, 90, 40)) < 0.002
    pred[70:] = False
    truth = pred.copy()
    truth[89, 45, 17] = True
    calibration = calibrate([(pred, oracle.grow(pred, 2))], alpha=0.5, tau=1)
    view, outcome = view_of(calibration, (pred, truth), room=4000)
    assert view["coarse"]
    assert 1500 < len(json.dumps(view, separators=",:")) < 4000
    missed = (cells_of(view) & 32 > 0) & ~set_of(view, 0)
    assert np.argwhere(missed)[:, 0].tolist() == [view["start"]]
    assert number(dict(view["stops"][0]["facts"])["Added volume"]) == outcome.set_size - pred.sum()


@pytest.mark.filterwarnings("ignore:.*do not touch")
def test_a_page_keeps_to_its_limit_and_says_what_it_leaves_out(tmp_path, monkeypatch):
    for name, size in {"PAGE": 200_000, "FIGURE": 120_000, "TABLE": 600}.items():
        monkeypatch.setattr(html_rendering, f"{name}_BYTES", size)
    cases = cohorts.pairs(9, shape=(60, 60, 12), values=[1])
    folders = cohorts.write_cohort(tmp_path, [(pred, np.roll(y, 50, 0)) for pred, y in cases])
    for index in range(9):
        noise = np.random.default_rng(index).random((60, 60, 12), "f4")
        cohorts.save(tmp_path / "scans" / f"case{index:02d}.nii.gz", noise)
    pairs = zip(*(sorted(folder.iterdir()) for folder in folders), strict=True)
    evaluation = evaluate(calibrate(cohorts.pairs(9, values=[1]), spacing=cohorts.SPACING), pairs)
    write_report(evaluation, tmp_path / "r.html", images=tmp_path / "scans")
    page = Page(tmp_path / "r.html")
    assert 100_000 < (tmp_path / "r.html").stat().st_size <= 200_000
    assert len(page.views) >= 4
    assert all(view["coarse"] and view["scan"] for view in page.views)
    assert "The last 5 rows are left out" in page.text


@pytest.mark.slow
def test_many_labels_over_noise_stay_within_ten_megabytes(cli, tmp_path):
    rng, shape = np.random.default_rng(0), (160, 160, 60)
    for index, side in product(range(12), ("pred", "truth")):
        labels = rng.integers(1, 14, shape, "u1") * (rng.random(shape) < 0.01)
        cohorts.save(tmp_path / side / f"case{index}.nii.gz", labels)
        cohorts.save(tmp_path / "scans" / f"case{index}.nii", rng.random(shape, "f4"))
    pred, truth, scans, file = (tmp_path / name for name in ("pred", "truth", "scans", "c.json"))
    cli("calibrate", pred, truth, "-o", file, "--tau", "0.5", "--side", "both")
    common = ["--images", scans, "--workers", "2", "--report"]
    cli("evaluate", file, pred, truth, *common, tmp_path / "evaluated.html")
    cli("apply", file, pred, "-o", tmp_path / "out", *common, tmp_path / "applied.html")
    for name, views in (("evaluated.html", 96), ("applied.html", 24)):
        assert 5e6 < (tmp_path / name).stat().st_size <= 10e6
        assert len(Page(tmp_path / name).views) == views
