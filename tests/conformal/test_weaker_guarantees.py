"""Members, review and found lesions, simulated on the masks that ``apply`` writes.

Each case of a seeded cohort takes its turn as the new one. With scores that all differ, a valid
rule then covers exactly ceil(m (1 - alpha)) of the m cases that count, and a looser one fewer.
"""

import csv
import math

import numpy as np
import pytest

COUNT, ALPHA, LENGTH = 14, 0.25, 90


def row_mask(length, islands=()):
    mask = np.zeros((5, LENGTH), np.uint8)
    mask[0, :length] = 1
    for start, size in islands:
        mask[4, start : start + size] = 1
    return mask


@pytest.fixture
def in_turn(cli, tmp_path):
    """Gives each case's written mask, or None, from a calibration on all the others."""

    def run(cases, *flags, shared=()):
        lines = []
        for index, case in enumerate(cases):
            cells = {"case": f"c{index}"}
            for column, value in case.items():
                cells[column] = value if column == "doubt" else f"{column}{index}.npy"
                if column != "doubt":
                    np.save(tmp_path / cells[column], value)
            lines.append(",".join(map(str, cells.values())))
        written = []
        for index in range(len(cases)):
            header = ",".join(cells)
            (tmp_path / "old.csv").write_text(
                "\n".join([header, *lines[:index], *lines[index + 1 :]])
            )
            (tmp_path / "new.csv").write_text("\n".join([header, lines[index]]))
            calibration, out = tmp_path / f"{index}.json", tmp_path / f"out{index}"
            levels = "--alpha", ALPHA, "--tau", 1, "--element", "ball"
            cli(
                "calibrate",
                "--cases",
                tmp_path / "old.csv",
                "-o",
                calibration,
                *levels,
                *flags,
                *shared,
            )
            cli("apply", calibration, "--cases", tmp_path / "new.csv", "-o", out, *shared)
            mask = out / f"c{index}.npy"
            written.append(np.load(mask) > 0 if mask.exists() else None)
            if "--review" in flags:
                with open(out / "review.csv") as file:
                    assert [line["case"] for line in csv.DictReader(file)] == [f"c{index}"] * (
                        not mask.exists()
                    )
        return written

    return run


def assert_exactly_nominal(written, targets):
    held = [
        mask[target > 0].all()
        for mask, target in zip(written, targets, strict=True)
        if mask is not None and target.any()
    ]
    assert sum(held) == math.ceil(len(held) * (1 - ALPHA)) < len(held)


def gaps(seed):
    return np.random.default_rng(seed).permutation(30)[:COUNT] + 1


DOUBTS = {
    "telling": lambda gaps, rng: gaps + rng.normal(0, 3, COUNT),
    # The cases at the limit are then the easiest, and would pull the margin down if they counted.
    "misleading": lambda gaps, rng: -gaps,
    "tied": lambda gaps, rng: rng.integers(0, 4, COUNT),
    "tied and misleading": lambda gaps, rng: -(gaps.argsort().argsort() // 5),
}


@pytest.mark.parametrize("kind", DOUBTS)
def test_review_covers_the_accepted_cases(kind, in_turn):
    doubts = DOUBTS[kind](gaps(1), np.random.default_rng(2))
    cases = [
        {"pred": row_mask(1), "truth": row_mask(1 + gap), "doubt": doubt}
        for gap, doubt in zip(gaps(1), doubts, strict=True)
    ]
    written = in_turn(cases, "--review", 0.3, shared=("--doubt", "doubt"))
    limit = np.sort(doubts)[math.ceil(COUNT * 0.7)]
    assert [mask is not None for mask in written] == list(doubts < limit)
    assert_exactly_nominal(written, [case["truth"] for case in cases])


@pytest.mark.parametrize("review", [(), ("--review", 0.2)], ids=["alone", "with review"])
def test_members_keep_the_promise(review, in_turn):
    reach = np.random.default_rng(3).permutation(20)[:COUNT] + 5
    cases = [
        {"pred": row_mask(3), "truth": row_mask(far + gap), "a": row_mask(2), "b": row_mask(far)}
        for gap, far in zip(gaps(4), reach, strict=True)
    ]
    written = in_turn(cases, *review, shared=("--members", "a", "b"))
    assert [mask is None for mask in written] == list(
        reach >= np.sort(reach)[12] if review else reach < 0
    )
    assert_exactly_nominal(written, [case["truth"] for case in cases])


def test_found_lesions_are_covered_and_cases_without_any_do_not_count(in_turn):
    # Counted with a score of 0, the cases with nothing found would make the margin too small.
    found = [row_mask(1 + gap) * (index % 4 > 0) for index, gap in enumerate(gaps(5))]
    cases = [
        {
            "pred": row_mask(1),
            "truth": target | row_mask(0, [(80, index % 3 + 1)] * (index % 2 == 0)),
        }
        for index, target in enumerate(found)
    ]
    written = in_turn(cases, "--found-lesions")
    assert_exactly_nominal(written, found)
    assert not any(mask[4, 80] for mask in written)


def test_lesions_of_the_least_size_are_covered_and_smaller_ones_are_not(in_turn):
    large = [row_mask(0, [(gap, 3)]) for gap in gaps(6)]
    cases = [{"pred": row_mask(1), "truth": target | row_mask(0, [(80, 2)])} for target in large]
    written = in_turn(cases, "--min-lesion", 3)
    assert_exactly_nominal(written, large)
    assert not any(mask[4, 80] for mask in written)
