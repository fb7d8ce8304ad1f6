"""The patterns that messages offer are followed, over invented layouts, to the oracle's margin."""

import itertools
import os
import shutil
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from PIL import Image
from scipy import ndimage

from monai_consema import Calibration, ConsemaWarning, calibrate
from monai_consema.cli import main
from monai_consema.dataset.pairing.pattern_suggestions import pattern_advice
from tests import cohorts, oracle
from tests.invented import SUBJECTS, WORDS, patterns_in

SCAN = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(12, 40)), 1) * 900
PAIRS = cohorts.pairs(20, values=(1,))
SCORES = [oracle.score(*pair) for pair in PAIRS]
ORDER_IS_OPEN = "cannot show which side is the prediction"


@dataclass(frozen=True)
class Layout:
    #: The values of subject and, where there are several, of frame and structure.
    values: dict
    #: The paths of "pred", "truth" and maybe "scan", as format strings.
    forms: dict
    #: The folders that the user passes.
    roots: tuple

    def masks(self):
        for index in itertools.product(*(range(len(own)) for own in self.values.values())):
            at = defaultdict(int, zip(self.values, index, strict=True))
            # Only one frame is hard, and the prediction lies inside its ground truth. So counting
            # frames for patients gives a smaller margin, and swapping the sides gives 0.
            gap = at["subject"] % 3 + 1 if at["subject"] or at["frame"] else 9
            pred, truth = np.zeros((2, *SCAN.shape), np.uint8)
            row, start = 1 + 4 * at["structure"], 6 * at["frame"]
            end = start + 8 + at["subject"]
            pred[row, start:end] = 1
            truth[row, start : end + gap + at["structure"]] = 1
            yield {field: own[at[field]] for field, own in self.values.items()}, pred, truth

    def write(self, root):
        for fields, pred, truth in self.masks():
            for kind, data in {"pred": pred, "truth": truth, "scan": SCAN.astype("i2")}.items():
                if kind in self.forms:
                    path = root / f"{self.forms[kind].format(**fields)}.npy"
                    path.parent.mkdir(parents=True, exist_ok=True)
                    np.save(path, data)

    def margins(self):
        worst = defaultdict(lambda: defaultdict(int))
        for fields, pred, truth in self.masks():
            scores = worst[fields.get("structure")]
            scores[fields["subject"]] = max(scores[fields["subject"]], oracle.score(pred, truth))
        return sorted(oracle.quantile(list(scores.values())) for scores in worst.values())


@st.composite
def layouts(draw):
    words = iter(draw(st.lists(WORDS, min_size=10, max_size=10, unique=True)))
    prefix = draw(st.sampled_from(["", next(words)]))
    values = {"subject": [f"{prefix}{number:03d}" for number in range(1, SUBJECTS + 1)]}
    for field in draw(st.sampled_from([[], ["frame"], ["structure"], ["frame", "structure"]])):
        values[field] = [next(words), next(words)]
    kinds = ["pred", "truth", *draw(st.sampled_from([[], ["scan"]]))]
    marks = {kind: next(words) for kind in kinds}
    place = draw(
        st.sampled_from(["{case}_{mark}", "{mark}_{case}", "{mark}/{case}", "{case}/{mark}"])
    )
    unmarked = draw(st.sampled_from([None, None, *kinds])) if "/" not in place else None
    separator = draw(st.sampled_from("_-"))
    roots = draw(st.sampled_from([("all", "all"), ("model", "download")]))
    forms = {}
    for kind in kinds:
        fields = [field for field in values if (kind, field) != ("scan", "structure")]
        case = separator.join(f"{{{field}}}" for field in fields)
        if kind == "pred" and roots[0] != roots[1]:
            forms[kind] = f"{roots[0]}/{case}"
        else:
            name = case if kind == unmarked else place.format(case=case, mark=marks[kind])
            forms[kind] = f"{roots[1]}/{name}"
    return Layout(values, forms, roots)


def follow_the_advice(layout, tmp_path, capsys):
    def run(*inputs):
        capsys.readouterr()
        code = main(["calibrate", *inputs, "-o", root / "c.json", "--overwrite", "--workers", "1"])
        margins = None if code else sorted(Calibration.load(root / "c.json").margins.values())
        return margins, capsys.readouterr().err

    root = tmp_path / "cohort"
    shutil.rmtree(root, ignore_errors=True)
    layout.write(root)
    margins, said = run(*(root / folder for folder in layout.roots))
    if margins == layout.margins():
        return
    assert (ORDER_IS_OPEN in said) == (layout.roots[0] == layout.roots[1]), said
    offers = patterns_in(said)
    if ORDER_IS_OPEN in said:
        offers = {tuple(patterns[::step]) for patterns in offers for step in (1, -1)}
    results = [run(*patterns) for patterns in offers]
    assert layout.margins() in [margins for margins, _ in results], said
    for _, said_then in results:
        assert "intensity image" not in said_then
        assert "both the prediction and" not in said_then


FOLLOWING = {
    "phases": [Phase.generate],
    "suppress_health_check": [HealthCheck.function_scoped_fixture],
}


@settings(max_examples=12, **FOLLOWING)
@given(layout=layouts())
def test_following_the_advice_reaches_the_right_margin(layout, tmp_path, capsys):
    follow_the_advice(layout, tmp_path, capsys)


@pytest.mark.slow
@settings(max_examples=200, **FOLLOWING)
@given(layout=layouts())
def test_following_the_advice_reaches_the_right_margin_in_many_layouts(layout, tmp_path, capsys):
    follow_the_advice(layout, tmp_path, capsys)


def write(root, pred, truth, count=10):
    """Each form may use the case's number n, its patient p, and its frame f."""
    for n, pair in enumerate(PAIRS[:count]):
        for form, mask in zip((pred, truth), pair, strict=True):
            cohorts.save(root / f"{form.format(n=n, p=n // 2, f=n % 2)}.nii.gz", mask)


@pytest.mark.parametrize(
    ("forms", "folders"),
    [
        (("a/c{n}_pred", "a/c{n}_gt"), ("a", "a")),
        (("a/c{n}pred", "a/c{n}gt"), ("a", "a")),
        (("a/c{n}", "a/label_c{n}"), ("a", "a")),
        (("a/c{n}_qua", "a/zo/c{n}"), ("a", "a/zo")),
    ],
)
def test_the_first_offer_is_right_where_words_or_folders_tell(forms, folders, calibrated, tmp_path):
    write(tmp_path, *forms)
    patterns = patterns_in(said := calibrated.refused(folders=folders))[0]
    assert (ORDER_IS_OPEN in said) == (folders[0] == folders[1])
    assert calibrated(folders=patterns).scores["1"] == tuple(sorted(SCORES[:10]))


@pytest.mark.parametrize(
    ("forms", "other", "folders", "pooled"),
    [
        (("a/c{n}/pred", "a/c{n}/qua"), "a/c{n}/zo", ("a", "a"), "ground truths qua, zo"),
        (("a/c{n}_qua", "a/c{n}_gt"), "a/c{n}_zo", ("a", "a"), "predictions qua, zo"),
        (("a/c{n}_qua", "b/c{n}"), "a/c{n}_zo", ("a", "b"), "predictions qua, zo"),
        (("a/c{n}", "b/c{n}_wi1"), "b/c{n}_wi2", ("a", "b"), "ground truths 1, 2"),
    ],
)
def test_each_value_is_offered_alone_before_they_are_pooled(
    forms, other, folders, pooled, calibrated, tmp_path
):
    write(tmp_path, *forms)
    for n, (_, truth) in enumerate(PAIRS[:10]):
        wide = ndimage.binary_dilation(truth, iterations=4).astype("u1")
        cohorts.save(tmp_path / f"{other.format(n=n)}.nii.gz", wide)
    said = calibrated.refused(folders=folders)
    right, rival, pooling = patterns_in(said)
    assert calibrated(folders=right).scores["1"] == tuple(sorted(SCORES[:10]))
    assert calibrated(folders=rival).scores["1"] != tuple(sorted(SCORES[:10]))
    assert len(calibrated(folders=pooling).scores["1"]) == 10
    assert {line for line in said.splitlines() if "pools" in line} == {said.splitlines()[-1]}
    assert f"pools the {pooled}," in said


def test_each_value_is_offered_where_a_field_would_match_scans_too(calibrated, tmp_path):
    write(tmp_path, "a/c{n}/pred", "a/c{n}/zo")
    for n, (_, truth) in enumerate(PAIRS[:10]):
        cohorts.save(tmp_path / f"a/c{n}/qua.nii.gz", np.ones_like(truth))
        cohorts.save(tmp_path / f"a/c{n}/wi.nii.gz", np.resize(SCAN, truth.shape).astype("i2"))
    right, rival = patterns_in(calibrated.refused(folders=("a", "a")))
    assert rival[1].endswith("qua.nii.gz")
    assert calibrated(folders=right).scores["1"] == tuple(sorted(SCORES[:10]))


def test_files_of_structures_are_offered_against_a_label_map_that_has_several(calibrated, tmp_path):
    pairs = cohorts.pairs(10, values=(1, 2))
    for n, (pred, truth) in enumerate(pairs):
        cohorts.save(tmp_path / f"truth/c{n}.nii.gz", truth)
        for value, name in enumerate(("qua", "zo"), 1):
            cohorts.save(tmp_path / f"pred/{name}_c{n}.nii.gz", (pred == value).astype("u1"))
    said = calibrated.refused()
    assert "add --labels NAME=VALUE" in said
    found = calibrated("--labels", "qua=1", "zo=2", folders=patterns_in(said)[0])
    assert list(found.margins.values()) == list(oracle.margins(pairs, (1, 2)).values())


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_a_file_that_is_its_own_truth_is_reported(link, calibrated, cli, cohort, tmp_path):
    calibrated(folders=("pred", "pred"))
    assert "in 12 of 12 cases, one file is given as both" in calibrated.said.err
    assert not patterns_in(calibrated.said.err)
    pred, truth = (folder / "case03.nii.gz" for folder in cohort)
    truth.unlink()
    link(pred, truth)
    for folders in ("pred", "truth"), ("pred/{case}", "truth/{case}"):
        calibrated("--ignore-names", folders=folders)
        assert "in 1 of 12 cases, one file is given as both" in calibrated.said.err
    (tmp_path / "t.csv").write_text(f"pred,truth\n{pred},{truth}")
    said = cli("evaluate", tmp_path / "c.json", "--cases", tmp_path / "t.csv").err
    assert f"through a link: {pred}" in said
    with pytest.warns(ConsemaWarning, match="given as both"):
        calibrate([(pred, truth)], alpha=0.5)


def test_copies_of_the_truths_are_not_offered_as_predictions(calibrated, tmp_path):
    write(tmp_path, "pred/qua_{n}", "truth/zo_{n}")
    assert patterns_in(calibrated.refused())
    for number in range(10):
        shutil.copy(tmp_path / f"truth/zo_{number}.nii.gz", tmp_path / f"pred/qua_{number}.nii.gz")
    assert not patterns_in(calibrated.refused())


def test_shades_are_offered_only_as_predictions_and_for_want_of_masks(calibrated, tmp_path):
    pairs = [cohorts.soft_pair(number) for number in range(10)]
    (tmp_path / "a").mkdir()
    for number, (soft, truth) in enumerate(pairs):
        Image.fromarray((soft * 255).astype("u1")).save(tmp_path / f"a/c{number}_zo.png")
        Image.fromarray(truth * 255).save(tmp_path / f"a/c{number}_qua.png")
    shutil.copytree(tmp_path / "a", tmp_path / "pred", ignore=shutil.ignore_patterns("*qua*"))
    shutil.copytree(tmp_path / "a", tmp_path / "truth", ignore=shutil.ignore_patterns("*zo*"))
    assert not patterns_in(calibrated.refused(folders=("truth", "pred")))
    (patterns,) = patterns_in(said := calibrated.refused())
    assert "Only if they are probabilities" in said
    scores = [oracle.score((soft * 255).astype("u1") > 127, truth) for soft, truth in pairs]
    assert calibrated("--threshold", 0.5, folders=patterns).margins == {"1": max(scores)}


def test_the_trial_reads_a_few_files_of_a_large_cohort(opened, tmp_path):
    pred, truth = cohorts.line_pair(2)
    for folder, data in {"pred": pred, "truth/qua": truth, "truth/zo": SCAN}.items():
        (tmp_path / folder).mkdir(parents=True)
        for number in range(200):
            np.save(tmp_path / f"{folder}/c{number}.npy", data)
    opened.clear()
    advice = pattern_advice(
        [sorted((tmp_path / side).rglob("*.npy")) for side in ("pred", "truth")]
    )
    assert "truth/qua/" in patterns_in(advice)[0][1]
    assert 3 <= sum(name.endswith(".npy") for name in opened) <= 30


@pytest.mark.parametrize(
    ("case", "field"),
    [("p{p}_frame{f}", "case"), ("p{p}_frame{f}", "subject"), ("zo{p}_{f}", "case")],
)
def test_a_pattern_does_not_hide_that_cases_share_a_patient(case, field, calibrated, tmp_path):
    write(tmp_path, f"a/{case}_pred", f"a/{case}_gt", 20)
    typed = f"a/{{{field}}}_pred", f"a/{{{field}}}_gt"
    assert calibrated(folders=typed).scores["1"] == tuple(sorted(SCORES))
    by_patient = tuple(sorted(np.reshape(SCORES, (10, 2)).max(axis=1)))
    assert calibrated(folders=patterns_in(calibrated.said.err)[0]).scores["1"] == by_patient
    assert "warning" not in calibrated.said.err
    calibrated("--independent", folders=typed)
    assert "warning" not in calibrated.said.err
