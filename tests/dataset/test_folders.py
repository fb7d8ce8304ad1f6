import unicodedata

import pytest

from monai_consema import ConsemaError
from monai_consema.dataset.discovery.lookup import FolderIndex
from monai_consema.dataset.pairing.by_name import manifest_of_folders


def pair_folders(*roots):
    return manifest_of_folders(roots)


list_predictions = pair_folders


def tree(root, names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    return root


CASES = ["lung_1", "lung_10", "Zoë.v1.2", "case_0001"]
LAYOUTS = [
    "{}.nii.gz",
    "{}.NII",
    "{0}/{0}_trans.nii.gz",
    "{0}/{0}_own_postfix.nii.gz",
    "{}_0000.nii.gz",
    "{}_seg.nrrd",
    "{}.seg.nrrd",
    "{}_gt.png",
    "{}/segmentation.nii.gz",
    "{}/spleen.mha",
]


@pytest.mark.parametrize("truth_layout", LAYOUTS)
@pytest.mark.parametrize("pred_layout", LAYOUTS)
def test_any_two_layouts_pair(pred_layout, truth_layout, tmp_path):
    clutter = [".DS_Store", "._lung_1.nii.gz", "dataset.json", "lung_1.json", ".cache/x.nii"]
    preds = [pred_layout.format(case) for case in CASES]
    truths = [unicodedata.normalize("NFD", truth_layout.format(case)) for case in CASES]
    roots = tree(tmp_path / "p", preds + clutter), tree(tmp_path / "y", truths + clutter)
    listed = pair_folders(*roots)
    expected = {(roots[0] / p, roots[1] / y) for p, y in zip(preds, truths, strict=True)}
    assert not listed.problems
    assert {(case.pred, case.truth) for case in listed.cases} == expected
    assert sorted(case.id.name for case in listed.cases) == sorted(CASES)
    index = FolderIndex(roots[1])
    assert {(pred, index.match(pred).path) for pred, _ in expected} == expected


def test_a_case_numbered_0000_is_a_case(tmp_path):
    names = ["case_0000.nii", "case_0001.nii"]
    listed = pair_folders(tree(tmp_path / "p", names), tree(tmp_path / "y", names))
    assert [case.id.name for case in listed.cases] == ["case_0000", "case_0001"]


def test_files_are_never_paired_by_order(tmp_path):
    listed = pair_folders(
        tree(tmp_path / "p", ["a1.nii", "a2.nii"]), tree(tmp_path / "y", ["b1.nii", "b2.nii"])
    )
    assert not listed.cases
    assert [problem.count("is unmatched") for problem in listed.problems] == [1, 1]
    assert [row.pred.name for row in listed.unlabelled] == ["a1.nii", "a2.nii"]


@pytest.mark.parametrize(
    "truths", [["a.nii", "a.nii.gz"], ["a.nii", "a_seg.nii"], ["x/a.nii", "x/b.nii", "y/a.nii"]]
)
def test_two_candidates_are_ambiguous(truths, tmp_path):
    listed = pair_folders(tree(tmp_path / "p", ["a.nii"]), tree(tmp_path / "y", truths))
    assert not listed.cases
    assert "ambiguous" in listed.problems[0]
    assert truths[0] in listed.problems[0]
    with pytest.raises(ConsemaError, match="ambiguous"):
        FolderIndex(tmp_path / "y").match(tmp_path / "p/a.nii")


@pytest.mark.parametrize("names", [["a/a_mine.nii", "a/a_yours.nii"], ["a_seg.nii", "a_mask.nii"]])
def test_two_files_of_one_case_are_not_two_cases(names, tmp_path):
    listed = pair_folders(tree(tmp_path / "p", names), tree(tmp_path / "y", names))
    assert not listed.cases
    assert "ambiguous" in listed.problems[0]


def test_two_cases_with_one_name_do_not_share_a_truth(tmp_path):
    names = ["labels/case_7.nii", "labels_case_7.nii", "case_8.nii"]
    listed = pair_folders(tree(tmp_path / "p", names), tree(tmp_path / "y", names))
    assert [case.id.name for case in listed.cases] == ["case_8"]
    assert "ambiguous" in listed.problems[0]


def test_equal_names_in_the_folders_of_sites_are_different_cases(tmp_path):
    names = ["north/a.nii", "north/b.nii", "south/a.nii", "B.nii", "b.nii"]
    listed = pair_folders(tree(tmp_path / "p", names), tree(tmp_path / "y", names))
    assert sorted(str(case.truth.relative_to(tmp_path / "y")) for case in listed.cases) == sorted(
        names
    )


@pytest.mark.parametrize(
    "pattern",
    [
        "{case}/{organ}.nii.gz",
        "{case}/segmentations/{organ}.nii.gz",
        "{case}/{case}_{organ}.nii.gz",
        "{case}_{organ}_mask.nii.gz",
        "{organ}/{case}.nii.gz",
    ],
)
def test_a_file_per_organ_is_not_taken_for_a_file_per_case(pattern, tmp_path):
    names = [pattern.format(case=c, organ=o) for c in ("s1", "s2") for o in ("liver", "left_lung")]
    found = list_predictions(tree(tmp_path, names)).cases
    assert {case.id.name: sorted(name for name, _ in case.pred.files) for case in found} == {
        case: ["left_lung", "liver"] for case in ("s1", "s2")
    }


def test_folders_of_equally_numbered_files_are_asked_about(tmp_path):
    with pytest.raises(ConsemaError, match="cases, slices or structures"):
        list_predictions(tree(tmp_path, ["a/1.png", "a/2.png", "b/1.png", "b/2.png"]))


@pytest.mark.parametrize(
    "names",
    [
        ["liver_0.nii", "liver_1.nii", "lung_1.nii"],
        ["alice.nii", "bob.nii", "liver.nii"],
        ["p1/ED.nii", "p1/ES.nii", "p2/ED.nii", "p2/ES.nii"],
        ["p1/p1_frame01.nii", "p1/p1_frame12.nii", "p2/p2_frame01.nii"],
        ["sub-1_ses-1_T1w.nii", "sub-1_ses-2_T1w.nii", "sub-1_ses-2_T2w.nii"],
    ],
)
def test_these_are_a_case_each(names, tmp_path):
    listed = pair_folders(tree(tmp_path / "p", names), tree(tmp_path / "y", names))
    assert sorted(str(case.truth.relative_to(tmp_path / "y")) for case in listed.cases) == names
    assert all(case.pred.name == case.truth.name for case in listed.cases)


def test_single_files_and_loops_of_links(tmp_path):
    pred, truth = tree(tmp_path / "p", ["a.nii"]), tree(tmp_path / "y", ["a.nii", "b.nii"])
    (truth / "loop").symlink_to(truth)
    assert pair_folders(pred / "a.nii", truth / "b.nii").cases[0].truth == truth / "b.nii"
    listed = pair_folders(pred / "a.nii", truth)
    assert ([case.truth for case in listed.cases], listed.problems) == ([truth / "a.nii"], [])


def test_missing_and_empty_folders(tmp_path):
    with pytest.raises(ConsemaError, match="nowhere: does not exist"):
        list_predictions(tmp_path / "nowhere")
    with pytest.raises(ConsemaError, match="holds no mask files"):
        list_predictions(tmp_path)
