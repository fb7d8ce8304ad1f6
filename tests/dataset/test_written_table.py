"""The table that --write-cases writes gives the calibration that its files gave."""

import csv

import numpy as np
import pytest

from monai_consema import ConformalCalibrationHandler
from tests import cohorts, oracle
from tests.handlers.engines import dataset, evaluator

PAIRS = cohorts.pairs(20)
#: The files of case n, with the values that each holds; then the inputs, and the other flags.
LAYOUTS = {
    "plain": ({"pred/c{n}": None, "truth/c{n}": None}, "pred truth", ""),
    "frames": (
        {"pred/p{half}_frame{odd}": None, "truth/p{half}_frame{odd}": None},
        "pred truth",
        "",
    ),
    "unclear": ({"pred/zo{half}_{word}": None, "truth/zo{half}_{word}": None}, "pred truth", ""),
    "named after an organ": ({"pred/c{n}_liver": 1, "truth/c{n}_liver": 1}, "pred truth", ""),
    "the same, stated": (
        {"pred/c{n}_liver": 1, "truth/c{n}_liver": 1},
        "pred/{case}_liver.* truth/{case}_liver.*",
        "",
    ),
    "a file each": (
        {"pred/c{n}": None, "truth/c{n}/liver": 1, "truth/c{n}/spleen": 2},
        "pred truth",
        "--labels liver=1 spleen=2",
    ),
    "two lesions": (
        {"pred/c{n}": 1, "truth/c{n}_mask": 1, "truth/c{n}_mask_1": 2},
        "pred truth",
        "",
    ),
    "every field": (
        {
            f"{side}/{{word}}/={{half}}é_{name}": value
            for side in ("pred", "truth", "other")
            for value, name in enumerate(["wi", "qua"], start=1)
        },
        "pred/{group}/{subject}_{structure}.* truth/{group}/{subject}_{structure}.* "
        "--members other/{group}/{subject}_{structure}.*",
        "",
    ),
}


def write(root, files):
    for n, (pred, truth) in enumerate(PAIRS):
        for form, value in files.items():
            mask = {"p": pred, "t": truth, "o": np.roll(pred, 1, 1)}[form[0]]
            name = form.format(n=n, half=n // 2, odd=n % 2, word=("xa", "ju")[n % 2])
            cohorts.save(
                root / f"{name}.nii.gz", mask if value is None else (mask == value).view("u1")
            )


def lines_of(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def save(path, lines):
    with open(path, "w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, lines[0], delimiter=";")
        writer.writeheader()
        writer.writerows(lines)


@pytest.fixture(autouse=True)
def _in_its_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", LAYOUTS)
def test_the_calibration_is_the_same_to_the_byte(name, cli, tmp_path):
    files, inputs, flags = LAYOUTS[name]
    write(tmp_path, files)
    cli("calibrate", *inputs.split(), *flags.split(), "-o", "a.json")
    cli("calibrate", *inputs.split(), *flags.split(), "--dry-run", "--write-cases", "in/t.csv")
    said = cli("calibrate", "--cases", "in/t.csv", *flags.split(), "-o", "b.json")
    assert (tmp_path / "a.json").read_bytes() == (tmp_path / "b.json").read_bytes()
    assert ("warning" in said.err) == ("suggest one patient" in said.err) == (name == "unclear")


def test_a_correction_in_the_table_holds_for_the_commands_and_the_handler(
    calibrated, cli, tmp_path
):
    write(tmp_path, LAYOUTS["unclear"][0])
    cli("calibrate", "pred", "truth", "--dry-run", "--write-cases", "t.csv")
    save("t.csv", [line | {"subject": line["field_1"]} for line in lines_of("t.csv")])
    scores = np.reshape([oracle.score(p == 1, y == 1) for p, y in PAIRS], (10, 2)).max(axis=1)
    assert calibrated("--cases", "t.csv", folders=()).scores["1"] == tuple(sorted(scores))
    assert "warning" not in calibrated.said.err
    handler = ConformalCalibrationHandler(truth="truth", cases="t.csv")
    evaluator(dataset(tmp_path / "pred"), val_handlers=[handler]).run()
    assert handler.calibration.scores["1"] == tuple(sorted(scores))


def test_a_case_that_could_not_be_paired_stays_a_problem_until_it_is_mended(
    calibrated, cli, tmp_path
):
    write(tmp_path, LAYOUTS["plain"][0])
    (tmp_path / "pred/c3.nii.gz").rename("aside.nii.gz")
    (tmp_path / "truth/c4.nii.gz").unlink()
    cli("calibrate", "pred", "truth", "--dry-run", "--write-cases", "t.csv", code=2)
    table = "--cases", "t.csv", "--allow-unlabelled"
    assert "c3.nii.gz: is unmatched" in calibrated.refused(*table, folders=())
    assert calibrated(*table, "--skip-bad-cases", folders=()) == calibrated(
        *table[2:], "--skip-bad-cases"
    )
    mended = {"pred": "aside.nii.gz", "problem": ""}
    save("t.csv", [line | mended if line["case"] == "c3" else line for line in lines_of("t.csv")])
    found = calibrated(*table, folders=())
    assert (found.cases, found.unlabelled_cases) == (19, 1)


def test_a_table_of_your_own_uses_its_subjects_but_not_its_groups_unasked(calibrated, tmp_path):
    write(tmp_path, LAYOUTS["frames"][0])
    files = [f"p{n // 2}_frame{n % 2}.nii.gz" for n in range(20)]
    lines = [
        {"pred": f"pred/{f}", "truth": f"truth/{f}", "subject": f, "group": f[-8]} for f in files
    ]
    save("t.csv", lines)
    found = calibrated("--cases", "t.csv", folders=())
    assert (found.margins, len(found.scores["1"])) == (oracle.margins(PAIRS), 20)
    assert "To use it: --group group" in calibrated.said.err


def test_a_table_of_your_own_may_have_a_line_for_each_structure(calibrated, tmp_path):
    write(tmp_path, LAYOUTS["a file each"][0])
    lines = [
        {
            "case": n,
            "structure": name,
            "pred": f"pred/c{n}.nii.gz",
            "truth": f"truth/c{n}/{file}.nii.gz",
        }
        for n in range(20)
        for name, file in (("wi", "liver"), ("qua", "spleen"))
    ]
    save("t.csv", lines)
    found = calibrated("--cases", "t.csv", "--labels", "wi=1", "qua=2", folders=())
    assert list(found.margins.values()) == list(oracle.margins(PAIRS).values())


@pytest.mark.parametrize(
    ("site", "code_page", "known"),
    [
        *((site, "cp1252", True) for site in ("Zürich", "Malmö", "Évora", "San José")),
        *((site, "cp1250", False) for site in ("Łódź", "Plzeň")),
        ("Şişli", "cp1254", False),
        ("Zürich", "mac_roman", False),
        ("Север", "cp1251", False),
        ("A北", "gbk", False),
        ("Site外", "cp932", False),
    ],
)
@pytest.mark.parametrize("is_ours", [False, True])
def test_a_sites_name_is_never_garbled(site, code_page, known, is_ours, calibrated, cohort):
    mark = "names" if is_ours else ""
    lines = [f"pred/{path.name},truth/{path.name},{site},{mark}" for path in cohort[0].iterdir()]
    text = "\n".join(["pred,truth,group,found_by", *lines])
    (cohort[0].parent / "t.csv").write_text(text, code_page)
    flags = "--cases", "t.csv", *([] if is_ours else ["--group", "group"])
    if known:
        assert calibrated(*flags, folders=()).groups == (site,)
    else:
        assert "UTF-8" in calibrated.refused(*flags, folders=())
