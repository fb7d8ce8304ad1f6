"""Cases in review and missed lesions: each figure says of whom it speaks, and is tested."""

import json

import numpy as np
import pytest
from scipy import stats

from monai_consema import ConsemaWarning, calibrate, evaluate, study
from monai_consema.report.evaluation_wording import exclusion_texts
from monai_consema.report.verdict_wording import verdict_text
from tests import cohorts


def case(index, *, found=True, missed=0, rows=6):
    """Prediction, truth and member. The doubt grows with ``index``."""
    pred, truth, member = np.zeros((3, rows, 160), np.uint8)
    if found:
        pred[1, 1:4], member[1, 1 : 5 + index], truth[1, 1 : 4 + index % 3] = 1, 1, 1
    truth[4, 150 : 150 + 2 * missed : 2] = 1
    return pred, truth, member


def two(first, second, rows=6):
    """With the labels 1 and 2, each of its own doubt."""
    both = zip(case(first, rows=rows), case(second), strict=True)
    return tuple(np.vstack([one, 2 * other]) for one, other in both)


def sides(cases):
    return [masks[:2] for masks in cases], {"members": [masks[2:] for masks in cases]}


def mixed(rows=6):
    """39 cases that count, 10 whose one lesion is missed, and 30 healthy ones."""
    return [
        *(case(index, missed=index in (0, 37, 38), rows=rows) for index in range(39)),
        *[case(0, found=False, missed=1, rows=rows)] * 10,
        *[case(0, found=False, rows=rows)] * 30,
    ]


WORKLOAD = (
    "Sent to review: 44 of all 79 cases (56%). The 10% asked for is a share of the 39 cases that "
    "count for the promise. It sends 4 of those, and also 30 without the structure and 10 with the "
    "structure but no lesion that counts. In 40 the prediction is empty"
)


def test_every_command_states_the_workload_that_apply_makes(cli, tmp_path):
    for name, cases in [("old", mixed()), ("new", mixed(rows=7))]:
        cohorts.write_cohort(tmp_path / name, sides(cases)[0])
        cohorts.write_cohort(tmp_path / f"{name}_member", [masks[::-2] for masks in cases])

    def inputs(name, *folders):
        return (
            *(tmp_path / name / f for f in folders),
            "--members",
            tmp_path / f"{name}_member/pred",
        )

    file, flags = tmp_path / "c.json", ("--review", 0.1, "--found-lesions")
    said = [
        cli("calibrate", *inputs("old", "pred", "truth"), *flags, "-o", file),
        cli("evaluate", file, *inputs("new", "pred", "truth"), "--json", tmp_path / "e.json"),
    ]
    cli("apply", file, *inputs("new", "pred"), "-o", tmp_path / "out")
    assert len((tmp_path / "out/review.csv").read_text().splitlines()) == 1 + 44
    for text in (" ".join(result.out.split()) for result in said):
        assert WORKLOAD in text
        assert " 44 of 79 " in text
        assert "are not sent to review: 1 of 36 lesions, in 1 of 35 cases" in text.replace(
            "review, 1", "review: 1"
        )
    found = json.loads((tmp_path / "e.json").read_text())
    row = found["labels"]["1"]
    assert (found["n_review_all"], row["n_review_all"], row["n_review"]) == (44, 44, 4)
    bound = stats.binomtest(1, 35, alternative="less").proportion_ci().high
    assert row["lesions"]["miss_bound"] == pytest.approx(bound)


def test_python_warns_of_the_workload_and_study_averages_it():
    pairs, members = sides(mixed())
    with pytest.warns(ConsemaWarning, match="than was asked") as caught:
        calibrate(pairs, **members, review=0.1, found_lesions=True)
    assert WORKLOAD in str(caught[0].message)
    with pytest.warns(ConsemaWarning, match="than was asked"):
        (row,) = study(pairs, **members, review=0.1, found_lesions=True, alpha=0.3, tau=1, runs=8)
    assert row["review_share"] < 0.2
    assert row["review_share_all"] == pytest.approx(44 / 79, abs=0.06)
    assert row["cases_with_missed_lesion"] < 0.1


def test_a_subject_counts_once_however_many_lesions_it_loses():
    pairs = [case(index, missed=2 * (index < 3))[:2] for index in range(30)]
    subjects = [index // 3 for index in range(30)]
    bound = stats.binomtest(1, 10, alternative="less").proportion_ci().high
    counts = f"6 of 36 lesions, in 1 of 10 subjects (at most {np.ceil(1000 * bound) / 10:g}% of"
    assert counts in calibrate(pairs, subjects=subjects, found_lesions=True).guarantee
    by_case = calibrate([case(index, rows=7)[:2] for index in range(9)], found_lesions=True)
    evaluation = evaluate(by_case, pairs, subjects=subjects)
    assert counts in exclusion_texts(evaluation)[0]
    assert evaluation.to_dict()["labels"]["1"]["lesions"]["miss_bound"] == pytest.approx(bound)


def test_a_lesion_that_only_a_member_touches_is_found():
    cases = [case(index, missed=1) for index in range(9)]
    for _, _, member in cases:
        member[4, 150] = 1
    pairs, members = sides(cases)
    assert "0 of 18 lesions" in calibrate(pairs, **members, found_lesions=True).guarantee


@pytest.mark.parametrize("subjects", [None, range(60)], ids=["cases", "subjects"])
def test_the_bound_on_missed_lesions_is_tested(subjects):
    old = [case(index)[:2] for index in range(60)]
    calibration = calibrate(old, found_lesions=True, subjects=subjects)

    def tested(misses):
        new = [case(index, missed=index < misses, rows=7)[:2] for index in range(60)]
        return evaluate(calibration, new, subjects=subjects)

    most = int(stats.binom.isf(0.05, 60, 1 - 0.05 ** (1 / 60)))
    assert tested(most).consistent
    with pytest.warns(ConsemaWarning, match="missed outright in 12% .* bound is 4.9%"):
        evaluation = tested(most + 1)
    found = evaluation.to_dict()
    assert found["consistent"] is found["labels"]["1"]["lesions"]["consistent"] is False
    assert found["labels"]["1"]["consistent"]
    assert "More is given up" in verdict_text(evaluation)


def test_the_share_for_review_is_tested():
    pairs, members = sides([case(index) for index in range(39)])
    calibration = calibrate(pairs, **members, review=0.1)

    def tested(shift):
        pairs, members = sides([case(index + shift, rows=7) for index in range(39)])
        return evaluate(calibration, pairs, **members).to_dict()

    assert tested(2)["labels"]["1"]["review_consistent"]
    with pytest.warns(ConsemaWarning, match="49% of the cases that count go to review, where 10%"):
        found = tested(15)
    assert found["consistent"] is found["labels"]["1"]["review_consistent"] is False


@pytest.mark.filterwarnings("ignore:more cases go to review")
def test_one_doubtful_label_sends_a_joint_case_to_review():
    pairs, members = sides([two(index, index) for index in range(19)])
    calibration = calibrate(pairs, **members, review=0.1, joint=True)
    pairs, members = sides([two(0, 50, 7), two(50, 0, 7), *[two(1, 2, 7)] * 8])
    assert evaluate(calibration, pairs, **members).to_dict()["joint"]["n_review"] == 2
    pairs, members = sides([two(index, 18 - index) for index in range(19)])
    limits = calibrate(pairs, **members, review=0.1, joint=True).review_limits
    assert list(limits.values()) == [pytest.approx(1 - 3 / 22)] * 2


def test_the_lead_says_of_whom_it_speaks_and_the_tests_small_lesions_are_counted():
    old, members = sides([case(index) for index in range(19)])
    calibration = calibrate(old, **members, review=0.1, found_lesions=True, min_lesion=2)
    new, members = sides([case(index, missed=2, rows=7) for index in range(6)])
    evaluation = evaluate(calibration, new, **members, subjects="aabbcc")
    assert (
        "That is only for the lesions of at least 2 pixels that the model found, only among the "
        "cases that are not sent to review, on average over the subjects"
    ) in verdict_text(evaluation)
    assert "accepted test cases: 12 of 18." in exclusion_texts(evaluation)[-1]


def test_a_subject_in_two_groups_is_promised_each_on_its_own():
    pairs = [case(index)[:2] for index in range(18)]
    calibration = calibrate(pairs, subjects=[*range(9)] * 2, groups="a" * 9 + "b" * 9)
    assert "in all of their cases in that group" in calibration.guarantee


@pytest.mark.filterwarnings("ignore:.*more cases go to review")
def test_a_study_gives_the_workload_of_each_label_and_of_any():
    pairs, members = sides([two(index, 39 - index) for index in range(40)])
    first, second = study(pairs, **members, review=0.2, alpha=0.3, tau=1, runs=3)
    # No case is doubtful for both.
    assert first["review_share_any_label"] == pytest.approx(
        first["review_share_all"] + second["review_share_all"]
    )
