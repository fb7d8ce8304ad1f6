import numpy as np
import pytest
from matplotlib.colors import to_rgba

from monai_consema import calibrate, evaluate
from monai_consema.report import (
    plot_case,
    plot_doubt,
    plot_hardest_cases,
    plot_missed_lesions,
    plot_scores,
    plot_tradeoff,
    plot_typical_cases,
    write_report,
)
from tests import cohorts, oracle
from tests.cohorts import line_pair
from tests.report.pages import HOSTILE, Page
from tests.variants import VARIANTS, variant_pairs


@pytest.fixture
def report(cli, calibration_file, tmp_path):
    folders = cohorts.write_cohort(tmp_path / "test", cohorts.pairs(3, first=50))
    for folder in folders:
        (folder / "case00.nii.gz").rename(folder / f"{HOSTILE}.nii.gz")
    cli(
        "evaluate",
        calibration_file,
        *folders,
        "--report",
        tmp_path / "r.html",
        "--images",
        folders[1],
    )
    return tmp_path / "r.html"


def test_it_needs_no_network_and_names_stay_text(report):
    page = Page(report)
    assert [source[:22] for source in page.sources] == ["data:image/png;base64,"] * 8
    assert not {"link", "iframe"} & set(page.tags)
    assert page.tags.count("script") - 1 == len(page.views) == 6
    assert HOSTILE in page.text


@pytest.mark.parametrize(
    ("gaps", "length", "verdict"),
    [
        ([3] * 40, 41, "consistent with the promise of 90%. With 95% confidence, coverage is at"),
        ([3] * 16 + [30] * 4, 41, "too few test cases"),
        ([3] * 8 + [30] * 12, 41, "falls short"),
        (range(10), 40, "no independent test"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*were calibration cases")
def test_it_leads_with_the_verdict_and_the_guarantee(gaps, length, verdict, tmp_path):
    calibration = calibrate(map(line_pair, range(19)), tau=1)
    write_report(
        evaluate(calibration, [line_pair(gap, length) for gap in gaps]), tmp_path / "r.html"
    )
    text = Page(tmp_path / "r.html").text
    assert text.index(verdict) < text.index(calibration.guarantee) < text.index("coverage95%")


@pytest.mark.parametrize(
    ("name", "phrase"),
    [
        ("risk", "misses is at most 10% on average"),
        ("delta", "this very calibration with 80% confidence"),
        ("joint", "all labels at once"),
        ("per lesion", "every true lesion"),
        ("inner", "at most 10% of the prediction's volume"),
        ("both", "together with that"),
        ("threshold", "at least 1 minus the margin"),
        ("negative ball", "eroded if it is negative"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*were calibration cases")
def test_each_promise_has_its_sentence_and_picture(name, phrase, tmp_path):
    calibration = calibrate(
        variant_pairs(name), labels=None if name == "joint" else [1], **VARIANTS[name]
    )
    evaluation = evaluate(calibration, variant_pairs(name, count=2, first=100))
    write_report(evaluation, tmp_path / "r.html")
    assert phrase in Page(tmp_path / "r.html").text
    rows = plot_hardest_cases(evaluation).subfigs
    legends = [text.get_text() for row in rows for text in row.legends[0].texts]
    assert ("core, true" in legends) == (name in ("inner", "both"))
    assert ("recovered" in legends) == (name != "inner")


@pytest.mark.filterwarnings("ignore:.*margin is infinite")
def test_groups_subjects_and_an_infinite_margin(tmp_path):
    pairs, sites = [line_pair(gap) for gap in range(8)], ["north"] * 4 + ["south"] * 4
    pairs[7] = 0 * pairs[7][0], pairs[7][1]
    who = {"groups": sites, "subjects": np.repeat(range(4), 2)}
    calibration = calibrate(pairs, alpha=0.34, **who)
    evaluation = evaluate(calibration, [line_pair(gap, 41) for gap in range(8)], **who)
    write_report(evaluation, tmp_path / "r.html")
    text = Page(tmp_path / "r.html").text
    for phrase in ("new subject", "of its group", "group north", "group south", "infinite"):
        assert phrase in text


def test_a_case_is_drawn_in_the_papers_colours_on_its_worst_slice():
    pred, truth = np.zeros((2, 20, 20, 6), bool)
    pred[8:10, 8:10] = truth[8:10, 8:10] = True
    truth[8, 10:15, 4] = True
    (axes,) = plot_case(pred, truth, oracle.grow(pred, 2), spacing=(1, 0.5, 3)).axes
    pixels = np.asarray(axes.images[0].get_array())
    counts = {
        colour: np.isclose(pixels, to_rgba(np.divide(colour, 255))).all(axis=-1).sum()
        for colour in [(120, 94, 240), (254, 97, 0), (216, 27, 96), (143, 195, 242)]
    }
    assert list(counts.values()) == [4, 2, 3, 18]
    assert (axes.get_title(), axes.get_aspect()) == ("slice 4 of 6", 2)


def test_under_per_lesion_the_picture_shows_the_missed_lesion():
    pred, truth = np.zeros((2, 40, 40, 9), np.uint8)
    pred[:30, :30, :3] = truth[:30, :30, :3] = 1
    calibration = calibrate([(pred, truth)], alpha=0.5, per_lesion=True)
    truth[30, :9, 1] = truth[35, 35, 7] = 1
    (axes,) = plot_hardest_cases(evaluate(calibration, [(pred, truth)])).axes
    assert axes.get_title() == "pair 0\nworst lesion (1 voxel): 0.0%\nslice 7 of 9"


def test_the_charts_show_the_margin_and_its_cost():
    calibration = calibrate(map(line_pair, range(19)), tau=1)
    evaluation = evaluate(calibration, [line_pair(2, length=41)])
    assert plot_scores(evaluation).axes[0].lines[0].get_xdata() == [17, 17]
    margins, added = (dict(axes.lines[0].get_xydata()) for axes in plot_tradeoff(evaluation).axes)
    assert (margins[0.5], margins[0.9], max(margins)) == (9, 17, 0.95)
    assert added[0.9] == oracle.grow(line_pair(2)[0], 17).sum() - 1


def test_a_shift_between_calibration_and_test_cases_is_overlaid_and_not_stacked():
    calibration = calibrate([line_pair(gap) for gap in [2] * 10 + [9] * 10], tau=1)
    axes = plot_scores(evaluate(calibration, [line_pair(9, 41)] * 4)).axes[0]
    assert max(bar.get_height() for bar in axes.containers[0]) == pytest.approx(0.5)
    assert axes.patches[-1].get_xy()[:, 1].max() == pytest.approx(1)


def test_doubts_missed_lesions_and_typical_cases_are_drawn(tmp_path):
    def case(gap, length):
        pred, truth = line_pair(gap, length)
        truth[1, 30 : 30 + gap // 2] = 1
        return pred, truth

    calibration = calibrate(
        [case(gap, 40) for gap in range(15)],
        doubt=range(15),
        review=0.25,
        alpha=0.2,
        found_lesions=True,
        tau=1,
    )
    evaluation = evaluate(
        calibration, [case(gap, 41) for gap in range(15)], doubt=[*range(14), np.inf]
    )
    axes = plot_doubt(evaluation).axes[0]
    assert sorted(axes.collections[0].get_offsets().tolist()) == [[gap, gap] for gap in range(11)]
    assert (len(axes.collections[1].get_offsets()), axes.lines[0].get_xdata()[0]) == (4, 11)
    assert "pair 5\n" in plot_typical_cases(evaluation, count=1).axes[0].get_title()
    assert plot_missed_lesions(evaluation).axes[0].get_title() == "pair 10\nmissed: 5 pixels"
    write_report(evaluation, tmp_path / "r.html")
    text = Page(tmp_path / "r.html").text
    assert "are not sent to review: 9 of 20 lesions, in 9 of 11 cases" in text
    assert "4 of all 15 cases (27%)" in text


@pytest.mark.parametrize("way", ["command", "function"])
@pytest.mark.filterwarnings("ignore::monai_consema.ConsemaWarning")
def test_it_repeats_the_warnings_of_its_run(way, cli, tmp_path):
    cases, page = cohorts.pairs(11, values=[1]), tmp_path / "r.html"
    calibration = calibrate(cases[:9], spacing=cohorts.SPACING)
    folders = cohorts.write_cohort(tmp_path, cases[9:], cohorts.AFFINE * [3, 3, 3, 1])
    if way == "command":
        calibration.save(tmp_path / "c.json")
        cli("evaluate", tmp_path / "c.json", *folders, "--report", page)
    else:
        pairs = zip(*(sorted(folder.iterdir()) for folder in folders), strict=True)
        write_report(evaluate(calibration, pairs), page)
    warnings = Page(page).text.partition("these warnings")[2].partition(calibration.guarantee)[0]
    assert warnings.count("spacing") >= 2


def test_a_case_that_just_fails_does_not_seem_to_have_needed_the_margin(tmp_path):
    calibration = calibrate([line_pair(4)] * 9, element="ball", spacing=1, tau=1)
    write_report(evaluate(calibration, [line_pair(4, 41)], spacing=1.0005), tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    assert "just over 4 mmno" in page.text
    assert page.views[0]["stops"][0]["facts"][-1][1] == "no, it needs just over 4 mm"
