"""What ``study --compare`` prints of its many rows."""

import csv
import math
import re

import numpy as np
import pytest

from monai_consema import ConsemaWarning, study
from monai_consema.cli.comparison_text import comparison_text
from monai_consema.studies.candidates import Choice, Flag
from monai_consema.studies.comparison_shortlist import ComparedRow
from tests import cohorts

CROSS, BALL, SHAPED = "--element cross", "--element ball", "--family shaped"


def row(flags, added, **more):
    """Unless told otherwise, its margin differs wherever its size does."""
    return {
        "label": "1",
        "alpha": 0.1,
        "tau": 0.99,
        "flags": flags,
        "added": added,
        "volume_unit": "",
        "margin": added / 10,
        "stretch": 2.0,
        "coverage": 0.9,
        "runs": 4,
    } | more


def shown(text):
    """Each printed row's figures and note, by its flags."""
    found = re.findall(r"^  (--.*?)  +(.*(?:\n {6}.*)*)", text, re.MULTILINE)
    assert len(dict(found)) == len(found)
    return {flags: " ".join(rest.split()) for flags, rest in found}


def choice_of(flags):
    options = []
    for name, value in re.findall(r"--(\S+)(?: ([^-]\S*))?", flags):
        value = float(value) if value[:1].isdigit() else value or True
        options.append(Flag(name.replace("-", "_"), value))
    guarantee = tuple(flag for flag in options[1:] if flag.option != "members")
    return Choice(options[0], guarantee, members="--members" in flags)


def printed(*rows, runs=4):
    return comparison_text(
        [ComparedRow(choice_of(row["flags"]), row) for row in rows], "case", runs
    )


def test_each_promise_has_its_best_family_beside_the_papers_method(cli, tmp_path):
    cases, members = [], []
    for index in range(30):
        pred, truth = np.zeros((2, 90, 24), np.uint8)
        pred[4:12, 4:12], truth[4 : 13 + index // 2, 4 : 12 + index % 5] = 1, 1
        truth[70:76, 4:8] = index % 3 == 0
        pred[3, 4 + index % 8], pred[4 + index // 8, 3] = 1, 1
        cases.append((pred, truth))
        members.append((np.roll(pred, 1 + index // 4, 0), truth))
    folders = cohorts.write_cohort(tmp_path, cases)
    member, _ = cohorts.write_cohort(tmp_path / "m", members)
    flags = "--compare", "--members", member, "--alpha", 0.3, "--runs", 3
    said = cli("study", *folders, *flags, "--csv", tmp_path / "s.csv").out
    with open(tmp_path / "s.csv") as file:
        added = {r["flags"].lstrip("'"): float(r["added_volume"]) for r in csv.DictReader(file)}

    rows = shown(said)
    assert len(rows) <= 13 < 30 < len(added)
    assert f"keeps all {len(added)} rows" in said
    assert next(iter(rows)) == CROSS
    for guarantee in ("--members", "--members --found-lesions", "--members --risk"):
        best = min((flags for flags in added if flags.endswith(guarantee)), key=added.get)
        assert rows[best].split()[1] == f"{added[best] / added[CROSS]:.3f}"
        assert ("of lesions missed" in rows[best]) == ("--found-lesions" in best)
        assert ("may miss much" in rows[best]) == ("--risk" in best)
    assert "calibrate your choice on fresh cases" in " ".join(said.split())
    assert max(map(len, said.split("Wrote")[0].splitlines())) <= 100


def test_a_stronger_promise_has_the_ball_to_compare_with():
    rows = [row(SHAPED, 50), row("--element cube", 70), row(BALL, 80), row(CROSS, 100)]
    text = printed(*rows, row(f"{BALL} --delta 0.1", 90), row(f"{BALL} --per-lesion", 80))
    assert list(shown(text)) == [CROSS, BALL, SHAPED, f"{BALL} --delta 0.1"]
    assert "No wider margin on these cases: --per-lesion\n" in text


def test_rows_that_equal_the_papers_are_left_out():
    rows = [row(flags, 0) for flags in (f"{CROSS} --members", f"{BALL} --members", CROSS, BALL)]
    assert shown(printed(*rows)) == {CROSS: "0 - 2 0.900"}


def test_a_weaker_promise_is_shown_only_where_it_gains():
    review = {"review_share": 0.1, "review_share_all": 0.1, "review_share_any_label": 0.1}
    text = printed(
        row(CROSS, 100),
        row(f"{CROSS} --review 0.1", 60, **review),
        # The same sets, on fewer cases.
        row(f"{CROSS} --review 0.2", 55, margin=6, **review),
        row(f"{CROSS} --found-lesions", 101),
    )
    assert list(shown(text)) == [CROSS, f"{CROSS} --review 0.1"]
    assert shown(text)[f"{CROSS} --review 0.1"].endswith("10% of all cases to review")
    assert "No further gain on these cases: --found-lesions, --review 0.2\n" in text


def test_a_few_missed_lesions_are_not_rounded_to_none():
    lesions = {"missed_lesions": 0.003, "cases_with_missed_lesion": 0.02}
    text = printed(row(CROSS, 100), row(f"{CROSS} --found-lesions", 50, **lesions))
    assert "under 1% of lesions missed, in 2% of the cases" in text


def test_an_infinite_margin_or_a_lack_of_splits_is_said_and_does_not_win():
    rows = shown(
        printed(
            row(CROSS, 100, margin=math.inf),
            row(BALL, 40, runs=1),
            row(SHAPED, 120),
            row(f"{CROSS} --risk", 30, margin=math.inf),
            row(f"{SHAPED} --risk", 35),
            row(f"{SHAPED} --found-lesions", 20, runs=3),
        )
    )
    assert list(rows) == [CROSS, BALL, SHAPED, f"{SHAPED} --found-lesions", f"{SHAPED} --risk"]
    assert "the whole image" in rows[CROSS]
    assert "only 1 of the 4 splits" in rows[BALL]


def test_each_label_group_and_level_has_its_own_best():
    places = [{}, {"label": "2"}, {"group": "b"}, {"alpha": 0.05}, {"tau": 0.9}]
    rows = [row(f"{BALL} --joint", 7, label="all labels")]
    for index, place in enumerate(places):
        rows += [row(CROSS, 100, **place), row(SHAPED, 50 + index, **place)]
    *blocks, joint = printed(*rows).split("\n\n")[1:-3]
    assert [shown(block)[SHAPED][:2] for block in blocks] == ["50", "51", "52", "53", "54"]
    assert blocks[2].startswith("Label 1 in group b, alpha = 0.1, tau = 0.99\n")
    assert "99% of the truth in 95% of cases" in blocks[3]
    assert joint.startswith("All labels at once")


def test_poor_members_do_not_hide_the_best_sets():
    pairs = cohorts.pairs(20, shape=(40, 30), values=[1])
    members = [[pred | np.roll(pred, 25, 0)] for pred, _ in pairs]
    options = {"alpha": 0.3, "runs": 2, "compare": True}
    alone = study(pairs, **options)
    with pytest.warns(ConsemaWarning, match="--review 0.. is left out"):
        together = study(pairs, members=members, **options)
    texts = [shown(printed(*rows, runs=2)) for rows in (alone, together)]
    assert any("--risk" in flags for flags in texts[0])
    assert texts[1].pop(f"{BALL} --members")
    assert texts[1] == texts[0]


def test_a_rare_label_and_a_small_core_are_said():
    text = printed(
        row(CROSS, 100),
        row(BALL, 80),
        row(f"{BALL} --side both", 80, core_share=0.037),
        row(f"{BALL} --joint", 9, label="2"),
    )
    common, rare = text.split("\n\n")[1:3]
    assert "the core keeps 3.7% of the prediction" in shown(common)[f"{BALL} --side both"]
    assert "Too few cases" in rare
    assert "Too few cases" not in common
